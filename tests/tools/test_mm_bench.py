import json
import os
import shutil
from pathlib import Path

import pytest

from harness import LIBRARY, MM_BENCH, ROOT, run

RELEASED = ROOT / "tests/formats/bench-1.json"


def bench(*arguments, status=0):
    result = run(MM_BENCH, "-n", "2", "--only", "glibc,libmm", *arguments, status=status)
    assert "Traceback" not in result.stderr
    return result


def test_it_measures_the_command_and_not_itself(subject):
    shutil.copy(LIBRARY, "a copy.so")
    result = bench(
        "-a",
        "MM_MODE=core",
        "-a",
        "a copy.so",
        "--same-output",
        "--json",
        "out.json",
        "--chart",
        "out.svg",
        "--",
        subject,
        "$x^$<b>",
    )
    samples = json.loads(Path("out.json").read_text())["workloads"][0]["samples"]
    assert list(samples) == ["glibc", "libmm", "libmm MM_MODE=core", "a copy.so"]
    # Python with scipy and matplotlib is many times larger.
    assert all(len(runs) == 2 and 0 < runs[0]["rss"] < 8e6 for runs in samples.values())
    assert "round 2 of 2" in result.stderr
    assert "$x^$&lt;b&gt;" in Path("out.svg").read_text()
    assert run(MM_BENCH, "--load", "out.json").stdout == result.stdout


def test_a_command_can_be_kept_on_one_cpu():
    bench("--cpu", min(os.sched_getaffinity(0)), "--", "sh", "-c", 'test "$(nproc)" = 1')
    assert "the CPUs here are" in bench("--cpu", "99999", "true", status=2).stderr


def test_results_of_version_1_open_with_the_right_statistics():
    table = run(MM_BENCH, "--load", RELEASED).stdout
    row = next(line for line in table.splitlines() if line.startswith("| libmm"))
    # The time ratios are 0.5/1.1, 0.5 and 0.5*1.1, and t(0.975, 2) is 4.303.
    assert [cell.strip() for cell in row.split("|")[4:7]] == [
        "0.50 (0.39-0.63)",
        "1.00 (0.79-1.27) ~",
        "2.00 (2.00-2.00)",
    ]
    assert "libmm is faster" in table


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (("--", "false"), "on glibc, false exited with status 1"),
        (("--", "sh", "-c", "kill -SEGV $$"), "signal 11"),
        (("--", "no-such-command"), "no such command"),
        (("--timeout", "0.2", "--", "sleep", "60"), "took more than 0.2 s"),
        (("--same-output", "--", "sh", "-c", 'echo "$LD_PRELOAD"'), "output on libmm differs"),
        (("-a", "libm.so.6", "--", "true"), "has no malloc"),
        (("-a", "./missing.so", "--", "true"), "no such library"),
        (("-a", "nonsense", "--", "true"), "not a known allocator"),
        (("--json", "no/out.json", "--", "true"), "cannot write no/out.json"),
        (("--chart", "out.doc", "--", "true"), "must end in .png"),
    ],
)
def test_it_stops_and_names_the_cause(arguments, cause):
    assert cause in bench(*arguments, status=1).stderr


def test_programs_that_ignore_the_preload_are_refused(build):
    assert "statically linked" in bench(build("many_blocks.c", "-static"), "9", status=1).stderr
    assert "malloc of its own" in bench(build("linked.c", ROOT / "libmm.a"), status=1).stderr


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda text: text[:100], "cut short"),
        (lambda text: "[]", "does not hold results"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "format version 2"),
        (lambda text: text.replace('"wall": 1.0', '"wall": "x"'), "is damaged"),
    ],
)
def test_bad_result_files_are_named(change, cause):
    Path("bad.json").write_text(change(RELEASED.read_text()))
    assert cause in bench("--load", "bad.json", status=1).stderr
