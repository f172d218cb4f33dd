#!/bin/sh
# redis-server under redis-benchmark, on loopback: redis.sh PORT.
# This process becomes the server, so the figures are the server's. The client runs on glibc.
set -eu
port=$1
server=$$

client() {
    unset LD_PRELOAD LD_DEBUG GLIBC_TUNABLES MM_PROFILE
    # Only ever talk to our own server, whoever else may have the port.
    until redis-cli -p "$port" info server 2>/dev/null | tr -d '\r' | grep -qx "process_id:$server"; do
        kill -0 "$server" || exit
        sleep 0.005
    done
    value=$(printf '%0100d' 0)
    load="redis-benchmark -q -p $port -c 4 -P 200 -r 1000000"
    $load -n 500000 set key:__rand_int__ "$value" &&
        $load -n 300000 hset hash:__rand_int__ a __rand_int__ b "$value" &&
        $load -n 200000 zadd ranking __rand_int__ member:__rand_int__ &&
        $load -n 300000 del key:__rand_int__ hash:__rand_int__ &&
        redis-cli -p "$port" shutdown nosave && exit
    kill -KILL "$server"
}

client >/dev/null &
exec redis-server --bind 127.0.0.1 --port "$port" --save '' --logfile /dev/null
