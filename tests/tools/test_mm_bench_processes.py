"""mm-bench's turns and servers, and what it leaves behind."""

import json
import re
import signal
import subprocess
from pathlib import Path

import pytest

from harness import LIBRARY, SHORT_BENCH, bench, environment, wait_until


@pytest.fixture
def program(build):
    return build("turn_taker.c")


def state_of(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
    except OSError:
        return "Z"


def noted_pids():
    return Path("pids").read_text().split() if Path("pids").exists() else []


@pytest.mark.parametrize("wrapper", ["", "timeout 60 "], ids=["in its group", "in another"])
def test_copies_take_turns(program, wrapper):
    result = bench("--turns", "--json", "out.json", f"{wrapper}{program} work {{n}}")
    log = Path("log").read_text()
    assert log[:200] == "1" * 100 + "2" * 100 and len(log) == 600
    for one_round in (log[200:400], log[400:]):
        assert len(re.findall("1+|2+", one_round)) > 2
    assert "2 rounds in turns" in result.stdout
    assert bench("--load", "out.json").stdout == result.stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_no_process_or_file_outlives_the_tool(program, number):
    # The two runs that check the allocators end at once, and the later ones never.
    command = f"test -e seen-{{n}} && exec {program} spin; touch seen-{{n}}"
    scratch = Path("scratch").resolve()
    scratch.mkdir()
    with subprocess.Popen(
        [*SHORT_BENCH, "--turns", command],
        env=environment(TMPDIR=scratch),
        stderr=subprocess.PIPE,
        preexec_fn=lambda: [signal.signal(n, signal.SIG_DFL) for n in (1, 2)],
    ) as tool:
        try:
            wait_until(lambda: len(noted_pids()) == 4)
            # Even those that have left the session wait for their turn.
            for pid in noted_pids():
                wait_until(lambda: state_of(pid) == "T")
            assert any(scratch.iterdir())
        finally:
            tool.send_signal(number)
        assert b"Traceback" not in tool.stderr.read()
    wait_until(lambda: all(state_of(pid) == "Z" for pid in noted_pids()))
    wait_until(lambda: not any(scratch.iterdir()))


def test_no_process_outlives_a_timeout(program):
    assert "took more than" in bench("--timeout", "0.5", program, "spin", status=1).stderr
    assert all(state_of(pid) == "Z" for pid in noted_pids())


@pytest.mark.parametrize("method", [[], ["--turns"]])
@pytest.mark.parametrize("start", ["{} serve up-{{n}}", "setsid {} serve up-{{n}} &"])
def test_a_server_is_measured_with_its_children(program, method, start):
    load = 'cat up-{n} >>seen && rm up-{n} && echo "load $LD_PRELOAD" >>seen'
    server = ["--server", start.format(program), "--ready", "test -e up-{n}"]
    bench(*method, *server, "--settle=0.1", "--json", "out.json", load)
    seen = Path("seen").read_text().splitlines()
    assert sorted(seen) == ["load "] * 6 + ["server "] * 3 + [f"server {LIBRARY}"] * 3
    samples = json.loads(Path("out.json").read_text())["workloads"][0]["samples"]
    peaks = [run["peak_pss"] for runs in samples.values() for run in runs]
    assert all(60 << 20 < peak < 90 << 20 for peak in peaks)
    assert all(run["faults"] > 30 for run in samples["glibc"])


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (("--server", "echo no port >&2; exit 3", "--ready", "false"), "ready\n  no port"),
        (("--server", "sleep 60", "--ready", "false", "--timeout", "0.3"), "not ready after 0.3"),
        (("--server", "sleep 60", "--ready", "no-such-command"), "--ready cannot be run"),
        (("--server", "no-such-server", "--ready", "true"), "no such command"),
        (("--turns", "--server", "sleep 60", "--ready", "true", "X={n}"), "reach the same server"),
        (
            ("--turns", "--prepare", ": {n}", "--server", "false", "--ready", "false", "X={n}"),
            "ready; with --turns",
        ),
        (("--turns", "--server", "sleep 6{n}", "--ready", "true"), "reach the same server"),
    ],
)
def test_a_server_that_fails_is_named(arguments, cause):
    assert cause in bench(*arguments, "true", status=1).stderr


def test_a_server_needs_a_ready_command():
    assert "go together" in bench("--server", "true", "true", status=2).stderr


def test_a_copy_that_waits_for_another_is_refused(program):
    # The runs that check the allocators end at once. Later, one holds the lock for ever.
    command = f"test -e seen-{{n}} && exec flock lock {program} spin; touch seen-{{n}}"
    assert "waits for a stopped copy" in bench("--turns", command, status=1, timeout=120).stderr
    assert all(state_of(pid) == "Z" for pid in noted_pids())


def test_turns_work_without_pidfd_open(program):
    Path("sitecustomize.py").write_text("import os\ndel os.pidfd_open\n")
    assert "in turns" in bench("--turns", f"{program} work {{n}}", PYTHONPATH=Path.cwd()).stdout
