"""The project's benchmark: mm-bench's measurements over fixed programs and patterns."""

import argparse
import dataclasses
import os
import socket
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "scripts"))

from mmtools import allocators, chart, cli, results, rounds  # noqa: E402
from mmtools.measure import Job  # noqa: E402
from mmtools.results import Workload, ratio_of  # noqa: E402
from mmtools.table import LEGEND, format_ratio, format_rows  # noqa: E402

PROGRAMS = ROOT / "tests/bench/programs"
PATTERNS = "small-1 small-2 inherit producer-consumer medium large vectors phases many-threads"
PARTS = ("programs", "patterns", "scaling", "start-up", "holes", "profiling")
PEERS = list(allocators.PEERS)
PROFILED = "libmm, profiling"

# The others stay on one CPU: on a virtual machine, two CPUs can differ in speed by half.
THREADED = ("redis", "small-2", "inherit", "producer-consumer", "many-threads")


def free_port() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def program_jobs() -> list[Job]:
    python = {"PYTHONMALLOC": "malloc", "PYTHONHASHSEED": "0"}
    compile_templates = ["-std=c++17", "-O1", "-S", "-o", "-", str(PROGRAMS / "templates.cpp")]
    return [
        Job("python", [sys.executable, "-B", str(PROGRAMS / "objects.py")], python),
        Job("sqlite3", ["sqlite3", ":memory:"], input=PROGRAMS / "orders.sql"),
        Job("perl", ["perl", str(PROGRAMS / "words.pl")], {"PERL_HASH_SEED": "1"}),
        Job("g++", ["g++", *compile_templates]),
        Job("redis", ["sh", str(PROGRAMS / "redis.sh"), free_port()]),
    ]


class Suite:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.build: Path = arguments.build.resolve()
        self.rounds: int = arguments.rounds
        self.known = allocators.installed()
        self.measured: dict[str, Workload] = {}

    def measure(self, job: Job, names: list[str], factor: int = 1) -> Workload:
        if job.name not in self.measured:
            if job.name.split()[0] not in THREADED:
                job = dataclasses.replace(job, cpu=max(os.sched_getaffinity(0)))
            chosen = [allocators.named(name, self.known) for name in names]
            self.measured[job.name] = rounds.compare(job, chosen, self.rounds * factor, True)
            results.save(self.build / "bench.json", list(self.measured.values()), "glibc")
        return self.measured[job.name]

    def pattern(self, name: str, scale: int = 1) -> Workload:
        label = name if scale == 1 else f"{name} x{scale}"
        job = Job(label, [str(self.build / "tests/patterns"), name, str(scale)])
        return self.measure(job, ["libmm", *PEERS])


def absolute_table(workloads: list[Workload]) -> str:
    def cell(group: list[Workload], name: str) -> str:
        time, rss = (chart.overall(group, name, "glibc", what).value for what in ("wall", "rss"))
        return f"{time:.2f} / {rss:.2f}"

    names = ["libmm", *PEERS[1:]]
    rows = [["time / RSS", "glibc", *names]]
    for workload in workloads:
        seconds, rss = (workload.typical("glibc", what) for what in ("wall", "rss"))
        row = [workload.name, f"{seconds:.2f} s / {rss / 2**20:.0f} MiB"]
        rows.append(row + [cell([workload], name) for name in names])
    rows.append(["geometric mean", "1 / 1", *(cell(workloads, name) for name in names)])
    return format_rows(rows)


def rival_table(workloads: list[Workload]) -> str:
    rows = [["libmm on", "fastest peer", "time against it", "RSS against glibc"]]
    paired = []
    for workload in workloads:
        peer = workload.fastest(PEERS)
        paired.append(workload.paired("libmm", peer, "wall"))
        rss = workload.ratio("libmm", "glibc", "rss")
        rows.append([workload.name, peer, format_ratio(ratio_of(paired[-1])), format_ratio(rss)])
    rss_cell = format_ratio(chart.overall(workloads, "libmm", "glibc", "rss"))
    each_best = ratio_of([statistics.geometric_mean(one_round) for one_round in zip(*paired)])
    best = min(PEERS, key=lambda peer: chart.overall(workloads, peer, "glibc", "wall").value)
    overall = chart.overall(workloads, "libmm", best, "wall")
    rows.append(["geometric mean", "each workload's", format_ratio(each_best), rss_cell])
    rows.append(["geometric mean", f"overall: {best}", format_ratio(overall), rss_cell])
    return format_rows(rows)


