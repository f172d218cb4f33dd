#!/bin/sh
# The load on redis-server: redis_load.sh SOCKET.
set -eu
value=$(printf '%0100d' 0)
socket=$1
load() {
    redis-benchmark -q -s "$socket" -c 4 -P 200 -r 1000000 -n "$@" >/dev/null
}
load 250000 set key:__rand_int__ "$value"
load 150000 hset hash:__rand_int__ a __rand_int__ b "$value"
load 100000 zadd ranking __rand_int__ member:__rand_int__
load 150000 del key:__rand_int__ hash:__rand_int__
