"""Sends each process's report where Valgrind's flags say."""

import os
import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import Iterable

from ..cli import ANY_TEXT, ToolError, check_replaceable, printable, write_whole
from . import report, valgrind_text, valgrind_xml
from .log import Log
from .report import Run
from .request import Destination, Valgrind
from .valgrind_records import Recorder, Records


def for_process(destination: Destination, pid: int) -> Destination:
    if isinstance(destination, int):
        return destination
    return re.sub("%[p%]", lambda found: str(pid) if found[0] == "%p" else "%", destination)


def check_destinations(valgrind: Valgrind) -> None:
    for destination in (valgrind.log, valgrind.xml):
        if isinstance(destination, str):
            check_replaceable(Path(str(for_process(destination, os.getpid()))), ANY_TEXT)
        elif destination is not None and not os.path.exists(f"/proc/self/fd/{destination}"):
            raise ToolError(f"cannot write to descriptor {destination}: it is not open")


def send(destination: Destination, lines: Iterable[str]) -> None:
    content = "".join(f"{printable(line)}\n" for line in lines).encode()
    if isinstance(destination, str):
        write_whole(Path(destination), content)
        return
    sys.stderr.flush()
    with open(destination, "wb", closefd=False) as stream:
        stream.write(content)


def grouped(destination: Destination, everyone: list[Records]) -> dict[Destination, list[Records]]:
    groups = defaultdict(list)
    for records in everyone:
        groups[for_process(destination, records.log.pid)].append(records)
    return groups


def write(run: Run, valgrind: Valgrind, seconds: float) -> None:
    first = run.command.pid
    logs = sorted(run.logs, key=lambda log: log.pid != first) or [Log(first)]
    recorder = Recorder(run.request, valgrind, logs)
    everyone = [recorder.of_process(log) for log in logs]

    def command_of(log: Log) -> list[str]:
        is_as_typed = log.pid == first and not log.programs
        return run.request.command if is_as_typed else [log.executable or log.name]

    for number, (destination, group) in enumerate(grouped(valgrind.log, everyone).items()):
        lines: list[str] = []
        for each in group if valgrind.xml is None and run.logs else []:
            lines += valgrind_text.of_process(each, valgrind, " ".join(command_of(each.log)))
        if number == 0:
            messages = run.messages if valgrind.xml is not None else []
            lines += [f"=={first}== {line}" for line in [*messages, *report.caveats(run)]]
        send(destination, lines)
    if valgrind.xml is not None:
        for destination, group in grouped(valgrind.xml, everyone).items():
            command = command_of(group[0].log)
            send(destination, valgrind_xml.lines(group, valgrind, command, seconds))
