"""mm-check and mm-profile beside memcheck and heaptrack, from the command to the finished report.

They differ by factors, so one run each is enough."""

import os
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mmtools import location
from mmtools.cli import ToolError
from mmtools.bench.job import Job
from mmtools.bench.table import format_rows

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
MEMCHECK = ["valgrind", "-q", "--trace-children=yes", "--leak-check=full"]
FOUND_SOMETHING = 23


def prefixes(folder: Path) -> dict[str, list[str]]:
    return {
        "plain": [],
        "memcheck": MEMCHECK,
        "mm-check": [f"{SCRIPTS}/mm-check", "--"],
        "heaptrack": ["heaptrack", "-o", f"{folder}/heaptrack"],
        "mm-profile": [f"{SCRIPTS}/mm-profile", "-o", f"{folder}/page.html", "--"],
    }


def seconds_under(prefix: list[str], job: Job, number: int) -> float:
    if job.prepare:
        subprocess.run(job.prepare.numbered(number).words, check=True)
    command = job.command.numbered(number)
    with open(job.input or os.devnull, "rb") as source:
        start = time.monotonic()
        result = subprocess.run(
            [*prefix, *command.words],
            env=os.environ | command.settings,
            stdin=source,
            capture_output=True,
        )
    if result.returncode not in (0, FOUND_SOMETHING):
        raise ToolError(f"{job.name} failed under {prefix}: {result.stderr[-500:]!r}")
    return time.monotonic() - start


def costs(jobs: list[Job], scratch: Path) -> str:
    """A server's time is its load's, and the run without huge pages is the same program again."""
    jobs = [job for job in jobs if not job.server and "no huge pages" not in job.name]

    def measure(number: int, job: Job) -> dict[str, float]:
        folder = scratch / f"tools-{number}"
        folder.mkdir()
        return {name: seconds_under(words, job, number) for name, words in prefixes(folder).items()}

    with ThreadPoolExecutor(min(len(os.sched_getaffinity(0)), 2)) as pool:
        times = list(pool.map(measure, range(len(jobs)), jobs))
    names = list(times[0])
    times.append({name: statistics.geometric_mean(each[name] for each in times) for name in names})
    rows = [["seconds", *names, "mm-check against memcheck"]]
    for label, each in zip([*(job.name for job in jobs), "geometric mean"], times):
        ratio = each["mm-check"] / each["memcheck"]
        rows.append([label, *(f"{each[name]:.1f}" for name in names), f"{ratio:.2f}"])
    return format_rows(rows)


def leak_scan(build: Path) -> str:
    def seconds(count: int) -> float:
        settings = {"LD_PRELOAD": str(location.library()), "MM_LEAKS": "lost"}
        command = [f"{build}/tests/live_blocks", str(count)]
        result = subprocess.run(command, env=settings, capture_output=True, check=True)
        return time.monotonic() - float(result.stdout)

    counts = (30_000, 300_000, 3_000_000)
    times = [statistics.median(seconds(count) for _ in range(3)) for count in counts]
    rows = [["live blocks, in a random tree", "from the end of main", "against a tenth as many"]]
    for index, count in enumerate(counts):
        growth = f"{times[index] / times[index - 1]:.1f}" if index else ""
        rows.append([f"{count:,}", f"{times[index] * 1e3:.0f} ms", growth])
    return format_rows(rows)
