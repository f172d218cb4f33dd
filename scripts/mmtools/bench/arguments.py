"""mm-bench's command line."""

import argparse
import os
from pathlib import Path

from ..cli import new_parser, seconds
from . import allocators, gate, job

DESCRIPTION = "Compare allocators or builds: time, memory and page faults, in interleaved rounds."

USAGE = """%(prog)s [options] -- COMMAND [ARGUMENT ...]
       %(prog)s [options] 'SHELL COMMAND'
       %(prog)s [options] -c 'FIRST COMMAND' -c 'SECOND COMMAND' ..."""

EXAMPLES = f"""examples:
  mm-bench -- ./my-program input.txt
  mm-bench --only glibc,libmm -a MM_FIT=best -a ./libother.so --same-output -- ./my-program
  mm-bench --turns --json out.json --chart out.png 'sort big.txt | uniq -c'
  mm-bench --turns --only libmm -c ./old -c ./new --fail-above time=1.03 --markdown summary.md
  mm-bench --turns --server 'redis-server --port 700{{n}}' --ready 'redis-cli -p 700{{n}} ping' \\
      -- redis-benchmark -p 700{{n}} -t set -P 100

With --turns, --server or --prepare, {{n}} in a command is the number of the copy: 1 for the first
row, 2 for the second, and so on. The exit status is {gate.FAILED} if --fail-above has failed.
"""

NO_BASELINE = "each command is compared with the first, so there is no --baseline"
FOR_MEASURING = """rounds turns allocator only same_output input prepare ignore_failure server ready
    timeout cpu""".split()


def make_parser() -> argparse.ArgumentParser:
    parser = new_parser("mm-bench", usage=USAGE, description=DESCRIPTION, epilog=EXAMPLES)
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
    add(
        "-c",
        "--command",
        action="append",
        default=[],
        dest="commands",
        metavar="COMMAND",
        help="one of several shell commands; each is compared with the first on the same allocator",
    )
    add("--name", action="append", default=[], help="a label for each command, in their order")
    add(
        "--fail-above",
        action="append",
        default=[],
        metavar="METRIC=RATIO",
        help="fail if a whole interval is above this: time, cpu, rss, faults, mean-rss; for a"
        " server peak-pss, mean-pss, idle-pss; or a --metric",
    )
    add(
        "--metric",
        action="append",
        default=[],
        metavar="NAME=REGEX",
        help="also compare a figure that the command prints: the group of the last match",
    )
    add("--higher-is-better", action="append", default=[], metavar="NAME", help="of a --metric")
    add("--baseline", metavar="NAME", help="what the ratios compare with (default: glibc)")
    add("--same-output", action="store_true", help="stop unless every run prints the same")
    add("--input", metavar="FILE", help="the command's standard input; - is ours (default: none)")
    add("--prepare", metavar="COMMAND", help="run this before each run, untimed")
    add("--ignore-failure", action="store_true", help="accept an exit status other than 0")
    add("--server", metavar="COMMAND", help="run this on the allocators; the command is its load")
    add("--ready", metavar="COMMAND", help="succeeds once the server can take the load")
    add(
        "--settle",
        type=seconds,
        metavar="SECONDS",
        help=f"take a server's idle PSS so long after the load (default: {job.IDLE_SECONDS};"
        " 0 for not at all)",
    )
    add("--timeout", type=float, metavar="SECONDS", help="stop if one run takes longer")
    add("--cpu", type=int, metavar="N", help="run on this CPU alone, which can cut the noise")
    add("--json", type=Path, metavar="FILE", help="save every measurement")
    add("--chart", type=Path, metavar="FILE", help="draw time against memory: .png, .svg or .pdf")
    add("--markdown", type=Path, metavar="FILE", help="write the table for a CI job's summary")
    add("--html", type=Path, metavar="FILE", help="write one page with the table and the chart")
    add("--load", type=Path, action="append", metavar="FILE", help="show saved results instead")
    add("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    return parser


# Flags could be shortened before there were others that start like them.
SHORTENED = {"--r": "--rounds", "--s": "--same-output", "--i": "--input", "--t": "--timeout"}
SHORTENED |= {"--se": "--server", "--h": "--help"}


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


def measuring_flags(arguments: argparse.Namespace) -> list[str]:
    """Those that were given."""
    default = make_parser().get_default
    given = (name for name in FOR_MEASURING if getattr(arguments, name) != default(name))
    return ["--" + name.replace("_", "-") for name in given]


def parse() -> argparse.Namespace:
    parser = make_parser()
    arguments = parse_words(parser)
    if (arguments.server is None) != (arguments.ready is None):
        parser.error("--server and --ready go together")
    if sum(map(bool, (arguments.command, arguments.commands, arguments.load))) != 1:
        parser.error("give either a command, or commands with -c, or --load")
    if len(arguments.name) > len(arguments.commands or arguments.command[:1]):
        parser.error("there are more names than commands")
    if not all(name.strip() for name in arguments.name):
        parser.error("a --name cannot be empty")
    if len(arguments.commands) > 1 and arguments.baseline:
        parser.error(NO_BASELINE)
    if arguments.settle is not None and not arguments.server:
        parser.error("--settle needs --server")
    if arguments.load and arguments.metric:
        parser.error("--metric reads a command's output, so it cannot go with --load")
    files = [arguments.json, arguments.chart, arguments.markdown, arguments.html]
    paths = [each.resolve() for each in files if each and (each.is_file() or not each.exists())]
    if len(set(paths)) < len(paths):
        parser.error("each output needs a file of its own")
    if arguments.load and arguments.json:
        parser.error("--json saves new measurements, so it cannot go with --load")
    if arguments.rounds is not None and arguments.rounds < 2:
        parser.error("a confidence interval needs at least 2 rounds")
    if arguments.timeout is not None and not 0 < arguments.timeout < 1e9:
        parser.error("the timeout must be a positive number of seconds")
    if arguments.cpu is not None and arguments.cpu not in os.sched_getaffinity(0):
        parser.error(f"the CPUs here are {sorted(os.sched_getaffinity(0))}")
    return arguments