def profiling_table(suite: Suite) -> str:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"MM_PROFILE": f"{folder}/profile"}
        library = suite.known["libmm"].library
        suite.known[PROFILED] = allocators.Allocator(PROFILED, library, settings)
        jobs = [dataclasses.replace(job, name=f"{job.name} profiled") for job in program_jobs()]
        workloads = [suite.measure(job, ["libmm", PROFILED]) for job in jobs]
    groups = [(workload.name, [workload]) for workload in workloads] + [
        ("geometric mean", workloads)
    ]
    rows = [["with MM_PROFILE", "time against libmm without it"]]
    for name, group in groups:
        rows.append([name, format_ratio(chart.overall(group, PROFILED, "libmm", "wall"))])
    return format_rows(rows)


def scaling_tables(suite: Suite) -> str:
    rows = [
        ["ten times the live blocks", "RSS grows by", "time against the fastest peer", "before"]
    ]
    for name in ("small-1", "medium"):
        before, after = suite.pattern(name), suite.pattern(name, 10)
        growth = after.typical("libmm", "rss") / before.typical("libmm", "rss")
        ratios = [format_ratio(w.ratio("libmm", w.fastest(PEERS), "wall")) for w in (after, before)]
        rows.append([name, f"{growth:.1f}", *ratios])
    one, two = suite.pattern("small-1"), suite.pattern("small-2")
    names = ["libmm", *PEERS]
    speedups = [
        f"{2 * one.typical(name, 'wall') / two.typical(name, 'wall'):.2f}" for name in names
    ]
    threads = [["", *names], ["throughput on two threads against one", *speedups]]
    return f"{format_rows(rows)}\n\n{format_rows(threads)}"


def start_up_table(suite: Suite) -> str:
    names = ["libmm", "glibc", "mimalloc"]
    workload = suite.measure(Job("ls", ["ls", "/"]), names, factor=60)
    rows = [["`ls /`", "time against glibc", "added time", "added RSS"]]
    for name in ("libmm", "mimalloc"):
        time, rss = (
            workload.typical(name, m) - workload.typical("glibc", m) for m in ("wall", "rss")
        )
        ratio = format_ratio(workload.ratio(name, "glibc", "wall"))
        rows.append([name, ratio, f"{time * 1e3:.2f} ms", f"{rss / 1024:.0f} KiB"])
    return format_rows(rows)


def holes_table(suite: Suite) -> str:
    def nanoseconds(rule: str, count: int) -> list[float]:
        output = subprocess.check_output([suite.build / "tests/holes", rule, str(count)])
        return [float(word) for word in output.split()]

    rows = [["malloc and free", "20,000 holes", "200,000 holes", "ratio"]]
    for rule in ("first", "best"):
        runs = [
            (nanoseconds(rule, 20_000), nanoseconds(rule, 200_000)) for _ in range(suite.rounds)
        ]
        for index, case in enumerate(("one hole fits", "many holes fit")):
            few, many = ([run[side][index] for run in runs] for side in (0, 1))
            ratio = ratio_of([after / before for before, after in zip(few, many)])
            times = [f"{statistics.geometric_mean(values):.0f} ns" for values in (few, many)]
            rows.append([f"{rule} fit, {case}", *times, format_ratio(ratio)])
    return format_rows(rows)


def run_parts(suite: Suite, parts: list[str]) -> list[str]:
    tables = []
    panels = {}
    if "programs" in parts:
        programs = [suite.measure(job, ["libmm", *PEERS]) for job in program_jobs()]
        panels["Five programs"] = programs
        tables += [absolute_table(programs), rival_table(programs)]
    if "patterns" in parts:
        patterns = panels["Nine allocation patterns"] = [suite.pattern(n) for n in PATTERNS.split()]
        tables += [absolute_table(patterns), rival_table(patterns)]
    others = {
        "scaling": scaling_tables,
        "start-up": start_up_table,
        "holes": holes_table,
        "profiling": profiling_table,
    }
    tables += [make_table(suite) for part, make_table in others.items() if part in parts]
    if panels:
        chart.save(suite.build / "bench.png", panels, "glibc")
    return tables


def main() -> None:
    parser = argparse.ArgumentParser("make bench BENCH='...'", description=__doc__)
    parser.add_argument("--build", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--rounds", type=int, default=5, choices=range(2, 101), metavar="N")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    suite = Suite(arguments)
    report = "\n\n".join([*run_parts(suite, arguments.parts), LEGEND])
    cli.write_whole(suite.build / "bench.md", f"{report}\n".encode())
    print(f"{report}\n\n{results.describe_machine()}\nSaved as {arguments.build}/bench.*")


if __name__ == "__main__":
    cli.run("bench", main)
