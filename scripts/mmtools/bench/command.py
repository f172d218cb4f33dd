"""Compare allocators on a command: time, memory and page faults, in interleaved rounds."""

import argparse
import os
import shlex
import sys
from pathlib import Path

from ..cli import ToolError, check_writable, new_parser, require_module
from . import allocators, chart, job, results, rounds, run_input, table

USAGE = """%(prog)s [options] -- COMMAND [ARGUMENT ...]
       %(prog)s [options] 'SHELL COMMAND'"""

EXAMPLES = """examples:
  mm-bench -- ./my-program input.txt
  mm-bench --only glibc,libmm -a MM_FIT=best -a ./libother.so --same-output -- ./my-program
  mm-bench --turns --json out.json --chart out.png 'sort big.txt | uniq -c'
  mm-bench --turns --server 'redis-server --port 700{n}' --ready 'redis-cli -p 700{n} ping' \\
      -- redis-benchmark -p 700{n} -t set -P 100

With --turns, --server or --prepare, {n} in a command is the number of the copy: 1 for the first
allocator, 2 for the second, and so on.
"""


def make_parser() -> argparse.ArgumentParser:
    parser = new_parser("mm-bench", usage=USAGE, description=__doc__, epilog=EXAMPLES)
    add = parser.add_argument
    add(
        "-n",
        "--rounds",
        type=int,
        metavar="N",
        help="at least 2 (default: 7; with --turns, more while the intervals exceed 1.5%%)",
    )
    add(
        "--turns",
        action="store_true",
        help="start all the allocators' runs together, and let them take turns in slices of 20 ms;"
        " this cancels most noise, but the copies share files, ports and RAM",
    )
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
    add("--input", metavar="FILE", help="the command's standard input; - is ours (default: none)")
    add("--prepare", metavar="COMMAND", help="run this before each run, untimed")
    add("--ignore-failure", action="store_true", help="accept an exit status other than 0")
    add("--server", metavar="COMMAND", help="run this on the allocators; the command is its load")
    add("--ready", metavar="COMMAND", help="succeeds once the server can take the load")
    add("--timeout", type=float, metavar="SECONDS", help="stop if one run takes longer")
    add("--cpu", type=int, metavar="N", help="run on this CPU alone, which can cut the noise")
    add("--json", type=Path, metavar="FILE", help="save every measurement")
    add("--chart", type=Path, metavar="FILE", help="draw time against memory: .png, .svg or .pdf")
    add("--load", type=Path, metavar="FILE", help="show saved results instead of running a command")
    add("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    return parser


# Flags could be shortened before there were others that start like them.
SHORTENED = {"--r": "--rounds", "--s": "--same-output", "--i": "--input", "--t": "--timeout"}


def parse_words(parser: argparse.ArgumentParser) -> argparse.Namespace:
    for short, flag in SHORTENED.items():
        parser._option_string_actions[short] = parser._option_string_actions[flag]
    arguments = parser.parse_args()
    words = arguments.command
    if words[:1] == ["--"]:
        del words[0]
    elif words[1:] and words[1].startswith("-") and job.is_quoted(words[0]):
        # Options may follow a quoted command, which takes no arguments.
        parser.parse_args(words[1:], arguments)
        arguments.command = [words[0], *arguments.command]
    return arguments


def parse_arguments() -> argparse.Namespace:
    parser = make_parser()
    arguments = parse_words(parser)
    if (arguments.server is None) != (arguments.ready is None):
        parser.error("--server and --ready go together")
    if bool(arguments.command) == bool(arguments.load):
        parser.error("give either a command or --load")
    if arguments.load and arguments.json:
        parser.error("--json saves new measurements, so it cannot go with --load")
    if arguments.rounds is not None and arguments.rounds < 2:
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
    words = arguments.command
    prepare, server, ready = (
        None if text is None else job.from_text(text)
        for text in (arguments.prepare, arguments.server, arguments.ready)
    )
    with run_input.repeatable(arguments.input) as input_file:
        described = job.Job(
            name=arguments.server or (words[0] if len(words) == 1 else shlex.join(words)),
            command=job.as_typed(words),
            input=input_file,
            timeout=arguments.timeout,
            cpu=arguments.cpu,
            prepare=prepare,
            server=server,
            ready=ready,
            ignores_failure=arguments.ignore_failure,
            in_turns=arguments.turns,
        )
        workload = rounds.compare(described, chosen, arguments.rounds, arguments.same_output)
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
    print(table.LEGEND, flush=True)
    if any(workload.widest_margin() > 0.02 for workload in workloads):
        in_turns = all(workload.in_turns for workload in workloads)
        remedy = "more rounds (-n) or --cpu" if in_turns else "--turns"
        print(f"hint: some intervals are too wide to decide; try {remedy}", file=sys.stderr)
    if arguments.chart:
        first = workloads[0]
        alike = [other for other in workloads if list(other.samples) == list(first.samples)]
        title = first.name if len(alike) == 1 else f"geometric mean of {len(alike)} workloads"
        baseline = choose_baseline(arguments.baseline, list(first.samples))
        chart.save(arguments.chart, {title: alike}, baseline)
