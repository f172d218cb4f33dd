"""Compare allocators on a command: time, memory and page faults, in interleaved rounds."""

import argparse
import os
import shlex
from pathlib import Path

from . import allocators, chart, results, rounds, table
from .cli import ToolError, check_writable, new_parser, require_module
from .measure import Job

EXAMPLES = """examples:
  mm-bench -- ./my-program input.txt
  mm-bench --only glibc,libmm -a MM_FIT=best -a ./libother.so --same-output -- ./my-program
  mm-bench --json out.json --chart out.png -- sh -c 'sort big.txt | uniq -c'
"""


def parse_arguments() -> argparse.Namespace:
    usage = "%(prog)s [options] -- COMMAND [ARGUMENT ...]"
    parser = new_parser("mm-bench", usage=usage, description=__doc__, epilog=EXAMPLES)
    add = parser.add_argument
    add("-n", "--rounds", type=int, default=7, metavar="N", help="at least 2 (default: 7)")
    add(
        "-a",
        "--allocator",
        action="append",
        default=[],
        metavar="'[LIBRARY] [VAR=value ...]'",
        help="also measure this .so file or installed allocator, with these settings;"
        " settings alone apply to libmm",
    )
    add(
        "--only",
        metavar="NAMES",
        help="of the installed allocators, only these: libmm, " + ", ".join(allocators.PEERS),
    )
    add("--baseline", metavar="NAME", help="what the ratios compare with (default: glibc)")
    add("--same-output", action="store_true", help="stop unless every run prints the same")
    add("--input", type=Path, metavar="FILE", help="the command's standard input (default: none)")
    add("--timeout", type=float, metavar="SECONDS", help="stop if one run takes longer")
    add("--cpu", type=int, metavar="N", help="run on this CPU alone, which can cut the noise")
    add("--json", type=Path, metavar="FILE", help="save every measurement")
    add("--chart", type=Path, metavar="FILE", help="draw time against memory: .png, .svg or .pdf")
    add("--load", type=Path, metavar="FILE", help="show saved results instead of running a command")
    add("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.command[:1] == ["--"]:
        del arguments.command[0]
    if bool(arguments.command) == bool(arguments.load):
        parser.error("give either a command or --load")
    if arguments.load and arguments.json:
        parser.error("--json saves new measurements, so it cannot go with --load")
    if arguments.rounds < 2:
        parser.error("a confidence interval needs at least 2 rounds")
    if arguments.timeout is not None and not 0 < arguments.timeout < 1e9:
        parser.error("the timeout must be a positive number of seconds")
    if arguments.cpu is not None and arguments.cpu not in os.sched_getaffinity(0):
        parser.error(f"the CPUs here are {sorted(os.sched_getaffinity(0))}")
    return arguments


def choose_allocators(arguments: argparse.Namespace) -> list[allocators.Allocator]:
    known = allocators.installed()
    names = arguments.only.lower().replace(",", " ").split() if arguments.only else known
    chosen = [allocators.named(name, known) for name in names]
    chosen += [allocators.from_description(text, known) for text in arguments.allocator]
    unique = {allocator.name: allocator for allocator in chosen}
    if len(unique) < 2:
        raise ToolError("a comparison needs at least two allocators")
    return list(unique.values())


def choose_baseline(wanted: str, names: list[str]) -> str:
    if wanted and wanted not in names:
        raise ToolError(f"the baseline {wanted!r} is not one of: {', '.join(names)}")
    return wanted or ("glibc" if "glibc" in names else names[0])


def measure(arguments: argparse.Namespace) -> results.Workload:
    chosen = choose_allocators(arguments)
    baseline = choose_baseline(arguments.baseline, [allocator.name for allocator in chosen])
    if arguments.json:
        check_writable(arguments.json)
    if arguments.input and not arguments.input.is_file():
        raise ToolError(f"{arguments.input} is not a regular file, which every run could read")
    command = arguments.command
    job = Job(shlex.join(command), command, {}, arguments.input, arguments.timeout, arguments.cpu)
    workload = rounds.compare(job, chosen, arguments.rounds, arguments.same_output)
    if arguments.json:
        results.save(arguments.json, [workload], baseline)
    return workload


def main() -> None:
    arguments = parse_arguments()
    require_module("scipy.special")
    if arguments.chart:
        chart.check_chart_path(arguments.chart)
    workloads = results.load(arguments.load) if arguments.load else [measure(arguments)]
    if not workloads:
        raise ToolError(f"{arguments.load} holds no workload")
    for workload in workloads:
        baseline = choose_baseline(arguments.baseline, list(workload.samples))
        print(table.format_workload(workload, baseline))
    print(table.LEGEND)
    if arguments.chart:
        first = workloads[0]
        alike = [other for other in workloads if list(other.samples) == list(first.samples)]
        title = first.name if len(alike) == 1 else f"geometric mean of {len(alike)} workloads"
        baseline = choose_baseline(arguments.baseline, list(first.samples))
        chart.save(arguments.chart, {title: alike}, baseline)
