"""Sends each process's report where Valgrind's flags say."""

import functools
import os
import re
import socket
from collections import defaultdict
from pathlib import Path
from typing import Iterable

from ..cli import ANY_TEXT, ToolError, check_replaceable, printable
from ..cli import write_to_descriptor, write_whole
from . import report, valgrind_text, valgrind_xml
from .log import Log
from .report import Run
from .request import Address, Destination, Valgrind
from .valgrind_records import Recorder, Records

CONNECTING_SECONDS = 10


def for_process(destination: Destination, pid: int) -> Destination:
    if not isinstance(destination, str):
        return destination
    return re.sub("%[p%]", lambda found: str(pid) if found[0] == "%p" else "%", destination)


@functools.cache
def connection_to(address: Address) -> socket.socket:
    """It stays open until mm-check ends, which tells the other end that the report is whole."""
    try:
        connection = socket.create_connection(address, CONNECTING_SECONDS)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ToolError(f"cannot connect to {address.host}:{address.port}: {reason}") from None
    connection.settimeout(None)
    return connection


def open_destinations(valgrind: Valgrind) -> None:
    for destination in (valgrind.log, valgrind.xml):
        if isinstance(destination, str):
            check_replaceable(Path(str(for_process(destination, os.getpid()))), ANY_TEXT)
        elif isinstance(destination, Address):
            connection_to(destination)
        elif destination is not None and not os.path.exists(f"/proc/self/fd/{destination}"):
            raise ToolError(f"cannot write to descriptor {destination}: it is not open")


def send(destination: Destination, lines: Iterable[str]) -> None:
    content = "".join(f"{printable(line)}\n" for line in lines).encode()
    if isinstance(destination, str):
        write_whole(Path(destination), content)
    elif isinstance(destination, Address):
        connection_to(destination).sendall(content)
    else:
        write_to_descriptor(destination, content)


def grouped(destination: Destination, everyone: list[Records]) -> dict[Destination, list[Records]]:
    groups = defaultdict(list)
    for records in everyone:
        groups[for_process(destination, records.log.pid)].append(records)
    return groups


def write(run: Run, valgrind: Valgrind, seconds: float) -> None:
    first = run.command.pid
    # Valgrind has no word on a child that only goes on to a program which is not traced.
    logs = [log for log in run.logs if log.findings or not (log.is_forked and log.left_for)]
    logs = sorted(logs, key=lambda log: log.pid != first) or [Log(first)]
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
