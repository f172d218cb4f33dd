"""mm-stat's command line."""

import argparse
from pathlib import Path

from .. import probe, proc
from ..cli import new_parser, seconds
from ..remote import pid_argument
from . import orders

TOOL = "mm-stat"

USAGE = """%(prog)s [--json | --prometheus] [-o FILE] TARGET [SECONDS [COUNT]]
       %(prog)s [--trim] [--retain SIZE] [--wait SECONDS] TARGET

TARGET is PID, --tree PID, --cgroup PATH or --unit NAME."""

DESCRIPTION = """Say where the memory of a process or a service on libmm is, and what is growing;
or have it give its free memory back."""

EPILOG = """examples:
  mm-stat 4711
  mm-stat --tree 4711 5       # it and its workers, every 5 seconds, until Ctrl-C
  mm-stat --trim --unit postgresql@15-main
  mm-stat --prometheus -o /var/lib/prometheus/node-exporter/libmm.prom --tree 4711 15

A process needs no option, and is not stopped. You need the right to trace it.
"""

# An interval above this that is also a like-named process's id was hardly meant as one.
LONGEST_USUAL_INTERVAL = 60


def bound_argument(text: str) -> int:
    if text.strip().lower() in ("auto", "automatic"):
        return orders.AUTOMATIC
    if (size := probe.size_argument(text)) < orders.LEAST_BOUND:
        raise argparse.ArgumentTypeError("the least is 4M; for less, restart it with MM_RETAIN")
    return size


def new_stat_parser() -> argparse.ArgumentParser:
    parser = new_parser(TOOL, usage=USAGE, description=DESCRIPTION, epilog=EPILOG)
    add = parser.add_argument
    add("words", nargs="*", help=argparse.SUPPRESS)
    add_target = parser.add_mutually_exclusive_group().add_argument
    add_target("--tree", action="store_true", help="the process and all its descendants")
    add_target("--cgroup", metavar="PATH", help="the processes of this cgroup")
    add_target("--unit", metavar="NAME", help="those of this unit of systemd's")
    add_format = parser.add_mutually_exclusive_group().add_argument
    add_format("--json", action="store_true", help="an object on each line")
    add_format("--prometheus", action="store_true", help="Prometheus's text format")
    add("-o", "--output", type=Path, metavar="FILE", help="with those, replace this file each time")
    add("--trim", action="store_true", help="have all free memory released")
    add("--retain", type=bound_argument, metavar="SIZE", help="set the retention bound, or auto")
    add("--wait", type=seconds, metavar="SECONDS", help="for a process to wake (default: 2)")
    return parser


def is_second_process(pid: int, word: str) -> bool:
    if not word.isdecimal() or int(word) <= LONGEST_USUAL_INTERVAL:
        return False
    is_on_libmm = b"/libmm.so" in proc.read_proc(f"{int(word)}/maps")
    return is_on_libmm or proc.name_of(int(word)) == (proc.name_of(pid) or None)


def read_words(parser: argparse.ArgumentParser, given: argparse.Namespace) -> None:
    words = list(given.words)
    given.pid = given.interval = given.count = None
    try:
        if given.cgroup is None and given.unit is None:
            given.pid = pid_argument(words.pop(0)) if words else parser.error("name a process")
        if len(words) > 2 or (given.pid and words and is_second_process(given.pid, words[0])):
            hint = f" If {words[0]} is meant as SECONDS, write {words[0]}.0" * (len(words) <= 2)
            parser.error(f"give one process id; --tree, --cgroup and --unit show several.{hint}")
        given.interval = seconds(words[0]) if words else None
        given.count = int(words[1]) if words[1:] else None
    except argparse.ArgumentTypeError as error:
        parser.error(str(error))
    except ValueError:
        parser.error("SECONDS and COUNT have to be numbers")
    if given.interval == 0 or (given.count is not None and given.count < 1):
        parser.error("SECONDS and COUNT have to be above 0")


def parse() -> argparse.Namespace:
    parser = new_stat_parser()
    given = parser.parse_intermixed_args()
    read_words(parser, given)
    given.is_family = given.tree or given.pid is None
    given.is_order = given.trim or given.retain is not None
    if given.output and not (given.json or given.prometheus):
        parser.error("-o needs --json or --prometheus")
    if given.is_order and (given.json or given.prometheus or given.interval):
        parser.error("--trim and --retain act once, and take no format and no interval")
    if given.wait is not None and not given.is_order:
        parser.error("--wait needs --trim or --retain")
    return given
