"""What grew, in a recording and between two profiles; and whom a profile blames."""

import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from harness import MM_REPORT, MM_RUN, ROOT, assert_one_line_error, environment, run

sys.path.insert(0, str(ROOT / "scripts"))
from mmtools.profile import names, watcher  # noqa: E402
from mmtools.profile.recording import Moment  # noqa: E402
from mmtools.symbols import Frame  # noqa: E402

MM_PROFILE = ROOT / "scripts/mm-profile"
PHASES = "burst 80\nsleep 300\nburst 0\nsleep 300\nleak 20\nsleep 300\nleak 20\n"


@pytest.fixture
def service(build):
    return build("service.c")


def sites(text):
    rows = re.findall(r"^ +([-+]?[\d.]+) MiB ±\S+ \w+ +(?:\d+%)? +(\S+)", text, re.M)
    return [(name, float(size)) for size, name in rows]


def near(megabytes):
    return pytest.approx(megabytes, rel=0.1)


def data():
    text = Path("mm-profile.html").read_text()
    return json.loads(re.search(r'application/json">(.*?)</script>', text)[1])["profiles"]


def test_the_summary_has_the_end_too_and_a_period_has_its_growth(service):
    summary = run(MM_PROFILE, "--keep", service, input=PHASES).stderr
    assert sites(summary) == [("load_burst", near(80)), ("leak_sessions", near(40))]
    live = data()[0]["live"]
    full = next(seconds for seconds, size in live if size > 78 << 20) + 0.15
    empty = next(seconds for seconds, size in live if seconds > full and size < 1 << 20) + 0.15

    def growth(*period):
        text = run(MM_REPORT, "mm-profile.recording", *period).stderr
        return sites(text.partition("peaked at")[0])

    assert growth("--to", full) == [("load_burst", near(80))]
    assert growth("--from", empty) == [("leak_sessions", near(40))]
    assert growth("--from", full, "--to", 999) == [
        ("leak_sessions", near(40)),
        ("load_burst", near(-80)),
    ]
    assert_one_line_error(run(MM_REPORT, "mm-profile.recording", "--from", 999, status=1), "--from")
    assert "later" in run(MM_REPORT, "mm-profile.recording", "--from=2", "--to=1", status=2).stderr
    old = ROOT / "tests/formats/recording-1"
    assert_one_line_error(run(MM_REPORT, old, "--to=1", "-o", "old.html", status=1), "no history")


@pytest.mark.parametrize("kind", ["named", "plain"])
def test_two_profiles_are_compared(service, kind):
    for name, lines in ("a", "burst 30\nleak 5\n"), ("b", "burst 20\nleak 45\n"):
        tool = (
            (MM_PROFILE, "-o", f"{name}.html")
            if kind == "named"
            else (MM_RUN, f"--profile={name}.pb")
        )
        run(*tool, service, input=lines)
    text = run(MM_REPORT, "a.pb", "b.pb", "-o", "change.html").stdout
    assert sites(text)[:2] == [
        ("leak_sessions", near(40)),
        ("load_burst", pytest.approx(-10, abs=2)),
    ]
    assert "leak_sessions" in Path("change.html").read_text()
    Path("short.pb").write_bytes(Path("b.pb").read_bytes()[:-3])
    assert_one_line_error(run(MM_REPORT, "a.pb", "short.pb", status=1), "short.pb", "cut short")
    assert_one_line_error(run(MM_REPORT, "a.pb", "change.html", status=1), "no profile")
    assert_one_line_error(run(MM_REPORT, "a.pb", status=1), "a second one")


def test_a_recording_does_not_grow_with_the_run(service):
    def used(rounds):
        run(MM_RUN, f"--record={rounds}", service, input="burst 2\nburst 0\nsleep 2\n" * rounds)
        return int.from_bytes(next(Path(str(rounds)).glob("*.1")).read_bytes()[32:40], "little")

    assert used(300) < used(3) + 4096


