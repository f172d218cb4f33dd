"""mm-stat and mm-profile --pid, on processes that were started with LD_PRELOAD alone."""

import json
import os
import re
import shutil
import signal
import struct
import sys
import time
from pathlib import Path

import pytest

from harness import LIBRARY, MM_REPORT, ROOT, assert_one_line_error, run, wait_until
from running import MIB, MM_PROFILE, MM_STAT, figures, finish, remote
from running import start_sampling, start_tool, top_site


@pytest.mark.parametrize("mode", ["fast", "core"])
def test_the_figures_are_the_processs_own_even_while_it_is_stopped(start, mode):
    service = start(MM_MODE=mode)
    for line in ("burst 20", "leak 10", "burst 0", "buffer 40", "untouched 100"):
        live = service.do(line)
    os.kill(service.pid, signal.SIGSTOP)
    now = figures(service.pid)
    assert now["live_bytes"] == pytest.approx(live, abs=8192)
    assert 50 * MIB < now["resident_bytes"] < now["rss_bytes"] < 90 * MIB
    assert now["mapped_bytes"] > now["peak_bytes"] * 0.9 > 130 * MIB
    assert now["threads"] == 1 and now["live_blocks"] > 10_000 and now["system_calls"] > 0
    header = (ROOT / "src/mm.h").read_text()
    fields = re.findall(r"size_t (\w+);", re.search(r"struct mm_stats {(.*?)}", header, re.S)[1])
    assert len(fields) == 8 and set(fields) < set(now)
    assert set(now) > set(json.loads((ROOT / "tests/formats/stat-1.json").read_text()))


@pytest.mark.parametrize(
    "lines, words",
    [
        (["leak 20"], "is live data"),
        (["private 20"], "in private heaps"),
        (["burst 20", "burst 0"], "is free memory"),
        (["map 20"], "is outside the heap"),
        ([], "nothing grew"),
    ],
)
def test_a_sentence_says_what_has_grown(start, lines, words):
    service = start()
    service.do("untouched 1000")
    tool = start_tool(MM_STAT, service.pid, 0.05)
    assert "fragmentation" in tool.stdout.readline()
    for line in lines:
        service.do(line)
    rss = Path(f"/proc/{service.pid}/statm").read_text()
    for _ in range(30):  # past the rows that were waiting
        tool.stdout.readline()
    assert rss == Path(f"/proc/{service.pid}/statm").read_text()
    assert words in finish(tool, signal.SIGTERM).splitlines()[-1]


def test_prometheus_gets_a_whole_file_each_time(start):
    service = start()
    live = service.do("leak 5")
    run(MM_STAT, "--prometheus", "-o", "libmm.prom", service.pid, 0.01, 3)
    text = Path("libmm.prom").read_text()
    labels = rf'{{pid="{service.pid}"(?:,name="service")?}}'
    metric = rf"# HELP (\w+) .*\n# TYPE \1 (?:gauge|counter)\n\1{labels} ([\d.]+)\n"
    assert re.sub(metric, "", text) == ""
    assert int(dict(re.findall(metric, text))["libmm_live_bytes"]) == pytest.approx(live, abs=8192)
    assert os.listdir() == ["libmm.prom"]


@pytest.mark.parametrize("tool", [(MM_STAT,), (MM_PROFILE, "--seconds=1", "--pid")])
def test_a_process_that_cannot_be_asked_gets_one_line(start, build, tool):
    plain = start(LD_PRELOAD="")
    assert_one_line_error(run(*tool, plain.pid, status=1), "does not run on libmm", "LD_PRELOAD")
    plain.process.kill()
    os.waitid(os.P_PID, plain.pid, os.WEXITED | os.WNOWAIT)
    assert_one_line_error(run(*tool, plain.pid, status=1), "has ended")
    assert_one_line_error(run(*tool, 2**22 + 1, status=1), "no process")

    newer = start()
    process = remote.Process(newer.pid, writes=True)
    os.pwrite(process.memory, struct.pack("<Q", remote.VERSION + 1), process.beacon + 24)
    assert_one_line_error(run(*tool, newer.pid, status=1), "another version")
    os.pwrite(process.memory, bytes(8), process.beacon)
    assert_one_line_error(run(*tool, newer.pid, status=1), "older version")
    if os.geteuid() == 0:
        unprivileged = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")
        refusal = run(*unprivileged, *tool, start().pid, status=1)
        assert_one_line_error(refusal, "CAP_SYS_PTRACE")
        assert "sudo" not in refusal.stderr
    assert not os.listdir()


@pytest.mark.parametrize("kind", ["null", "wild", "itself"])
def test_nothing_in_the_beacon_is_trusted(start, kind):
    service = start()
    service.do("untouched 100")
    process = remote.Process(service.pid, writes=True)
    for offset in range(remote.OTHER_MALLOC, remote.OTHER_MALLOC + 8 * 13, 8):
        sound = process.field(offset)
        process.set_field(offset, {"null": 0, "wild": 2**64 - 1, "itself": process.beacon}[kind])
        result = run(MM_STAT, process.pid, status=None, timeout=60)
        assert result.returncode == 0 or result.stderr.count("\n") == 1, result.stderr
        process.set_field(offset, sound)


