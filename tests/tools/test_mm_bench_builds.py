"""mm-bench as a guard against regressions: several commands, limits, and its reports."""

import json
import random
import re
import sys
from pathlib import Path

import pytest

from harness import MM_BENCH, ROOT, assert_one_line_error, bench, run

sys.path.insert(0, str(ROOT / "scripts"))
from mmtools.bench import gate, metrics  # noqa: E402
from mmtools.bench.results import Sample, Workload  # noqa: E402

FAILED = 3
VERSION_1, VERSION_2 = (ROOT / f"tests/formats/bench-{number}.json" for number in (1, 2))


@pytest.fixture
def holding(build):
    """A shell command that holds so many MiB."""
    return lambda megabytes: f"echo buffer {megabytes} | {build('service.c')}"


def saved(name="out.json"):
    return json.loads(Path(name).read_text())["workloads"][0]


def load(*arguments, status=0):
    return run(MM_BENCH, "--load", *arguments, status=status)


@pytest.mark.parametrize("method", [[], ["--turns"]])
def test_each_command_is_compared_with_the_first_on_the_same_allocator(holding, method):
    commands = ["-c", holding(20), "--name", "old", "-c", holding(62), "--name", "new"]
    result = bench(*method, *commands, "--json", "out.json", "--fail-above", "rss=1.5", status=None)
    assert saved()["references"]["new on libmm"] == "old on libmm"
    ratios = {row: each["rss"]["value"] for row, each in saved()["ratios"].items()}
    assert ratios == pytest.approx({"new on glibc": 3, "new on libmm": 3}, rel=0.1)
    assert result.returncode == FAILED and "FAILED: RSS of new on libmm" in result.stderr
    fastest, leanest = result.stdout.splitlines()[-2:]
    assert fastest.startswith("Fastest: ") and leanest.startswith("Leanest: old on ")
    assert load("out.json").stdout == result.stdout


def test_one_allocator_is_enough_and_a_command_may_repeat():
    command = "echo {n} >>log"
    run(MM_BENCH, "--turns", "-n2", "--only=libmm", "-c", command, "-c", command)
    assert sorted(Path("log").read_text().split()) == ["1"] * 3 + ["2"] * 3


@pytest.mark.parametrize(
    "limit, status, word",
    [
        ("rss=1.9", FAILED, "FAILED: RSS of libmm is 2.000"),
        ("Time = 0.7", 0, "passed"),
        ("time=0.5", 0, "too wide to decide"),
        ("cpu=0.7", FAILED, "FAILED"),
        ("faults=1", 0, "passed"),
    ],
)
def test_with_one_command_libmm_is_held_against_the_baseline(limit, status, word):
    assert word in load(VERSION_1, "--fail-above", limit, status=status).stderr


@pytest.mark.parametrize("in_turns, rounds", [(False, 7), (True, 7), (True, 30)])
def test_false_alarms_are_as_rare_as_the_interval_promises(in_turns, rounds):
    noise = random.Random(1)

    def alarms(slowdown):
        def runs(factor):
            return [Sample(factor * noise.lognormvariate(0, 0.05), 1, 1, 1) for _ in range(rounds)]

        trials = (
            Workload("", [], {"a": runs(1), "libmm": runs(slowdown)}, in_turns, baseline="a")
            for _ in range(2000)
        )
        return sum(gate.judge([each], [gate.Limit("wall", 1)])[0].has_failed for each in trials)

    assert 25 < alarms(1) < 70  # 2.5% are 50
    assert alarms(1.3) == 2000


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["--fail-above", "speed=1.1"], "speed is not measured; there are: time, cpu"),
        (["--fail-above", "settled-rss=1.1"], "settled-rss is not measured"),
        (["--fail-above", "time=5%"], "such as time=1.05"),
        (["--fail-above", "time=1.1", "--baseline", "libmm"], "another baseline"),
        (["--metric", "rate"], "NAME=REGEX"),
        (["--metric", "rate=("], "regular expression"),
        (["--metric", "time=(.*)"], "another name"),
        (["--higher-is-better", "rate"], "no --metric"),
        (["--markdown", "notes"], "another kind"),
        (["--html", "notes"], "another kind"),
    ],
)
def test_a_mistake_stops_it_before_any_run(arguments, cause):
    Path("notes").write_text("mine")
    assert_one_line_error(bench(*arguments, "touch", "ran", status=1), cause)
    assert not Path("ran").exists()


def test_a_figure_from_the_output_is_compared_like_the_others():
    def printing(rate, latency):
        return f"echo 'rate: 1/s'; echo 'rate: {rate}/s'; echo 'p99 {latency}' >&2"

    commands = ["-c", printing("2,000.0", "900us"), "-c", printing("1000", "1.8ms")]
    figures = ["--metric", r"rate=rate: (.*)/s", "--metric", r"p99=p99 (\S+)"]
    gates = ["--higher-is-better", "rate", "--fail-above", "rate=1.9", "--fail-above", "p99=2.1"]
    result = bench(*commands, *figures, *gates, status=FAILED)
    assert "rate (higher is better)" in result.stdout
    assert re.search(r"1,000: 0.50 \(0.50-0.50\) +\| 0.0018: 2.00", result.stdout)
    assert re.findall(r"(FAILED|passed): (\w+) of", result.stderr)[:2] == [
        ("FAILED", "rate"),
        ("passed", "p99"),
    ]
    assert "matches nothing" in bench(*figures, "true", status=1).stderr
    assert "parentheses" in bench("--metric", r"rate=rate \d", "echo rate 1", status=1).stderr
    assert "own clock" in bench("--turns", "--metric", r"rate=\d", "echo 1").stderr


