"""The project's benchmark: mm-bench's measurements over fixed programs, patterns and calls."""

import argparse
import dataclasses
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Callable, Optional

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "scripts"))

from mmtools import cli  # noqa: E402
from mmtools.bench import allocators, chart, gate, results, rounds  # noqa: E402
from mmtools.bench.allocators import Allocator  # noqa: E402
from mmtools.bench.job import IDLE_SECONDS, Job  # noqa: E402
from mmtools.bench.results import Workload, ratio_of  # noqa: E402
from mmtools.bench.table import LEGEND, format_ratio, format_rows  # noqa: E402

import ceilings  # noqa: E402
import daemons  # noqa: E402
import tables  # noqa: E402
import whole_tools  # noqa: E402
import workloads  # noqa: E402

BACKGROUND = "libmm-background"


def allocator_from(text: str, known: dict[str, Allocator]) -> Allocator:
    """mm-bench would take NAME=FILE.so for a variable, and measure libmm with it."""
    named = re.fullmatch(r"(?!LD_)([\w.-]+)=(\S+\.so[.\d]*(?: .*)?)", text)
    if not named:
        return allocators.from_description(text, known)
    if named[1] in known:
        raise cli.ToolError(f"-a {text}: the name {named[1]} is taken")
    return dataclasses.replace(allocators.from_description(named[2], known), name=named[1])


class Suite:
    def __init__(self, arguments: argparse.Namespace, scratch: Path) -> None:
        self.build: Path = arguments.build.resolve()
        self.scratch = scratch
        self.rounds: int = arguments.rounds
        self.in_turns: bool = not arguments.no_turns
        self.match: str = arguments.match
        self.settle: float = arguments.settle
        known = allocators.installed()
        self.libmm = known["libmm"]
        self.peers: list[str] = list(dict.fromkeys(["glibc", *arguments.peers]))
        self.others = [allocator_from(text, known) for text in arguments.allocator]
        self.others += [allocators.named(name, known) for name in self.peers]
        self.plain_peers = [name for name in self.peers if not name.endswith("-huge")]
        self.measured: dict[str, Workload] = {}
        self.panels: dict[str, list[Workload]] = {}

    def measure(
        self, job: Job, chosen: Optional[list[Allocator]] = None, times: int = 0
    ) -> Workload:
        if job.name not in self.measured:
            # The clock runs on in the others' turns, for a timed call as for an allocator's purges.
            runs_alone = job.reports == "rss" or job.printed or job.name in daemons.SERVICES
            job = dataclasses.replace(job, in_turns=self.in_turns and not runs_alone)
            chosen = chosen or [self.libmm, *self.others]
            same_output = not job.printed
            self.measured[job.name] = rounds.compare(job, chosen, times or self.rounds, same_output)
            results.save(self.build / "bench.json", list(self.measured.values()), "glibc")
        return self.measured[job.name]

    def matching(self, names: list[str]) -> list[str]:
        if found := [name for name in names if re.search(self.match, name)]:
            return found
        raise cli.ToolError(f"nothing matches {self.match!r} in: {names}")

    def measure_all(
        self, jobs: list[Job], chosen: Optional[list[Allocator]] = None, times: int = 0
    ) -> list[Workload]:
        names = self.matching([job.name for job in jobs])
        return [self.measure(job, chosen, times) for job in jobs if job.name in names]

    def program_jobs(self) -> list[Job]:
        return workloads.programs(self.build, self.scratch)


def programs(suite: Suite) -> list[str]:
    measured = suite.panels["Programs"] = suite.measure_all(suite.program_jobs())
    return [tables.against_glibc(measured), tables.against_the_best(measured, "libmm", suite.peers)]


def background(suite: Suite) -> list[str]:
    """Nothing is pinned, so that the thread can release on the other core."""
    ours = Allocator(BACKGROUND, suite.libmm.library, {"MM_BACKGROUND": "on"})
    jobs = [
        dataclasses.replace(job, name=f"{job.name} unpinned", cpu=None)
        for job in suite.program_jobs()
    ]
    measured = suite.measure_all(jobs, [ours, *suite.others])
    return [tables.against_the_best(measured, BACKGROUND, suite.peers, with_cpu=True)]


