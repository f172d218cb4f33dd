"""The memory of a server's processes, as mm-bench measures, saves and judges it."""

import json
import os
import re
import shutil
import statistics
import sys
from pathlib import Path

import pytest

from harness import LIBRARY, MM_BENCH, ROOT, bench, run

sys.path.insert(0, str(ROOT / "scripts"))
from mmtools.bench import allocators, pss, rounds  # noqa: E402
from mmtools.bench.job import Job, from_text  # noqa: E402
from mmtools.cli import ToolError  # noqa: E402

FAILED = 3
MIB = 1 << 20
VERSION_2, VERSION_3 = (ROOT / f"tests/formats/bench-{number}.json" for number in (2, 3))
SLEEPER = ("--server", "sleep 60", "--ready", "true")


def saved_runs():
    samples = json.loads(Path("out.json").read_text())["workloads"][0]["samples"]
    return [each for runs in samples.values() for each in runs]


@pytest.mark.skipif(
    "Pss_Dirty" not in Path("/proc/self/smaps_rollup").read_text(), reason="needs Linux 6.0"
)
@pytest.mark.parametrize("method", [[], ["--turns"]])
def test_shared_pages_count_once_and_lazy_ones_apart(build, method):
    server = ("--server", f"{build('shares_pages.c')} up-{{n}}", "--ready", "test -e up-{n}")
    load = "perl -e '1 while (times)[0] < 0.2' && rm up-{n}"
    result = bench(*method, *server, "--settle=0.3", "--json=out.json", load)
    # Pages that change hands during a reading can count twice in that round's peak.
    names = ("peak_pss", "peak_lazy", "idle_pss", "idle_lazy")
    figures = [statistics.median(each[name] for each in saved_runs()) / MIB for name in names]
    assert figures == pytest.approx([42, 19, 22, 19], abs=4)
    assert "RSS" not in result.stdout and "Idle is 0.3 s after the load" in result.stdout
    assert run(MM_BENCH, "--load", "out.json").stdout == result.stdout


def test_the_idle_time_can_be_skipped():
    result = bench(*SLEEPER, "--settle=0", "--json=out.json", "--fail-above=rss=99", "true")
    assert "passed: peak PSS" in result.stderr and "idle" not in result.stdout.lower()
    assert all(each["idle_pss"] is None for each in saved_runs())
    limit = "--fail-above=idle-pss=1"
    assert "is not measured" in bench(*SLEEPER, "--settle=0", limit, "true", status=1).stderr


def test_a_server_that_is_slow_to_be_launched_is_waited_for():
    Path("bin").mkdir()
    Path("bin/time").write_text(
        "#!/bin/bash\n"
        '[[ $4 = *subject.time ]] && delay=(sh -c \'sleep 0.5; exec "$@"\' sh)\n'
        f'exec {shutil.which("time")} "${{@:1:4}}" "${{delay[@]}}" "${{@:5}}"\n'
    )
    Path("bin/time").chmod(0o755)
    path = f"{Path('bin').resolve()}:{os.environ['PATH']}"
    assert "libmm" in bench(*SLEEPER, "--settle=0", "true", PATH=path).stdout


def test_results_of_version_3_open():
    table = run(MM_BENCH, "--load", VERSION_3, "--chart", "out.svg").stdout
    row = next(line for line in table.splitlines() if line.startswith("| libmm"))
    assert re.search(r"200.0 MiB: 2.00 .*\| 8.0 MiB .*\| 20.0 MiB: 0.50 .*\| 30.0 MiB \|$", row)
    assert "Leanest: glibc (100.0 MiB" in table
    labels = re.findall(r">([\w ]+), relative to", Path("out.svg").read_text())
    assert labels == ["peak PSS", "wall time", "idle PSS", "CPU time"]


@pytest.mark.parametrize(
    "metric, status, words",
    [
        ("peak-pss", FAILED, "FAILED: peak PSS"),
        ("rss", FAILED, "FAILED: peak PSS"),
        ("mean-rss", FAILED, "FAILED: mean PSS"),
        ("idle-pss", 0, "passed: idle PSS"),
        ("settled-rss", 0, "passed: idle PSS"),
        ("idle-lazy", 1, "idle-lazy has no ratio"),
    ],
)
def test_limits_on_rss_hold_the_pss(metric, status, words):
    result = run(MM_BENCH, "--load", VERSION_3, f"--fail-above={metric}=1.1", status=status)
    assert words in result.stderr


def test_a_server_in_results_of_version_2_keeps_its_rss():
    text = VERSION_2.read_text().replace('"settled_rss": null', '"settled_rss": 1024')
    Path("old.json").write_text(text)
    result = run(MM_BENCH, "--load", "old.json", "--fail-above=settled-rss=1.1")
    assert "passed: RSS after the load" in result.stderr and "PSS" not in result.stdout


@pytest.mark.parametrize(
    "patch, cause",
    [
        (
            "import os.path\nexists = os.path.exists\n"
            "os.path.exists = lambda path: 'smaps' not in str(path) and exists(path)\n",
            "smaps_rollup, which is missing here",
        ),
        (
            "import sys\ndef refuse(event, details):\n"
            "    if event == 'open' and 'smaps' in str(details[0]):\n"
            "        raise PermissionError\nsys.addaudithook(refuse)\n",
            "is unknown. For a process of another user",
        ),
    ],
    ids=["missing", "refused"],
)
def test_memory_that_cannot_be_read_stops_it(patch, cause):
    Path("sitecustomize.py").write_text(patch)
    assert cause in bench(*SLEEPER, "true", status=1, PYTHONPATH=Path.cwd()).stderr


def test_a_process_that_is_gone_counts_as_nothing():
    assert pss.of_processes([1 << 30]) == pss.of_processes([]) == (0, 0)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can change its user")
def test_a_library_that_the_servers_user_cannot_read_stops_it():
    Path(shutil.copy(LIBRARY, "private.so")).chmod(0o600)
    server = "setpriv --reuid=nobody sh -c 'exec sleep 60'"
    arguments = ("--only=glibc", "-a", "./private.so", "--server", server, "--ready", "sleep 0.3")
    result = run(MM_BENCH, *arguments, "--settle=0", "true", status=1)
    assert "can that user read" in result.stderr


def test_clients_can_stay_while_the_server_is_idle():
    server = "rm -f pipe; mkfifo pipe; exec cat pipe"  # ends with its client
    commands = {"server": from_text(server), "ready": from_text("test -p pipe")}
    load = from_text("exec 3>pipe; rm pipe; sleep 60 &")
    glibc = [allocators.installed()["glibc"]]
    for keeps in True, False:
        job = Job("", load, settle=0.2, keeps_clients=keeps, **commands)
        workload = rounds.compare(job, glibc, 2, False)
        assert ("idle_pss" in workload.metrics) == keeps == (not workload.warnings)


def test_the_suite_takes_a_name_for_a_library(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests/bench")
    from suite import allocator_from

    known = allocators.installed()
    named = allocator_from(f"old={LIBRARY} MM_FIT=best", known)
    assert named == allocators.Allocator("old", str(LIBRARY), {"MM_FIT": "best"})
    assert allocator_from("MM_FIT=best", known).name == "libmm MM_FIT=best"
    for wrong in "old=./missing.so", f"glibc={LIBRARY}":
        with pytest.raises(ToolError):
            allocator_from(wrong, known)
