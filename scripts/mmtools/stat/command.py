"""Show the heap's figures of a process that runs on libmm, and say what is growing."""

import argparse
import itertools
import signal
import time
from pathlib import Path
from typing import Iterator, Optional

from .. import launch
from ..cli import check_replaceable, new_parser, seconds, write_whole
from ..remote import Ended, Process, pid_argument
from . import figures, formats, verdict
from .figures import Figures

TOOL = "mm-stat"

EPILOG = """examples:
  mm-stat 4711
  mm-stat 4711 5              # a row every 5 seconds, until Ctrl-C
  mm-stat --prometheus -o /var/lib/prometheus/node-exporter/libmm.prom 4711 15

The process needs no option, and is not stopped. You need the right to trace it.
"""


def parse() -> argparse.Namespace:
    parser = new_parser(TOOL, description=__doc__, epilog=EPILOG)
    add = parser.add_argument
    add("pid", type=pid_argument, metavar="PID")
    add("interval", type=seconds, nargs="?", metavar="SECONDS", help="repeat at this interval")
    add("count", type=int, nargs="?", metavar="COUNT", help="so many times")
    add_format = parser.add_mutually_exclusive_group().add_argument
    add_format("--json", action="store_true", help="an object on each line")
    add_format("--prometheus", action="store_true", help="Prometheus's text format")
    add("-o", "--output", type=Path, metavar="FILE", help="with those, replace this file each time")
    arguments = parser.parse_intermixed_args()
    if arguments.interval == 0 or (arguments.count is not None and arguments.count < 1):
        parser.error("SECONDS and COUNT have to be above 0")
    if arguments.output and not (arguments.json or arguments.prometheus):
        parser.error("-o needs --json or --prometheus")
    return arguments


def readings(
    process: Process, interval: Optional[float], count: Optional[int]
) -> Iterator[Figures]:
    due = time.monotonic()
    yield figures.read(process)
    for _ in itertools.islice(itertools.count(), count - 1 if count else None):
        if interval is None:
            return
        due = max(due + interval, time.monotonic())
        time.sleep(max(due - time.monotonic(), 0))
        yield figures.read(process)


def show(
    arguments: argparse.Namespace, process: Process, now: Figures, seen: list[Figures]
) -> None:
    """`seen` has the first and the last before this one."""
    if arguments.json:
        text = formats.as_json(process, now, seen[0] if seen else None)
    elif arguments.prometheus:
        text = formats.for_prometheus(process, now)
    else:
        text = f"{formats.HEADING}\n" * (not seen) + formats.row(now, seen[0] if seen else None)
    if arguments.output:
        write_whole(arguments.output, f"{text}\n".encode())
    else:
        print(text, flush=True)


def main() -> None:
    arguments = parse()
    if arguments.output:
        signature = formats.JSON_SIGNATURE if arguments.json else formats.PROMETHEUS_SIGNATURE
        check_replaceable(arguments.output, signature)
    process = Process(arguments.pid)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    seen: list[Figures] = []
    try:
        for now in readings(process, arguments.interval, arguments.count):
            earlier, seen = seen, [*seen[:1], now]
            show(arguments, process, now, earlier)
    except KeyboardInterrupt:
        pass
    except Ended as error:
        if not seen:
            raise
        launch.say(TOOL, str(error))
    if len(seen) == 2 and not (arguments.json or arguments.prometheus):
        print(verdict.of_period(process.pid, *seen))
    elif seen and not (arguments.json or arguments.prometheus):
        print(verdict.of_moment(process.pid, seen[0]))