def patterns(suite: Suite) -> list[str]:
    jobs = [workloads.pattern(suite.build, name) for name in workloads.PATTERNS.split()]
    measured = suite.panels["Allocation patterns"] = suite.measure_all(jobs)
    against_the_best = tables.against_the_best(measured, "libmm", suite.plain_peers)
    return [tables.against_glibc(measured), against_the_best]


def calls(suite: Suite) -> list[str]:
    measured = suite.measure_all(workloads.calls(suite.build))
    tables.draw_calls(suite.build / "calls.png", measured)
    return [tables.calls(measured, suite.peers)]


def private_heaps(suite: Suite) -> list[str]:
    """mm::heap_resource against the standard's pools, which take their memory from libmm."""

    def table(threads: int, pool: str) -> str:
        names = {"libmm": "any-fit", "first fit": "first-fit", f"{pool} pool": pool}
        chosen = [
            Allocator(title, suite.libmm.library, {"RESOURCE": name})
            for title, name in names.items()
        ]
        measured = suite.measure_all(workloads.private_heaps(suite.build, threads), chosen)
        return tables.calls(measured, [f"{pool} pool"])

    return [table(1, "unsynchronized"), table(2, "synchronized")]


def memory(suite: Suite) -> list[str]:
    return [tables.memory(suite.measure_all(workloads.situations(suite.build), times=2))]


def services(suite: Suite) -> list[str]:
    """One server at a time: another that idled beside it would take a share of its libraries."""
    measured = []
    for name in suite.matching(list(daemons.SERVICES)):
        with daemons.public_folder() as folder:
            job = dataclasses.replace(daemons.SERVICES[name](name, folder), settle=suite.settle)
            others = suite.others
            if name == "php-fpm":
                crutch = daemons.public_copy(suite.build / "tests/no_deep_binding.so", folder)
                others = [daemons.fit_for_php(each, crutch) for each in others]
            chosen = [daemons.readable(each, folder) for each in (suite.libmm, *others)]
            measured.append(suite.measure(job, chosen))
    return [tables.services(measured)]


def longest_calls(suite: Suite) -> list[str]:
    return [tables.longest_calls(suite.measure_all(workloads.longest_calls(suite.build)))]


def scaling(suite: Suite) -> list[str]:
    def pattern(name: str, scale: int = 1) -> Workload:
        return suite.measure(workloads.pattern(suite.build, name, scale))

    rows = [["ten times the live blocks", "RSS grows by", "against the fastest", "with a tenth"]]
    for name in ("small-1", "medium"):
        before, after = pattern(name), pattern(name, 10)
        growth = after.typical("libmm", "rss") / before.typical("libmm", "rss")
        ratios = [w.ratio("libmm", w.fastest(suite.peers), "wall") for w in (after, before)]
        rows.append([name, f"{growth:.1f}", *map(format_ratio, ratios)])
    # The two workloads ran at different times, so only ratios within each can be compared.
    one, two = pattern("small-1"), pattern("small-2")
    threads = [["from one thread to two", "libmm's gain against this peer's"]]
    for peer in suite.peers:
        pairs = zip(one.paired("libmm", peer, "wall"), two.paired("libmm", peer, "wall"))
        threads.append([peer, format_ratio(ratio_of([alone / both for alone, both in pairs]))])
    return [format_rows(rows), format_rows(threads)]


def locks(suite: Suite) -> list[str]:
    """One run of each shape, since the ceilings that matter differ by factors."""
    steady = ceilings.shapes(suite.build)
    chosen = {name: steady[name] for name in suite.matching(list(steady))}
    jemalloc = next((each for each in suite.others if each.name == "jemalloc"), None)
    return [ceilings.table(suite.build, chosen, jemalloc), ceilings.LEGEND]


