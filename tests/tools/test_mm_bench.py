import json
import os
import re
import shutil
from pathlib import Path

import pytest

from harness import LIBRARY, MM_BENCH, ROOT, assert_one_line_error, bench, run

RELEASED = ROOT / "tests/formats/bench-1.json"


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
        (("-a", "MM_FIT=worst", "true"), 'MM_FIT="worst": it accepts first or best'),
        (("MM_RETAIN=lots", "true"), "it accepts auto or a size"),
        (("-a", "MM_HUGEPAGES=off", "true"), "did you mean MM_HUGE_PAGES?"),
        (("true | MM_FIT=worst cat",), "it accepts first or best"),
        (("export MM_HUGEPAGES=off; true",), "did you mean MM_HUGE_PAGES?"),
        (("env", "MM_FIT=worst", "true"), "it accepts first or best"),
        (("-a", "MM_FIT=best", "MM_FIT=first true | cat"), "sets MM_FIT itself"),
        (("true | LD_PRELOAD=libm.so.6 cat",), "sets LD_PRELOAD itself"),
        (("-a", "MM_FIT=" + "x" * 300, "true"), "it accepts first or best"),
        (("-a", "mm_fit=best", "true"), "did you mean MM_FIT?"),
        (("-a", "MM_COLOUR=red", "true"), "there are: MM_MODE"),
        (("-a", "glibc MM_FIT=best", "true"), "is a setting of libmm"),
        (("--prepare", "exit 4", "true"), "--prepare exited with status 4"),
        (("--ignore-failure", "--", "sh", "-c", "kill -SEGV $$"), "signal 11"),
        (("--ignore-failure", "no-such-command x"), "status 127"),
        (("--prepare", "no-such-command", "true"), "status 127\n  sh: "),
        (("--turns", "--", "sleep", "0.5"), "mostly waits"),
        (("--chart", "out.doc", "--", "true"), "must end in .png"),
    ],
)
def test_it_stops_and_names_the_cause(arguments, cause):
    assert cause in bench(*arguments, status=1).stderr


def test_programs_that_ignore_the_preload_are_refused(build):
    assert "statically linked" in bench(build("many_blocks.c", "-static"), "9", status=1).stderr
    assert "malloc of its own" in bench(build("linked.c", ROOT / "libmm.a"), status=1).stderr


@pytest.mark.parametrize("first", ["malloc", "free"])
@pytest.mark.parametrize("program", ["./app", "/way to go/app"])
def test_the_loaders_trace_is_read_when_threads_share_a_line(monkeypatch, first, program):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from mmtools.bench.verify import malloc_library

    record = f"  7:\tbinding file {program} [0] to /lib/libmm.so [0]: normal symbol `%s'"
    Path("trace").write_text(record % first + record % "malloc" + " [GLIBC_2.2.5]\n" * 2)
    assert malloc_library(Path("trace")) == "/lib/libmm.so"


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda text: text[:100], "cut short"),
        (lambda text: "[]", "does not hold results"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "format version 4"),
        (lambda text: text.replace('"wall": 1.0', '"wall": "x"'), "glibc[1].wall should be a num"),
        (lambda text: text.replace('"cpu": 1.1,', ""), "samples.glibc[0].cpu is missing"),
        (lambda text: text.replace('"faults": 50', '"faults": -1'), "libmm[0].faults is out of"),
        (lambda text: text.replace('"libmm": [', '"libmm": [7,'), "libmm[0] should be an object"),
        (lambda text: text.replace('"libmm": [', '"x": [], "y": ['), "x should have 3 like the"),
        (lambda text: text.replace('"workloads"', '"work"'), "workloads is missing"),
    ],
)
def test_bad_result_files_are_named(change, cause):
    Path("bad.json").write_text(change(RELEASED.read_text()))
    assert_one_line_error(bench("--load", "bad.json", status=1), "bad.json", cause)


def test_results_as_windows_saves_them():
    Path("saved.json").write_text(RELEASED.read_text(), "utf-8-sig", newline="\r\n")
    assert bench("--load", "saved.json").stdout == bench("--load", RELEASED).stdout
    Path("saved.json").write_text(RELEASED.read_text(), "utf-16")
    assert "not UTF-8 text" in bench("--load", "saved.json", status=1).stderr


@pytest.mark.parametrize("in_turns, wall", [(True, "1.050 (1.0"), (False, "1.18 (0.9")])
def test_one_stalled_round_does_not_decide_a_result_in_turns(in_turns, wall):
    document = json.loads(RELEASED.read_text())
    times = {"glibc": [1.0] * 10, "libmm": [1.04, 1.06] * 4 + [1.04, 3.4]}
    samples = {
        name: [{"wall": each, "cpu": 1, "rss": 1, "faults": 1} for each in walls]
        for name, walls in times.items()
    }
    document["workloads"][0] |= {"samples": samples, "in_turns": in_turns}
    Path("stalled.json").write_text(json.dumps(document))
    assert wall in run(MM_BENCH, "--load", "stalled.json").stdout


