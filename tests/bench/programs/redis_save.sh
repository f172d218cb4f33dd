#!/bin/sh
# Writes to redis-server during a background save, and deletes most keys: redis_save.sh SOCKET.
set -eu
socket=$1
load() {
    redis-benchmark -q -s "$socket" -c 4 -P 200 -r 500000 -n "$@" >/dev/null
}
persistence() {
    redis-cli -s "$socket" info persistence | grep -q "$1"
}
load 500000 set key:__rand_int__ "$(printf '%0200d' 0)"
load 150000 hset hash:__rand_int__ a __rand_int__ b "$(printf '%0100d' 0)"
redis-cli -e -s "$socket" bgsave
load 250000 set key:__rand_int__ "$(printf '%0300d' 0)"
while persistence rdb_bgsave_in_progress:1; do
    sleep 0.02
done
persistence rdb_last_bgsave_status:ok
load 500000 del key:__rand_int__ hash:__rand_int__
