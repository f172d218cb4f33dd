"""When snapshots and profiles are written, and under which names."""

import re
import signal
import subprocess
from pathlib import Path

import pytest

from harness import LIBRARY, WITH_LIBMM, environment, preloaded, run, wait_until


def live_bytes(path):
    return sum(map(int, re.findall(r"^sizes \d+ \d+ (\d+)", Path(path).read_text(), re.M)))


def names_in(folder):
    return sorted(re.sub(r"\d{2,}", "PID", path.name) for path in folder.iterdir())


@pytest.mark.parametrize("mode", ["fast", "core"])
def test_a_snapshot_has_the_layout_and_none_of_the_contents(subject, mode):
    preloaded(subject, "leak", "chdir", MM_SNAPSHOT="heap", MM_MODE=mode)
    text = Path("heap").read_text()
    cells = [
        list(map(int, line.split()[1:])) for line in text.splitlines() if line.startswith("cells")
    ]
    assert text.startswith("libmm-snapshot 1\n") and "SSSS" not in text
    assert live_bytes("heap") == sum(run[0] * run[3] for run in cells)
    assert 0 <= live_bytes("heap") - 20000 * 512 <= 512


def test_the_peak_is_caught_though_everything_is_freed(subject):
    preloaded(subject, "spike", MM_SNAPSHOT="heap", MM_PROFILE="profile", MM_AT_PEAK=1)
    assert live_bytes("heap") < 10000
    assert 0.9 <= live_bytes("heap.peak") / (20000 * 1024) <= 1
    assert b"spike" in Path("profile.peak").read_bytes()


def test_a_signal_works_in_an_idle_process(subject):
    settings = environment(
        LD_PRELOAD=LIBRARY, MM_SNAPSHOT="heap", MM_PROFILE="profile", MM_SIGNAL="usr2"
    )
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with subprocess.Popen([subject, "leak", "wait"], env=settings, **pipes) as process:
        assert process.stdout.readline() == b"waiting\n"
        for number in (1, 2):
            process.send_signal(signal.SIGUSR2)
            wait_until(Path(f"heap.signal-{number}").exists)
        assert process.poll() is None and not Path("heap").exists()
    assert process.returncode == 0 and Path("profile.signal-2").exists()
    assert live_bytes("heap.signal-1") >= 20000 * 512


def test_a_storm_of_signals_does_not_deadlock_a_busy_process(subject):
    settings = environment(
        LD_PRELOAD=LIBRARY, MM_SNAPSHOT="heap", MM_PROFILE="profile", MM_SIGNAL="USR1"
    )
    command = [subject, "wait", *["threads", "fork"] * 5]
    with subprocess.Popen(
        command, env=settings, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        process.stdin.close()
        wait_until(lambda: process.send_signal(signal.SIGUSR1) or process.poll() is not None)
    assert process.returncode == 0 and Path("heap.signal-1").exists()


def test_a_signal_just_before_exit_is_served(subject):
    preloaded(subject, "raise", MM_SNAPSHOT="heap", MM_SIGNAL=10)
    assert "moment signal" in Path("heap.signal-1").read_text()


def test_there_is_no_helper_thread_without_a_signal():
    assert (
        preloaded("ls", "/proc/self/task", MM_SNAPSHOT="heap", MM_AT_PEAK=1).stdout.count("\n") == 1
    )


def test_children_never_overwrite_their_parents_file(subject, tmp_path):
    preloaded("bash", "-c", f"cd /; {subject} leak fork; true", MM_SNAPSHOT="heap")
    assert names_in(tmp_path) == ["heap", "heap.PID", "heap.PID"]
    assert "command bash" in Path("heap").read_text()


def test_exec_keeps_the_plain_path_and_percent_p_needs_no_suffix(subject, tmp_path):
    preloaded("env", subject, "fork", MM_SNAPSHOT="heap", MM_PROFILE="profile-%p")
    assert names_in(tmp_path) == ["heap", "heap.PID", "profile-PID", "profile-PID"]


def test_a_path_that_cannot_be_written_gets_one_line(subject):
    result = preloaded(subject, "spike", "libc", MM_SNAPSHOT="/no/such/heap", MM_AT_PEAK=1)
    assert re.fullmatch(
        r"libmm: .*MM_SNAPSHOT: cannot write /no/such/heap.*: No such.*\n", result.stderr
    )
    assert result.stdout.startswith("C.UTF-8")
    assert "No space left" in preloaded(subject, MM_PROFILE="/dev/full").stderr


def test_the_functions_write_on_request(build):
    program = build("linked.c", *WITH_LIBMM)
    assert run(program, "named").stdout.endswith("snapshot: written\nprofile: EOPNOTSUPP\n")
    assert live_bytes("named") > 0
    assert "snapshot: ENOENT" in run(program, "/no/such/heap").stdout
    assert "snapshot: EINVAL" in run(program, "").stdout
    run(program, "", MM_SNAPSHOT="heap", MM_PROFILE="profile")
    assert Path("heap.call-1").exists() and Path("profile.call-1").exists()
