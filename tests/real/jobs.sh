#!/bin/sh
# Small deterministic jobs for real programs: jobs.sh NAME.
# The quoted programs are for other interpreters.
# shellcheck disable=SC2016
set -eu
here=$(dirname "$(realpath "$0")")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

numbers() {
    seq "$1" | awk '{ print ($1 * 7919) % 1000003, "line", $1 }'
}

word_counter() {
    echo '#include <iostream>
        #include <map>
        using Counts = std::map<std::string, int>;
        int main() {
            Counts counts;
            for (std::string word; std::cin >> word;) counts[word]++;
            std::cout << counts.size() << " " << counts["line"] << std::endl; }' >words.cpp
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
rocksdb)
    numbers 30000 | awk '{ print $1, "==>", $2 $3 }' |
        ldb --db=db --create_if_missing --write_buffer_size=200000 load >/dev/null
    ldb --db=db deleterange 2 5
    ldb --db=db compact
    ldb --db=db checkconsistency
    ldb --db=db scan >rows
    cksum rows
    ;;
php)
    php -d opcache.enable_cli=1 "$here/extensions.php"
    ;;
numpy)
    /usr/bin/python3 -c 'import ctypes, numpy
matrix = numpy.random.default_rng(1).integers(0, 100, (400, 400)).astype(float)
print((matrix @ matrix).sum(), numpy.linalg.matrix_rank(matrix), numpy.fft.fft2(matrix)[0, 0])
libc, pointer = ctypes.CDLL(None), ctypes.POINTER(ctypes.c_int)
values = matrix.astype(numpy.intc).ravel()[:20000]
compare = ctypes.CFUNCTYPE(ctypes.c_int, pointer, pointer)(lambda a, b: a[0] - b[0])
libc.qsort(values.ctypes, len(values), values.itemsize, compare)
libc.strdup.restype = pointer
libc.free(libc.strdup(b"copy"))
print(values[::1000])'
    ;;
ruby)
    ruby -rnokogiri -rjson -ropenssl -rzlib -e 'puts 4.times.map { |n| Thread.new {
        page = Nokogiri::XML("<r>#{(1..10000).map { |i| "<i k=\"#{i % 7}\">#{i * n}</i>" }.join}</r>")
        page.xpath("//i[@k=3]").remove
        GC.start
        OpenSSL::Digest::SHA256.hexdigest(Zlib.deflate(page.css("i").map(&:text).to_json))
    } }.map(&:value)'
    ;;
perl_xs)
    perl -MXML::LibXML -MJSON::XS -MDigest::SHA=sha1_hex -MStorable=dclone -le '
        my $page = XML::LibXML->load_xml(string => join "", "<r>", map("<i>$_</i>", 1 .. 30000), "</r>");
        $_->unbindNode for $page->findnodes("//i[. mod 3 = 0]");
        print sha1_hex encode_json dclone [map { [$_->textContent] } $page->findnodes("//i")]'
    ;;
lua)
    lua5.4 -e 'local lpeg, parts = require "lpeg", {}
        local list = lpeg.P{lpeg.Ct("(" * (lpeg.C(lpeg.R"09"^1) + " " + lpeg.V(1))^0 * ")")}
        for i = 1, 50000 do parts[i] = ("(%d (%d))"):format(i, i * 7919 % 1000003) end
        local tree = list:match("(" .. table.concat(parts, " ") .. ")")
        table.sort(tree, function(a, b) return a[2][1] < b[2][1] end)
        print(#tree, tree[1][1], tree[#tree][1])'
    ;;
chromium)
    echo '<body><canvas></canvas><script>
        const canvas = document.querySelector("canvas"), context = canvas.getContext("2d");
        for (let i = 0; i < 2000; i++) {
            document.body.appendChild(document.createElement("p")).textContent = i * i;
            context.fillText(i, i % 300, i % 150);
        }
        document.body.textContent = `drawn ${document.body.offsetHeight} ${canvas.toDataURL()}`;
        </script>' >page.html
    [ "$(id -u)" != 0 ] || sandbox=--no-sandbox
    chromium ${sandbox:+"$sandbox"} --headless --disable-gpu --disable-quic --no-first-run \
        --disable-background-networking --disable-component-update --disable-sync \
        --host-resolver-rules='MAP * ~NOTFOUND' --user-data-dir=profile \
        --dump-dom "file://$work/page.html" >dom 2>log || { cat log >&2 && exit 1; }
    grep 'drawn [0-9]' dom
    ;;
