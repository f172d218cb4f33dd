"""Reads what each process has logged under mm-check: its findings, and how far it got."""

import functools
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Optional

from ..source_lines import FRAME, place_in
from ..symbols import Frame, Place

ERROR = re.compile(r"(?:error (\d+): |(?=crash: ))(.*?)(?: \((?:(0x[0-9a-f]+)|\(nil\))\))?$")
REPEATS = re.compile(r"error (\d+) occurred (\d+) times")
BLOCKS = re.compile(
    r"  (\d+) bytes in (\d+) blocks?(?:, (lost \(|lost with |possibly lost)(?:leak (\d+))?)?"
)
KINDS = {"lost (": "definite", "lost with ": "indirect", "possibly lost": "possible"}
TITLE = re.compile(r"  (\S.*) at:$")


@dataclass
class Stack:
    entry: str = ""  # the function of libmm's that was called, as the linker names it
    places: list[Place] = field(default_factory=list)
    calls: list[list[Frame]] = field(default_factory=list)  # for each place, once it is named


@dataclass(eq=False)
class Finding:
    process: str
    kind: str  # "error", "crash" or one of the kinds of leak
    headline: str = ""  # empty for a leak
    address: int = 0
    stacks: dict[str, Stack] = field(default_factory=dict)
    times: int = 1  # for a leak, its blocks
    size: int = 0
    leader: Optional["Finding"] = None  # the leak that this one was lost with
    is_suppressed: bool = False

    @property
    def signal(self) -> int:
        """Of a crash."""
        return int(self.headline.split()[2])

    @property
    def is_mismatch(self) -> bool:
        return self.headline.startswith(("mismatch", "size mismatch"))


@dataclass
class Log:
    pid: int
    parent: int = 0
    name: str = ""
    executable: str = ""
    findings: list[Finding] = field(default_factory=list)
    asked_about: list[Finding] = field(default_factory=list)  # in the program's last own check
    messages: list[str] = field(default_factory=list)
    suppressions: list[str] = field(default_factory=list)  # the program's own
    lsan_options: list[str] = field(default_factory=list)
    is_skipped: bool = False  # the program that it is now
    is_forked: bool = False  # and has not become another program
    has_been_checked: bool = False
    has_leak_report: bool = False
    is_unfinished: bool = False
    pending: Optional[str] = None  # a program that it has become, and that has not started yet
    programs: list[str] = field(default_factory=list)
    spawned: dict[int, str] = field(default_factory=dict)
    allocator: str = ""
    has_private_heaps: bool = False
    changes: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        return f"{self.name}[{self.pid}]"


@functools.cache
def built_at(module: str) -> int:
    try:
        status = os.stat(module)
    except OSError:
        return 0
    return min(status.st_mtime_ns, status.st_ctime_ns)


class Reader:
    def __init__(self, path: Path) -> None:
        self.log = Log(int(path.name))
        self.prefixed = re.compile(rf"libmm: (.*?)\[{self.log.pid}\]: (.*)")
        self.written_at = path.stat().st_mtime_ns
        self.numbered: dict[str, Finding] = {}
        self.leaks = self.log.findings
        self.stack = Stack()
        self.places: dict[str, Optional[Place]] = {}

    def read_note(self, note: str) -> None:
        log = self.log
        event, _, rest = note.partition(" ")
        number, _, program = rest.partition(" ")
        program = program.replace("/./", "/")
        if event == "exec":
            log.pending = program
            log.programs.append(program)
        elif event == "leaving":
            log.is_unfinished = False
        elif event == "failed":
            log.is_unfinished = True
            del log.programs[len(log.programs) - (log.pending is not None):]
            log.pending = None
        elif event == "spawned" and number.isdigit():
            log.spawned[int(number)] = program
        elif event in ("loaded", "forked") and number.isdigit():
            log.is_forked = event == "forked"
            log.parent, log.executable, log.has_been_checked = int(number), program, True
        elif event == "skipped":
            log.is_skipped = True
        elif event == "private-heap":
            log.has_private_heaps = True
        elif event == "changed":
            log.changes.append(rest)
        elif event == "allocator" and not log.is_skipped:
            log.allocator = rest
        elif event in ("suppression", "options"):
            (log.lsan_options if event == "options" else log.suppressions).append(rest)
        elif event == "asking":
            self.leaks = log.asked_about = []
        elif event == "asked":
            self.leaks = log.findings
        elif event == "final":
            log.findings += log.asked_about
            log.asked_about = []
        elif event in ("started", "finished", "stopped"):
            log.pending = None
            log.is_unfinished = event == "started"
            log.is_skipped &= event != "started"

    def read_message(self, text: str) -> bool:
        log = self.log
        if text.startswith("@"):
            self.read_note(text[1:])
        elif error := ERROR.match(text):
            kind = "error" if error[1] else "crash"
            log.findings.append(Finding(log.label, kind, error[2], int(error[3] or "0", 16)))
            self.numbered[f"error {error[1]}"] = log.findings[-1]
        elif (repeats := REPEATS.match(text)) and f"error {repeats[1]}" in self.numbered:
            self.numbered[f"error {repeats[1]}"].times = int(repeats[2])
        elif text.startswith(("leaks: ", "no leaks")):
            log.has_leak_report = True
        else:
            return False
        return True

    def read_blocks(self, found: re.Match[str]) -> None:
        self.stack = Stack()
        leak = Finding(self.log.label, KINDS.get(found[3], "reachable"))
        leak.size, leak.times, leak.stacks = int(found[1]), int(found[2]), {"allocated": self.stack}
        self.leaks.append(leak)
        if leak.kind == "definite":
            self.numbered[f"leak {found[4]}"] = leak
        elif leak.kind == "indirect":
            leak.leader = self.numbered.get(f"leak {found[4]}")

    def place_in(self, line: str) -> Optional[Place]:
        if line not in self.places:
            place = place_in(line) if FRAME.match(line) else None
            # The new file's names and lines would be another program's.
            if place and built_at(place.module) > self.written_at:
                place = place._replace(module=f"{place.module} (replaced)")
            self.places[line] = place
        return self.places[line]

    def read_line(self, line: str) -> bool:
        if line.startswith("    #") and (place := self.place_in(line)):
            self.stack.places.append(place)
        elif line.startswith("    by "):
            self.stack.entry = line.split()[-1]
        elif message := self.prefixed.fullmatch(line):
            self.log.name = message[1]
            return self.read_message(message[2])
        elif blocks := BLOCKS.match(line):
            self.read_blocks(blocks)
        elif (title := TITLE.match(line)) and self.log.findings:
            self.stack = self.log.findings[-1].stacks.setdefault(title[1], Stack())
        else:
            return False
        return True


def read(path: Path) -> Log:
    reader = Reader(path)
    log = reader.log
    for line in path.read_text(errors="surrogateescape").splitlines():
        if not reader.read_line(line) and not log.is_skipped:
            log.messages.append(line)
    # One that has ended in a constructor has not said which it is.
    log.has_been_checked |= log.is_unfinished and not log.is_skipped
    return log


def read_all(folder: Path) -> list[Log]:
    logs = [read(path) for path in folder.iterdir() if path.name.isdigit()]
    for log in logs:
        # A program that finds leaks in its own check often aborts, and has no check at its end.
        if log.is_unfinished:
            log.findings += log.asked_about
    return sorted(logs, key=lambda log: log.pid)
