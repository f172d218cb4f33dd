"""MM_STATS, MM_LOG, MM_LEAKS and the messages, on programs that know nothing of libmm."""

import re
import signal
from pathlib import Path

import pytest

from harness import MM_REPORT, PROGRAMS, ROOT, preloaded, run


def figure(report, name):
    return float(re.search(rf"^  {name} +([\d.]+)", report, re.M)[1])


def line_with(marker):
    lines = (PROGRAMS / "subject.c").read_text().splitlines()
    return next(number for number, line in enumerate(lines, 1) if marker in line)


@pytest.mark.parametrize("mode", ["fast", "core"])
def test_statistics_count_usable_bytes(subject, mode):
    settings = {"MM_STATS": "on", "MM_MODE": mode, "MM_RETAIN": "64M"}
    report = preloaded(subject, "spike", "leak", **settings).stderr
    assert f"statistics ({mode} mode, first fit)" in report
    # A block of the core now and then keeps a rest of 16 bytes that cannot be a block.
    assert 0 <= figure(report, "live") - 20000 * 512 <= 512
    assert 0 <= figure(report, "peak") - 20000 * 1024 <= 512
    assert (figure(report, "allocations"), figure(report, "frees")) == (40000, 20000)
    assert figure(report, "resident") >= figure(report, "live") + figure(report, "retained") * 0.9
    assert figure(report, "retained") > 1e6 and figure(report, "fragmentation") < 25
    assert figure(report, "system calls") > 0
    assert re.search(r"up to +1.0 KiB +(1999|2000)\d\n", report)


def test_a_report_arrives_after_the_program_closed_stderr():
    assert "libmm: ls[" in preloaded("ls", MM_STATS=1).stderr


@pytest.mark.parametrize("step, arrives", [("reuse-stderr", True), ("reuse-all", False)])
def test_a_report_never_goes_into_the_programs_file(subject, step, arrives):
    result = preloaded(subject, step, MM_STATS=1, MM_LEAKS=1, MM_SNAPSHOT="/no/such/folder")
    assert Path("data").read_text() == "data"
    assert ("statistics" in result.stderr) == arrives


def test_underscore_exit_writes_nothing(subject, tmp_path):
    assert preloaded(subject, "_exit", MM_STATS=1, MM_SNAPSHOT="heap").stderr == ""
    assert not list(tmp_path.iterdir())


def test_the_log_takes_messages_and_reports_and_is_appended_to(subject):
    Path("log").write_text("earlier\n")
    settings = dict(MM_LOG="log", MM_STATS=1, MM_FIT="worst", MM_ON_ERROR="report")
    assert preloaded(subject, "chdir", "free-twice", **settings).stderr == ""
    assert re.match(r"earlier\n.*MM_FIT.*\n.*double free.*\n.*statistics", Path("log").read_text())


def test_a_log_that_cannot_be_written_gets_one_line(subject):
    report = preloaded(subject, MM_LOG="/no/such/log", MM_STATS=1, MM_FIT="worst").stderr
    assert report.count("MM_LOG: cannot write /no/such/log") == 1 and "statistics" in report


def test_a_bad_call_names_program_function_address_and_caller(subject):
    message = preloaded(subject, "free-twice", status=-signal.SIGABRT).stderr
    place = rf"called from {re.escape(str(subject))}\+0x[0-9a-f]+"
    assert re.fullmatch(rf"libmm: subject\[\d+\]: free\(\): double free.*0x\w+, {place}\n", message)


def test_leaks_are_exact_grouped_and_largest_first(subject):
    report = preloaded(subject, "strdup", "churn", "realloc", "leak", "libc", MM_LEAKS=1).stderr
    assert "leaks: 10004012 bytes in 20002 blocks, from 3 call stacks" in report
    groups = re.findall(r"  (\d+) bytes in (\d+) blocks?, .*\n +#0 +(\S+) .*\n +#1 +(\S+) ", report)
    assert groups == [
        ("10000000", "20000", "leak_here", "leak_many"),
        ("4000", "1", "leak_by_realloc", "main"),
        ("12", "1", "strdup", "leak_through_strdup"),
    ]
    located = run(MM_REPORT, "--lines", input=report).stdout
    assert re.search(
        rf"#0 +leak_here .* at .*subject.c:{line_with('the line that leaks')}\n", located
    )
    nameless = report.replace(" leak_here (", " ? (")
    assert nameless != report and run(MM_REPORT, "--lines", input=nameless).stdout == located


def test_the_observers_work_in_a_static_program(build):
    static = ("-static", "-Wl,-u,malloc", ROOT / "libmm.a")
    settings = dict(MM_LEAKS=1, MM_PROFILE="profile", MM_SNAPSHOT="heap", MM_SIGNAL="USR1")
    report = run(build("only_new.cpp", *static), "leak", **settings).stderr
    assert re.search(r"  100 bytes in 1 block, .*\n.*_Znwm.*\n.*leak_through_new", report)
    assert Path("profile").exists() and Path("heap").exists()


def test_a_clean_program_reports_no_leaks(subject, build):
    assert preloaded(subject, "libc", "spike", MM_LEAKS=1).stderr.endswith("]: no leaks\n")
    assert preloaded(build("only_new.cpp"), MM_LEAKS=1).stderr.endswith("]: no leaks\n")


def test_a_leak_through_new_shows(build):
    report = preloaded(build("only_new.cpp"), "leak", MM_LEAKS=1).stderr
    assert "leaks: 100 bytes in 1 block," in report and "leak_through_new" in report


def test_everything_at_once_with_threads_and_fork(subject, tmp_path):
    report = preloaded(
        subject,
        "threads",
        "fork",
        MM_STATS=1,
        MM_LEAKS=1,
        MM_PROFILE="profile",
        MM_SNAPSHOT="heap",
        MM_AT_PEAK=1,
        MM_SIGNAL="USR1",
        MM_LIMIT="1G",
        MM_FILL="junk",
        MM_FAIL=10**9,
        MM_FIT="best",
    ).stderr
    assert re.findall(r"leaks: (\d+) bytes in (\d+) blocks", report) == [
        ("4077", "5"),
        ("4000", "4"),
    ]
    names = sorted(re.sub(r"\d+", "PID", path.name) for path in tmp_path.iterdir())
    assert names == ["heap", "heap.PID", "profile", "profile.PID"]