@pytest.mark.parametrize(
    "options, counts",
    [
        (["--stats"], (2, 0)),
        ([], (1, 0)),
        (["--leaks"], (0, 2)),
        (["--stats", "--leaks=lost"], (2, 2)),
    ],
)
def test_the_signal_prints_the_reports_that_are_on(service, options, counts):
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    command = [MM_RUN, *options, "--signal", "USR2", service]
    process = subprocess.Popen(command, env=environment(), text=True, **pipes)
    print("leak 1", file=process.stdin, flush=True)
    process.stdout.readline()
    process.send_signal(signal.SIGUSR2)
    report = process.communicate("leak 1\n", timeout=60)[1]
    assert process.returncode == 0
    assert (report.count("live blocks"), len(re.findall("leaks: |no leaks", report))) == counts


def test_deep_stacks_are_told_apart_and_a_cut_one_is_marked(service):
    def labels(depth):
        summary = run(MM_PROFILE, service, input=f"deep {depth}\n").stderr
        assert sites(summary)[0] == ("prealloc_buffers", near(20))
        return {name for name, *_ in data()[0]["labels"]}

    assert labels(200) >= {"first_caller", "second_caller", "main"}
    assert "(deeper calls are cut)" in labels(300)


def test_a_server_that_writes_a_title_keeps_its_name(service):
    run(MM_PROFILE, service, "-" * 40, input="title 0\nleak 5\n")
    assert [each["name"] for each in data()] == ["service", "service"]


def test_the_note_names_the_real_cause(service):
    private = run(MM_PROFILE, service, input="private 100\n").stderr
    assert "in private heaps" in private and "hardly used" not in private
    script = "x = [[(i, j) for i in range(50)] for j in range(40000)]"
    python = run(MM_PROFILE, "/usr/bin/python3", "-c", script).stderr
    assert "PYTHONMALLOC=malloc" in python and "Java" not in python


@pytest.mark.parametrize("flags", [("-g",), ("-O",)])
def test_rusts_library_counts_towards_its_caller(flags):
    rustc = shutil.which("rustc")
    if not rustc or run(rustc, "--version", status=None).returncode != 0:
        pytest.skip("rustc is not installed")
    run(rustc, *flags, ROOT / "tests/programs/orders.rs")
    assert sites(run(MM_PROFILE, "./orders").stderr)[0] == ("orders::take_orders", near(40))


@pytest.mark.parametrize(
    "whole, short",
    [
        ("Grid<std::pair<int, long>, 3>::operator+=(Grid<int> const&)", "Grid::operator+="),
        ("Grid<int>::operator<<(int) const", "Grid::operator<<"),
        ("bool shop::operator< <int>(A<int>, A<int>)", "shop::operator<"),
        ("Grid<int>::operator()(unsigned long)", "Grid::operator()"),
        ("Pool::operator new[](unsigned long)", "Pool::operator new[]"),
        ("f(int)::{lambda(int)#1}::operator()(int) const", "f::{lambda#1}::operator()"),
        ("std::vector<int> (anonymous namespace)::fill[abi:cxx11]<void (*)(int)>(int)", "fill"),
        ("<shop::Basket<T> as core::clone::Clone>::clone", "shop::Basket::clone"),
        ("a" * 300 + "::method(int)", "..." + "a" * 92 + "::method"),
    ],
)
def test_a_long_name_keeps_its_method(whole, short):
    assert names.shortened(whole) == short


@pytest.mark.parametrize(
    "name, is_wrapper",
    [("xmalloc", True), ("db_malloc", True), ("itemAlloc", False), ("itemalloc", False)],
)
def test_a_name_that_only_contains_malloc_is_no_wrapper(name, is_wrapper):
    stack = tuple(Frame(each, "shop.c", 1, "shop", 0) for each in (name, "main"))
    assert names.find_wrappers([stack]) == ({name} if is_wrapper else set())


def test_names_that_would_look_the_same_are_told_apart():
    long = "void shop::Shelf<std::pair<int, long>, {}>::fill(std::vector<int> const&)"
    alike = ["make<int>(int)", "make<long>(int)", long.format(1), long.format(22), "other(int)"]
    labels = names.told_apart(alike)
    assert len(set(labels.values())) == 5 and max(map(len, labels.values())) < 40


def test_an_old_reading_of_the_rss_is_no_drop():
    own = [Moment(0.01, 1), Moment(0.12, 10), Moment(0.17, 10), Moment(0.22, 90)]
    watched = [Moment(0.1, 20), Moment(0.15, 30), Moment(0.2, 40), Moment(0.25, 50)]
    assert [each.size for each in watcher.merged(own, watched)] == [1, 20, 30, 40, 90, 50]