def start_up(suite: Suite) -> list[str]:
    chosen = [suite.libmm, *(each for each in suite.others if not each.name.endswith("-huge"))]
    rows = [["", "allocator", "time against glibc", "added time", "added RSS"]]
    for words, factor in ((["ls", "/"], 40), (["man", "-w", "ls"], 10)):
        job = workloads.job(" ".join(words), *words, ignores_failure=True)
        workload = suite.measure(job, chosen, factor * suite.rounds)
        for name in (each.name for each in chosen if each.name != "glibc"):
            time, rss = (
                workload.typical(name, m) - workload.typical("glibc", m) for m in ("wall", "rss")
            )
            ratio = format_ratio(workload.ratio(name, "glibc", "wall"))
            rows.append([job.name, name, ratio, f"{time * 1e3:.2f} ms", f"{rss / 1024:.0f} KiB"])
    return [format_rows(rows)]


def holes(suite: Suite) -> list[str]:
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
    return [format_rows(rows)]


def profiling(suite: Suite) -> list[str]:
    def on_libmm(name: str, value: str) -> Allocator:
        return Allocator(name, suite.libmm.library, {name.partition("=")[0]: value})

    watched = [on_libmm("MM_RECORD", f"{suite.scratch}/r"), on_libmm("MM_CHECK=sample", "sample")]
    jobs = [dataclasses.replace(job, name=f"{job.name} watched") for job in suite.program_jobs()]
    measured = suite.measure_all(jobs, [suite.libmm, *watched], 2 * suite.rounds)  # a few percent
    names = [each.name for each in watched]
    return [tables.costs("time against plain libmm", measured, names, "libmm")]


def tools(suite: Suite) -> list[str]:
    jobs = [job for job in suite.program_jobs() if re.search(suite.match, job.name)]
    return [whole_tools.costs(jobs, suite.scratch), whole_tools.leak_scan(suite.build)]


def false_alarms(suite: Suite) -> list[str]:
    """mm-bench's own gate, on one command against itself."""
    job = workloads.job("first", "perl", "-e", "my %h; $h{$_} = 'x' x 50 for 1 .. 100000")
    rows = [["alarms at a ratio of 1; 2.5% may be", "comparisons", *results.ALWAYS_MEASURED]]
    for method, in_turns in ("one after another", False), ("in turns", True):
        one = dataclasses.replace(job, in_turns=in_turns, cpu=None)
        pair = [one, dataclasses.replace(one, name="second")]
        trials = [
            rounds.compare_jobs(pair, [suite.libmm], 7, False) for _ in range(25 * suite.rounds)
        ]
        limits = (gate.Limit(metric, 1) for metric in results.ALWAYS_MEASURED)
        counts = (sum(each.has_failed for each in gate.judge(trials, [limit])) for limit in limits)
        rows.append([method, str(len(trials)), *map(str, counts)])
    return [format_rows(rows)]


PARTS: dict[str, Callable[[Suite], list[str]]] = {
    part.__name__.replace("_", "-"): part
    for part in (programs, background, patterns, calls, private_heaps)
    + (memory, services, longest_calls, scaling, locks, start_up, holes, profiling, tools)
    + (false_alarms,)
}


def main() -> None:
    parser = argparse.ArgumentParser("make bench BENCH='...'", description=__doc__)
    add = parser.add_argument
    add("--build", type=Path, required=True, help=argparse.SUPPRESS)
    add("--rounds", type=int, default=4, choices=range(2, 101), metavar="N")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--match", default="", metavar="REGEX", help="only the workloads with such a name")
    add("--peers", nargs="+", choices=allocators.PEERS, default=allocators.PEERS)
    add("-a", "--allocator", action="append", default=[], help="as for mm-bench, or NAME=FILE.so")
    add("--settle", type=cli.seconds, default=IDLE_SECONDS, help="seconds that a service idles")
    add("--no-turns", action="store_true", help="run one after another")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="mm-suite-") as scratch:
        suite = Suite(arguments, Path(scratch))
        sections = []
        for name in (name for name in PARTS if name in arguments.parts):
            sections += [f"## {name}", *PARTS[name](suite)]
            report = "\n\n".join([*sections, LEGEND])
            cli.write_whole(suite.build / "bench.md", f"{report}\n".encode())
    if suite.panels:
        chart.save(suite.build / "bench.png", suite.panels, "glibc")
    print(f"{report}\n\n{results.describe_machine()}\nSaved as {arguments.build}/bench.*")


if __name__ == "__main__":
    cli.run("bench", main)