gcc)
    word_counter
    g++ -O2 -flto words.cpp -o words
    numbers 20000 | ./words
    ;;
clang)
    word_counter
    clang++ -O1 -c -emit-llvm words.cpp
    opt -O2 words.bc | llc -relocation-model=pic -filetype=obj -o words.o
    clang++ words.o -o words
    cksum words.o
    numbers 20000 | ./words
    ;;
mold)
    word_counter
    g++ -static -fuse-ld=mold -Wl,--no-fork words.cpp -o words
    cksum words
    numbers 20000 | ./words
    ;;
go)
    cat >main.go <<'END'
package main

// #include <stdlib.h>
// #include <string.h>
import "C"
import "unsafe"

func main() {
    // Go moves the goroutines between threads, so that one frees what another has allocated.
    texts, total := make(chan *C.char, 100), 0
    for n := 0; n < 8; n++ {
        go func() {
            for text := ""; len(text) < 5000; text += "x" {
                texts <- C.CString(text)
            }
        }()
    }
    for i := 0; i < 8*5000; i++ {
        text := <-texts
        total += int(C.strlen(text))
        C.free(unsafe.Pointer(text))
    }
    println(total)
}
END
    GOCACHE=$work/cache GOPROXY=off go build -o with-cgo main.go
    ./with-cgo 2>&1
    ;;
rustc)
    echo 'fn main() {
        let count = |n: u32| (0..50000).map(|i| (i * n % 9973).to_string())
            .collect::<std::collections::BTreeSet<_>>();
        let threads: Vec<_> = (0..4).map(|n| std::thread::spawn(move || count(n))).collect();
        for thread in threads { println!("{}", thread.join().unwrap().len()); } }' >sets.rs
    rustc -O sets.rs
    ./sets
    ;;
ripgrep)
    numbers 200000 | split -l 2000
    rg -j4 --pcre2 '(\d)\1\1 line \d*7$' . >found
    rg -j4 --count '^\w+99 ' . >>found
    sort found | cksum
    ;;
protoc)
    echo 'syntax = "proto3";' >job.proto
    for i in $(seq 100); do
        echo "message M$i { map<string, M1> m = 1; } service S$i { rpc F(M$i) returns (stream M1); }"
    done >>job.proto
    protoc --cpp_out=. --grpc_out=. --plugin=protoc-gen-grpc=/usr/bin/grpc_cpp_plugin job.proto
    cksum job.pb.cc job.grpc.pb.cc
    ;;
bind)
    printf '$TTL 60\n@ SOA ns root 1 60 60 60 60\n@ NS ns\nns A 127.0.0.1\n' >zone
    numbers 30000 | awk '{ print "host" $1, "TXT", $3 }' >>zone
    named-checkzone -i local -o canonical example.test zone
    cksum canonical
    ;;
prolog)
    swipl -g 'forall(between(1, 50000, N), (K is N * 7919 mod 1009, atom_concat(k, K, A), assertz(f(A, N)))),
        concurrent_maplist([Key, Sum]>>aggregate_all(sum(V), f(Key, V), Sum), [k1, k2, k3, k4], Sums),
        retractall(f(_, _)), garbage_collect_atoms, print(Sums), nl' -t halt
    ;;
gstreamer)
    GST_REGISTRY=registry gst-launch-1.0 -q videotestsrc num-buffers=30 pattern=ball ! queue ! \
        theoraenc ! theoradec ! videoconvert ! video/x-raw,format=RGB ! filesink location=video
    cksum video
    ;;
imagemagick)
    convert logo: -resize 150% -blur 0x2 -rotate 30 picture.png
    convert picture.png picture.jpg
    convert picture.jpg -colors 64 picture.tiff
    identify -format '%m %wx%h %#\n' picture.*
    ;;
vim)
    numbers 20000 >data
    vim.nox -es -u NONE -i NONE -c '%s/\(\d\+\) line/line \1/ | g/7$/d' -c sort \
        -c 'py3do return line[::-1]' -c 'luado return line:upper()' -c 'perldo s/1/one/g' -c wq data
    cksum data
    ;;
gdb)
    word_counter
    g++ -g -c words.cpp
    gdb -nx -batch -iex 'set debuginfod enabled off' words.o -ex 'info scope main' \
        -ex 'python print([field.name for field in gdb.lookup_type("Counts").fields()])' \
        -ex 'disassemble main'
    ;;
*)
    echo "unknown job: $1" >&2
    exit 2
    ;;
esac
