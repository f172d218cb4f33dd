#!/bin/sh
# Like jobs.sh, for servers: each is started on a unix socket, put to work, and has to stop cleanly.
set -eu
here=$(dirname "$(realpath "$0")")
work=$(mktemp -d)
server=
trap clean_up EXIT
trap 'exit 1' HUP INT TERM
cd "$work"

# PostgreSQL refuses to run as root, and most of the others want a flag for it.
unprivileged=
if [ "$(id -u)" = 0 ]; then
    chown nobody .
    # The server has to open what root has made, such as the loader's log for its process.
    umask 0
    unprivileged='setpriv --reuid=nobody --regid=nogroup --clear-groups'
fi

# timeout passes signals on, and kills a server that ignores them.
start() {
    # shellcheck disable=SC2086 # a command with its flags, or nothing
    timeout --foreground -k 10 100 $unprivileged "$@" >log 2>&1 &
    server=$!
}

wait_until() {
    until "$@" >/dev/null 2>&1; do
        kill -0 "$server"
        sleep 0.05
    done
}

listening() {
    /usr/bin/python3 -c 'import socket; socket.socket(socket.AF_UNIX).connect("socket")'
}

clean_up() {
    status=$?
    if [ -n "$server" ]; then
        kill "$server" || status=1
        wait "$server" || status=$?
    fi
    [ $status = 0 ] || cat log >&2 || true
    rm -rf "$work"
    exit $status
}

case $1 in
postgres)
    for bin in /usr/lib/postgresql/*/bin; do PATH=$bin:$PATH; done
    $unprivileged initdb --no-sync -A trust -U test -E UTF8 data >log
    start postgres -D data -k "$work" -c listen_addresses= -c fsync=off
    export PGHOST="$work" PGUSER=test PGDATABASE=postgres
    wait_until pg_isready
    psql -XAtq -v ON_ERROR_STOP=1 <<'END'
CREATE EXTENSION pg_trgm;
CREATE TABLE t AS SELECT n, md5(n::text) AS s FROM generate_series(1, 30000) n;
CREATE INDEX ON t USING gin (s gin_trgm_ops);
DELETE FROM t WHERE n % 3 = 0;
VACUUM ANALYZE t;
SELECT n FROM t WHERE s LIKE '%abcd%' ORDER BY s COLLATE "de-x-icu";
-- The JIT opens LLVM in a C program, and here in its parallel workers too.
SET jit_above_cost = 0;
SET parallel_setup_cost = 0;
SET min_parallel_table_scan_size = 0;
SELECT 1 / pg_jit_available()::int, n % 7, sum(n), max(s) FROM t GROUP BY 2 ORDER BY 2;
END
    ;;
mariadb)
    $unprivileged mkdir data
    start mariadbd --no-defaults --datadir="$work/data" --socket="$work/socket" --skip-networking \
        --skip-grant-tables --innodb-log-file-size=8M
    sql() { mariadb --no-defaults --socket=socket -Ne "$1"; }
    wait_until sql 'SELECT 1'
    # To fill this in, the server looks for mallctl and its like. The text depends on the allocator.
    sql 'SELECT @@version_malloc_library' >/dev/null
    sql "CREATE DATABASE d; USE d;
        CREATE TABLE t (n INT PRIMARY KEY, s TEXT, KEY (s(8))) ENGINE InnoDB;
        INSERT INTO t SELECT seq, repeat(md5(seq), 1 + seq % 9) FROM seq_1_to_30000;
        DELETE FROM t WHERE n % 3 = 0; CHECK TABLE t;
        SELECT n % 7, md5(group_concat(s ORDER BY s)) FROM t GROUP BY 1"
    ;;
redis)
    # The one binary is the server under this name, which only the package with the service gives it.
    ln -s /usr/bin/redis-check-rdb redis-server
    start ./redis-server --port 0 --unixsocket socket --enable-debug-command local
    redis() { redis-cli -e -s socket "$@"; }
    wait_until redis PING
    redis EVAL "for i = 1, 30000 do
            redis.call('HSET', 'h' .. i % 100, i, cjson.encode({i, string.rep('x', i % 300)}))
            redis.call('ZADD', 'z', i * 7919 % 1000003, i)
        end
        return redis.call('ZRANGE', 'z', 0, 4)" 0
    redis UNLINK h1 h2 h3
    redis INFO memory | grep '^mem_allocator:jemalloc'
    redis MEMORY PURGE
    redis DEBUG RELOAD
    redis DEBUG DIGEST
    ;;
memcached)
    start memcached -s socket -t 4
    wait_until listening
    /usr/bin/python3 -c 'import socket, zlib
for client in range(8):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect("socket")
        for i in range(client, 20000, 8):
            connection.sendall(b"set k%d 0 0 %d noreply\r\n%s\r\n" % (i, i % 900, b"x" * (i % 900)))
        connection.sendall(b"get %s\r\nquit\r\n" % b" ".join(b"k%d" % i for i in range(500)))
        values = connection.makefile("rb").read()
        assert values.endswith(b"x\r\nEND\r\n")
        print(len(values), zlib.crc32(values))'
    ;;
php_fpm)
    cat "$here/extensions.php" >extensions.php
    # Workers are replaced often, so that the log shows one that crashes on its way out.
    printf '%s\n' '[global]' "error_log = $work/errors" 'log_level = warning' '[pool]' \
        "listen = $work/socket" 'pm = static' 'pm.max_children = 2' 'pm.max_requests = 3' >fpm.conf
    start /usr/sbin/php-fpm[0-9]* --nodaemonize --fpm-config fpm.conf
    wait_until listening
    for n in $(seq 12); do
        REQUEST_METHOD=GET QUERY_STRING=n=$n SCRIPT_FILENAME=$work/extensions.php \
            cgi-fcgi -bind -connect socket >response
        grep '^{"' response || { cat response errors >&2 && exit 1; }
    done
    cat errors
    ;;
*)
    echo "unknown job: $1" >&2
    exit 2
    ;;
esac