@pytest.mark.parametrize(
    "text, value",
    [("1,5", 1.5), ("0,125", 0.125), ("1,234,567", 1234567), ("2.5k", 2500), ("1e3", 1000)],
)
def test_numbers_as_programs_print_them(text, value):
    assert metrics.value_in(metrics.printed_from("n=.+"), [text]) == value


@pytest.mark.parametrize(
    "pattern, text, outcome",
    [
        (r"([\d.]+) requests", "1,900 requests", "only '900' of '1,900'"),
        (r"p99 (\d+)", "p99 12.5 ms", "only '12' of '12.5'"),
        (r"(x)?1", "1", "no number"),
        (r"^\w+,(\d+),", "get,12,345", 12),
        (r"rate (\d+)", "rate 7, and 3.", 7),
    ],
)
def test_a_part_of_a_number_is_taken_only_on_purpose(pattern, text, outcome):
    metric = metrics.printed_from(f"n={pattern}")
    if isinstance(outcome, int):
        assert metrics.value_in(metric, [text]) == outcome
    else:
        with pytest.raises(ValueError, match=outcome):
            metrics.value_in(metric, [text])


def test_a_figure_of_zero_has_no_ratio():
    result = bench("-c", "echo 0", "-c", "echo 50", "--metric", r"errors=\d+")
    assert re.findall(r"\| (\d+) +\|$", result.stdout, re.M) == ["0", "50"] * 2


def test_trouble_with_one_limit_or_file_loses_no_other():
    limits = ("--fail-above", "mean-rss=1.1", "--fail-above")
    result = load(VERSION_1, *limits, "rss=1.9", "--markdown", "/dev/full", status=FAILED)
    assert "/dev/full was not written: No space" in result.stderr
    load(VERSION_1, *limits, "rss=9", "--markdown", "out.md", status=1)
    assert re.search("NOT CHECKED: mean-rss .*passed: RSS", Path("out.md").read_text(), re.S)
    result = bench("--json", "/dev/full", "--markdown", "out.md", "true", status=1)
    assert "Fastest" in result.stdout and "### true" in Path("out.md").read_text()


def test_load_names_the_options_that_it_cannot_follow():
    assert "ignores --only" in load(VERSION_1, "--only", "glibc").stderr
    assert "no --baseline" in load(VERSION_2, "--baseline", "libmm", status=1).stderr


def test_warnings_stay_with_the_results():
    bench("--json", "out.json", "sleep 60 & sleep 0.1")
    load("out.json", "--markdown", "out.md", "--html", "out.html")
    assert all("unfinished run" in Path(name).read_text() for name in ("out.md", "out.html"))
    server = ("--server", "sleep 0.2", "--ready", "true", "--settle", "0.4")
    assert "the server ended by itself" in bench(*server, "true").stdout


def test_memory_over_time_shows_what_is_given_back(build):
    lines = "burst 50\nburst 0\nsleep 500\n"
    Path("lines").write_text(lines)
    allocators = ("-n2", "--only=libmm", "-a", "MM_RETAIN=1G", "--json=out.json")
    run(MM_BENCH, *allocators, "--input=lines", build("service.c"))
    ratios = saved()["ratios"]["libmm MM_RETAIN=1G"]
    assert ratios["rss"]["value"] < 1.1 and ratios["mean_rss"]["value"] > 1.6

    server = f"rm -f up{{n}}; (cat lines; sleep 60) | {build('service.c')} >up{{n}}"
    for method in [], ["--turns"]:
        ready = ("--server", server, "--ready", "sed -n 2p up{n} | grep -q .", "--settle=0.2")
        result = run(MM_BENCH, *method, *allocators, *ready, "rm up{n}")
        assert saved()["ratios"]["libmm MM_RETAIN=1G"]["idle_pss"]["value"] > 2
        assert "idle PSS" in result.stdout


def test_markdown_and_html_have_the_table_and_keep_names_as_text():
    name = "<img src=x> | *a* $b$"
    Path("named.json").write_text(VERSION_2.read_text().replace("new", name))
    outputs = ("--markdown", "out.md", "--html", "out.html", "--fail-above", "time=1.1")
    for _ in range(2):
        load("named.json", *outputs, status=FAILED)
    markdown, html = Path("out.md").read_text(), Path("out.html").read_text()
    rows = [line for line in markdown.splitlines() if line.startswith("|")]
    assert len(rows) == 4 and len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1
    assert "**FAILED" in markdown and "<img" not in markdown + html
    assert "<td>&lt;img src=x&gt; | *a* $b$ on libmm" in html and 'class="failed"' in html
    assert "<svg" in html and "Bars are 95% confidence intervals" in html


def test_a_shared_summary_is_added_to():
    Path("summary").write_text("earlier\n")
    run(MM_BENCH, "--load", VERSION_2, "--markdown", "summary", GITHUB_STEP_SUMMARY="./summary")
    assert re.match(r"earlier\n.*Fastest: old", Path("summary").read_text(), re.S)


def test_load_keeps_each_files_baseline_and_shows_every_file():
    Path("other.json").write_text(VERSION_1.read_text().replace('"glibc",', '"libmm",'))
    headings = re.findall(r"ratios to (.*)", load("other.json", "--load", VERSION_1).stdout)
    assert headings == ["libmm", "glibc"]
    assert "ratios to glibc" in load("other.json", "--baseline", "glibc").stdout


def test_work_in_the_background_gets_one_warning():
    assert re.findall(
        r"leaves (\w+) running .*: add `wait`", bench("sleep 60 & sleep 0.1").stderr
    ) == ["sleep"]
    assert "background" not in bench("sleep 0.01 & wait; echo '&>'").stderr
    if "bash" not in str(Path("/bin/sh").resolve()):
        assert "`&>` is bash's syntax" in bench("true &>/dev/null").stderr
