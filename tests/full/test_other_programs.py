"""Other people's programs and test suites, on libmm."""

import contextlib
import socket
import subprocess
from pathlib import Path

from harness import LIBRARY, environment, preloaded, run, wait_until

CPYTHON_MODULES = """
    list dict set tuple deque array heapq collections ordered_dict memoryview
    unicode bytes string re json gc weakref
    threading thread threading_local queue fork1 wait4 subprocess
    ctypes mmap zlib gzip bz2 lzma
""".split()


def test_cpython(tmp_path):
    modules = [f"test_{name}" for name in CPYTHON_MODULES]
    # A shell's background job ignores SIGINT, which test_threading needs.
    command = ["env", "--default-signal=INT", "/usr/bin/python3", "-m", "test", "-j2"]
    command += ["--timeout=600", *modules]
    result = preloaded(*command, PYTHONMALLOC="malloc", TMPDIR=tmp_path, timeout=900)
    assert f"All {len(modules)} tests OK" in result.stdout


def test_stress_ng():
    bounds = ["--verify", "--timeout", "10", "--metrics-brief", "--abort"]
    malloc = "--malloc 2 --malloc-pthreads 4 --malloc-bytes 256k --malloc-max 2048 --malloc-touch"
    for stressor in (malloc, "--bigheap 2 --bigheap-ops 8000 --bigheap-growth 64k"):
        result = preloaded("stress-ng", *stressor.split(), *bounds)
        assert " successful run completed" in result.stderr and "libmm:" not in result.stderr


@contextlib.contextmanager
def redis_server():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = (
        f"redis-server --bind 127.0.0.1 --port {port} --enable-debug-command local --logfile out"
    )
    settings = environment(LD_PRELOAD=LIBRARY, MM_STATS=1, MM_LOG="stats")
    server = subprocess.Popen(command.split(), env=settings)
    try:
        wait_until(lambda: Path("out").exists() and "Ready to accept" in Path("out").read_text())
        yield port
        server.terminate()
        assert server.wait(60) == 0
    finally:
        server.kill()
        Path("out").unlink()


def ask(port, *command):
    return run("redis-cli", "-p", port, *command).stdout.strip()


def test_redis_keeps_its_data_across_a_background_save_and_a_restart():
    with redis_server() as port:
        ask(port, "config", "set", "save", "")
        load = "-q -n 100000 -r 50000 -d 200 -P 16 -t set,get,lpush,sadd,hset,zadd,lpop"
        run("redis-benchmark", "-p", port, *load.split())
        digest, keys = ask(port, "debug", "digest"), int(ask(port, "dbsize"))
        assert "started" in ask(port, "bgsave")
        run("redis-benchmark", "-p", port, *load.split())
        wait_until(lambda: "rdb_bgsave_in_progress:0" in ask(port, "info", "persistence"))
        assert "rdb_last_bgsave_status:ok" in ask(port, "info", "persistence")
    # Debian's redis links jemalloc. This shows that libmm held the data all the same.
    peak = int(Path("stats").read_text().split("peak")[1].split()[0])
    assert keys > 40000 and peak > keys * 200
    with redis_server() as port:
        assert (ask(port, "debug", "digest"), int(ask(port, "dbsize"))) == (digest, keys)
