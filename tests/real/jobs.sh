#!/bin/sh
# Small deterministic jobs for real programs: jobs.sh NAME.
# The quoted programs are for other interpreters.
# shellcheck disable=SC2016
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

numbers() {
    seq "$1" | awk '{ print ($1 * 7919) % 1000003, "line", $1 }'
}

case $1 in
bash)
    bash -c 'declare -A seen
        for ((i = 0; i < 20000; i++)); do seen[k$((i % 997))]+="$i,"; done
        for key in k1 k500 k996; do echo "$(echo "${seen[$key]//,/ }")"; done'
    ;;
git)
    export GIT_CONFIG_GLOBAL=/dev/null GIT_AUTHOR_NAME=test GIT_COMMITTER_NAME=test EMAIL=test@localhost
    export GIT_AUTHOR_DATE='2020-01-01 00:00 +0000' GIT_COMMITTER_DATE='2020-01-01 00:00 +0000'
    git init -q -b main .
    for i in 1 2 3 4 5; do
        numbers $((i * 4000)) | sort >data
        git add data
        git commit -qm "version $i"
    done
    git -c pack.threads=2 gc -q --aggressive
    git fsck
    git log -p | cksum
    ;;
python)
    PYTHONMALLOC=malloc /usr/bin/python3 -c 'import concurrent.futures, hashlib, json, zlib
def job(n):
    text = json.dumps({str(i): [i] * (i % 9) for i in range(n, n + 20000)})
    return hashlib.sha1(zlib.compress(repr(json.loads(text)).encode())).hexdigest()
print(list(concurrent.futures.ThreadPoolExecutor(4).map(job, range(8))))'
    ;;
perl)
    perl -e 'my %h; push @{$h{$_ % 5003}}, "x" x ($_ % 200) for 1 .. 100000;
        print "$_ ", length join(",", @{$h{$_}}), "\n" for sort keys %h' | cksum
    ;;
sqlite)
    sqlite3 db "CREATE TABLE t AS SELECT value AS n, hex(value * 7919) AS s FROM generate_series(1, 80000);
        CREATE INDEX i ON t(s); DELETE FROM t WHERE n % 3 = 0; VACUUM; PRAGMA integrity_check;
        SELECT n % 7, length(group_concat(s)) FROM t GROUP BY 1"
    ;;
gxx)
    echo '#include <map>
        #include <string>
        int f(std::map<std::string, int> &m) { return m["a"] + m.erase("b"); }' >a.cpp
    g++ -O2 -c a.cpp
    cksum a.o
    ;;
node)
    node -e 'const zlib = require("zlib"), gzip = require("util").promisify(zlib.gzip);
        const text = n => JSON.stringify(Array.from({length: 30000}, (_, i) => ({i, s: "x".repeat((i + n) % 50)})));
        Promise.all([1, 2, 3, 4, 5, 6].map(n => gzip(text(n))))
            .then(all => console.log(all.map(z => [z.length, zlib.gunzipSync(z).length])))'
    ;;
java)
    echo 'public class Job { public static void main(String[] arguments) {
        System.out.println(java.util.stream.IntStream.range(0, 200000).parallel()
            .mapToObj(Integer::toHexString).sorted().mapToLong(String::hashCode).sum()); } }' >Job.java
    java -XX:-UsePerfData Job.java
    ;;
sort)
    numbers 300000 >data
    sort --parallel=4 -S 20M -o sorted data
    cksum sorted
    ;;
xz)
    numbers 200000 >data
    xz -T2 -1 --block-size=500k -k data
    xz -T2 -dc data.xz | cmp - data
    cksum data.xz
    ;;
*)
    echo "unknown job: $1" >&2
    exit 2
    ;;
esac