def test_the_chart_and_the_fastest_agree_with_the_table_in_turns(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from mmtools.bench import chart, table
    from mmtools.bench.results import Sample, Workload

    times = {"glibc": [1.0] * 10, "libmm": [0.94, 0.96] * 4 + [0.95, 9]}
    samples = {name: [Sample(each, 1, 1, 1) for each in walls] for name, walls in times.items()}
    workload = Workload("job", [], samples, in_turns=True, baseline="glibc")
    in_table = workload.ratio("libmm", "glibc", "wall")
    assert in_table.high < 1
    in_chart = chart.overall([workload], "libmm", "glibc", "wall")
    assert in_chart.value == pytest.approx(in_table.value)
    assert "Fastest: libmm (0.95" in table.as_text([workload])


def test_a_chart_that_lacks_letters_says_so():
    document = json.loads(RELEASED.read_text())
    document["workloads"][0]["name"] = "注文の処理"
    Path("named.json").write_text(json.dumps(document))
    assert "draws boxes" in run(MM_BENCH, "--load", "named.json", "--chart", "out.png").stderr
    assert "boxes" not in run(MM_BENCH, "--load", "named.json", "--chart", "out.svg").stderr


@pytest.mark.parametrize(
    "in_turns, asked, seconds, scatter, expected",
    [
        (False, None, 1, 2, 7),
        (True, 3, 1, 2, 3),
        (True, None, 1, 1.001, 7),
        (True, None, 100, 2, 30),
        (True, None, 2, 2, 53),
        (True, None, 0.01, 2, 200),
    ],
)
def test_rounds_go_on_while_they_are_needed_and_affordable(
    monkeypatch, in_turns, asked, seconds, scatter, expected
):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from mmtools.bench.results import Sample, Workload
    from mmtools.bench.rounds import round_numbers

    workload = Workload("job", [], {"steady": [], "noisy": []}, in_turns)
    for number in round_numbers(workload, asked):
        factor = scatter if number % 2 else 1 / scatter
        workload.samples["steady"].append(Sample(seconds, 1, 1, 1))
        workload.samples["noisy"].append(Sample(seconds * factor, 1, 1, 1))
    assert number == expected


def test_wide_intervals_get_a_hint():
    wide = RELEASED.read_text().replace('"wall": 0.5,', '"wall": 1.3,')
    Path("wide.json").write_text(wide)
    assert "try --turns" in bench("--load", "wide.json").stderr
    assert run(MM_BENCH, "--load", RELEASED).stderr == ""


@pytest.mark.parametrize(
    "words",
    [
        ["echo $((1 + 1)) | tr 2 x >>log"],
        ["echo x >>log", "-n", "2"],
        ["cat<x>>log", "-n", "2"],
        ["X=x", "sh", "-c", "echo $X >>log"],
        ["X=x sh -c 'echo $X >>log'"],
        ["X=x", "./a script"],
        ["X=x './a script'"],
        ["--ignore-failure", "echo x >>log; exit 3"],
        ["--prepare", "echo x >>log", "true"],
        ["--turns", "--prepare", "echo x >made-{n}", "cat made-{n} >>log && rm made-{n}"],
        ["--i", "x", "--r", "2", "cat >>log"],
    ],
)
def test_commands_as_people_type_them(words):
    Path("a script").write_text("#!/bin/sh\necho $X >>log\n")
    Path("a script").chmod(0o755)
    Path("x").write_text("x\n")
    bench(*words)
    assert Path("log").read_text() == "x\n" * 6


def test_a_plain_run_leaves_braces_alone():
    bench("--", "sh", "-c", "echo {n} >log")
    assert Path("log").read_text() == "{n}\n"


def test_piped_input_reaches_every_run_or_gets_a_hint():
    assert "--input" not in bench("--input", "-", "cat >>log", input="x\n").stderr
    assert Path("log").read_text() == "x\n" * 6
    assert "--input -" in bench("cat >>none", input="x\n").stderr
    assert Path("none").read_text() == ""
    assert "--input" not in bench("true").stderr


def test_a_static_program_in_a_pipeline_is_pointed_out(build):
    program = build("many_blocks.c", "-static")
    assert "statically linked" in bench(f"{program} 9", status=1).stderr
    assert "statically linked" in bench(f"true | {program} 9").stderr


def test_the_tool_knows_every_setting_of_the_library():
    pattern = r"MM_[A-Z_]+[A-Z]"
    in_library = re.findall(rf'{{"({pattern})"', (ROOT / "src/options/options.c").read_text())
    names = (ROOT / "scripts/mmtools/variables.py").read_text().partition(".split()")[0]
    assert sorted(re.findall(pattern, names)) == sorted(in_library)


def test_only_what_is_surely_a_wrong_setting_stops_it():
    bench("echo MM_FIT=worst 'a; MM_FIT=worst' | MM_FIT=$FIT cat", FIT="best")
    assert "did you mean MM_HUGE_PAGES?" in bench("true", MM_HUGEPAGES="off").stderr


def test_a_missing_program_in_a_pipeline_is_pointed_out():
    assert "warning: no-such-command: no such" in bench("no-such-command | cat").stderr