@pytest.mark.parametrize("settings", [{}, {"MM_STATS": 1}], ids=["plain", "observed"])
def test_only_what_is_allocated_in_the_time_and_still_live_comes_first(start, settings):
    service = start(**settings)
    service.do("burst 30")
    for megabytes in (20, 10):
        tool = start_sampling(service)
        for line in (f"leak {megabytes}", "burst 0", "burst 40", "burst 0", "fork 0"):
            service.do(line)
        output = finish(tool)
        assert top_site(output) == ("leak_sessions", pytest.approx(megabytes, rel=0.1))
        assert "load_burst" not in output.partition("at most")[0] and "load_burst" in output
        assert not service.is_sampling()
    assert sorted(os.listdir()) == ["mm-profile.html", "mm-profile.pb"]


def test_sampling_again_and_again_does_no_harm_to_busy_threads(start):
    service = start()
    service.do("threads 3")
    process = remote.Process(service.pid, writes=True)
    for number in range(1, 200):
        process.set_field(remote.REQUEST, number << 32)
        wait_until(service.is_sampling)
        service.do("fork 0")
        process.set_field(remote.REQUEST, 1)
    wait_until(lambda: not service.is_sampling())
    assert figures(service.pid)["private_heap_bytes"] == 0


def test_the_sampling_ends_by_itself_and_is_not_lost_when_the_tool_is_killed(start):
    service = start()
    tool = start_sampling(service)
    assert_one_line_error(run(MM_PROFILE, "--pid", service.pid, status=1), "profiled already")
    service.do("leak 30")
    time.sleep(1.5)
    tool.kill()
    tool.communicate()
    kept = run(MM_REPORT, "mm-profile.recording", "-o", "kept.html").stderr
    assert top_site(kept) == ("leak_sessions", pytest.approx(30, rel=0.15))
    wait_until(lambda: time.sleep(0.1) or not service.is_sampling())
    assert service.beacon_field(remote.REQUEST) == 0
    tool = start_sampling(service)
    service.do("leak 60")
    assert top_site(finish(tool))[0] == "leak_sessions"


def test_an_idle_process_and_one_that_is_recorded_already(start):
    assert "took no sample" in run(MM_PROFILE, "--pid", start().pid, "--seconds", 0.2).stderr
    recorded = start(MM_RECORD="folder")
    assert_one_line_error(run(MM_PROFILE, "--pid", recorded.pid, status=1), "MM_RECORD")


def test_a_program_that_has_been_replaced_and_then_ends_keeps_its_names(start, build):
    service = start(shutil.copy(build("service.c"), Path("program").resolve()))
    service.do("sleep 0")
    os.unlink("program")
    tool = start_sampling(service, "--keep")
    service.do("leak 60")
    time.sleep(2)
    service.process.kill()
    output = tool.communicate(timeout=120)[0]
    assert "has ended" in output and top_site(output)[0] == "leak_sessions"
    assert top_site(run(MM_REPORT, "mm-profile.recording").stderr)[0] == "leak_sessions"


def test_a_process_in_another_mount_namespace(start, build):
    os.mkdir("hidden")
    script = f"mount -t tmpfs none hidden && cp {build('service.c')} {LIBRARY} hidden"
    if run("unshare", "-rm", "sh", "-c", script, status=None).returncode != 0:
        pytest.skip("mount namespaces are not allowed here")
    script += " && LD_PRELOAD=$PWD/hidden/libmm.so exec hidden/service"
    service = start("unshare", "-rm", "sh", "-c", script, LD_PRELOAD="")
    assert service.do("leak 1") == pytest.approx(figures(service.pid)["live_bytes"], abs=8192)
    tool = start_sampling(service)
    service.do("leak 60")
    assert re.search(r"leak_sessions +\S*service.c:", finish(tool))


def test_a_set_gid_program_takes_no_request(set_gid_service):
    service = set_gid_service
    live = service.do("leak 1")
    assert figures(service.pid)["live_bytes"] == pytest.approx(live, abs=8192)
    assert_one_line_error(run(MM_PROFILE, "--pid", service.pid, status=1), "set-uid or set-gid")
    remote.Process(service.pid, writes=True).set_field(remote.REQUEST, 1 << 32)
    assert not service.is_sampling()


SERVER = """
import socketserver, sys
sessions = []
class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        for line in self.rfile:
            sessions.append(bytearray(20000))
            self.wfile.write(line)
socketserver.ThreadingUnixStreamServer("socket", Handler).serve_forever()
"""
CLIENT = """
import socket, time
connection = socket.socket(socket.AF_UNIX)
connection.connect("socket")
while connection.send(b"request\\n") and connection.recv(99):
    time.sleep(0.002)
"""
REDIS = ["redis-server", "--port", "0", "--unixsocket", "socket", "--save", "", "--logfile", "log"]
REDIS_LOAD = "redis-benchmark -s socket -q -c 2 -n 300000 -d 500 -r 99999999 -t set -l".split()


@pytest.mark.parametrize(
    "server, load",
    [([sys.executable, "-c", SERVER], [sys.executable, "-c", CLIENT]), (REDIS, REDIS_LOAD)],
    ids=["python", "redis"],
)
def test_a_real_server_under_load_answers_both_questions(start, server, load):
    service = start(*server)
    wait_until(Path("socket").exists)
    time.sleep(0.2)
    start(*load, LD_PRELOAD="")
    assert "is live data" in run(MM_STAT, service.pid, 0.5, 3).stdout.splitlines()[-1]
    output = run(MM_PROFILE, "--pid", service.pid, "--seconds", 1.5).stderr
    assert re.search(r"iB is still live\n +[\d.]+ [KM]iB", output), output
    assert service.process.poll() is None
