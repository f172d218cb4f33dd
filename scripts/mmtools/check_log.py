"""Reads what each process has logged under mm-check: its findings, and how far it got."""

import functools
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Optional

from .source_lines import FRAME, place_in
from .symbols import Place

ERROR = re.compile(r"error (\d+): (.*?)(?: \((?:0x[0-9a-f]+|\(nil\))\))?$")
REPEATS = re.compile(r"error (\d+) occurred (\d+) times")
LEAK = re.compile(r"  (\d+) bytes in (\d+) blocks?, lost (\(|with )leak (\d+)")
TITLE = re.compile(r"  (\S.*) at:$")


@dataclass
class Finding:
    process: str
    headline: str = ""  # empty for a leak
    stacks: dict[str, list[Place]] = field(default_factory=dict)
    times: int = 1  # for a leak, its blocks
    size: int = 0
    leader: Optional["Finding"] = None  # the leak that this one was lost with


@dataclass
class Log:
    pid: int
    name: str = ""
    findings: list[Finding] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
    is_unfinished: bool = False
    pending: Optional[str] = None  # a program that it has become, and that has not started yet
    programs: list[str] = field(default_factory=list)
    spawned: dict[int, str] = field(default_factory=dict)
    allocator: str = ""
    changes: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        return f"{self.name}[{self.pid}]"


def read_note(log: Log, note: str) -> None:
    event, _, rest = note.partition(" ")
    number, _, program = rest.partition(" ")
    program = program.replace("/./", "/")
    if event == "exec":
        log.pending = program
        log.programs.append(program)
    elif event == "failed" and log.programs:
        log.pending = None
        log.programs.pop()
    elif event == "spawned" and number.isdigit():
        log.spawned[int(number)] = program
    elif event == "changed":
        log.changes.append(rest)
    elif event == "allocator":
        log.allocator = rest
    elif event in ("started", "finished", "stopped"):
        log.pending = None
        log.is_unfinished = event == "started"


@functools.cache
def built_at(module: str) -> int:
    try:
        status = os.stat(module)
    except OSError:
        return 0
    return min(status.st_mtime_ns, status.st_ctime_ns)


def read(path: Path) -> Log:
    log = Log(int(path.name))
    prefixed = re.compile(rf"libmm: (.*?)\[{log.pid}\]: (.*)")
    written_at = path.stat().st_mtime_ns
    numbered: dict[str, Finding] = {}
    stack: list[Place] = []
    for line in path.read_text(errors="surrogateescape").splitlines():
        message = prefixed.fullmatch(line)
        log.name, text = (message[1], message[2]) if message else (log.name, "")
        if text.startswith("@"):
            read_note(log, text[1:])
        elif error := ERROR.match(text):
            numbered[f"error {error[1]}"] = Finding(log.label, error[2])
            log.findings.append(numbered[f"error {error[1]}"])
        elif (repeats := REPEATS.match(text)) and f"error {repeats[1]}" in numbered:
            numbered[f"error {repeats[1]}"].times = int(repeats[2])
        elif leak := LEAK.match(line):
            stack = []
            finding = Finding(log.label, "", {"allocated": stack}, int(leak[2]), int(leak[1]))
            log.findings.append(finding)
            if leak[3] == "(":
                numbered[f"leak {leak[4]}"] = finding
            else:
                finding.leader = numbered.get(f"leak {leak[4]}")
        elif (title := TITLE.match(line)) and log.findings:
            stack = log.findings[-1].stacks.setdefault(title[1], [])
        elif FRAME.match(line) and (place := place_in(line)):
            # The new file's names and lines would be another program's.
            if built_at(place.module) > written_at:
                place = place._replace(module=f"{place.module} (replaced)")
            stack.append(place)
        elif not text.startswith(("leaks: ", "no leaks")):
            log.messages.append(line)
    return log


def read_all(folder: Path) -> list[Log]:
    paths = [path for path in folder.iterdir() if path.name.isdigit()]
    return sorted(map(read, paths), key=lambda log: log.pid)
