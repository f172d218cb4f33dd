"""What each process has told mm-check: its findings, and how far it got."""

import functools
import os
from collections import Counter
from dataclasses import dataclass, field
from typing import Iterable, Optional

from ..symbols import Frame, Place
from .channel import Note


@dataclass
class Stack:
    entry: str = ""  # the function of libmm's that was called, as the linker names it
    places: list[Place] = field(default_factory=list)
    calls: list[list[Frame]] = field(default_factory=list)  # for each place, once it is named


@dataclass(eq=False)
class Finding:
    process: str
    kind: str  # "error", "crash", "timeout" or one of the kinds of leak
    name: str = ""  # of the error, such as "overrun"
    headline: str = ""  # of the error, for people
    stacks: dict[str, Stack] = field(default_factory=dict)
    verb: str = ""  # of an access
    address: int = 0
    block: int = 0  # its address, if it is known
    size: int = 0  # of that block, or of a leak
    code: bytes = b""  # from the instruction of an access on
    width: int = 0  # of the access, if it is known
    signal: int = 0
    times: int = 1  # for a leak, its blocks
    leader: Optional["Finding"] = None  # the leak that this one was lost with
    is_suppressed: bool = False
    after_failures: list[int] = field(default_factory=list)  # the values of --fail that show it

    @property
    def is_mismatch(self) -> bool:
        return self.name in ("mismatch", "size mismatch")

    @property
    def is_late(self) -> bool:
        """A write that was noticed afterwards, so that the writer is not known."""
        return self.kind == "error" and bool(self.verb) and "accessed" not in self.stacks


@dataclass
class Log:
    pid: int
    parent: int = 0
    name: str = ""
    executable: str = ""
    findings: list[Finding] = field(default_factory=list)
    asked_about: list[Finding] = field(default_factory=list)  # in the program's last own check
    messages: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # why a finding may be false
    unchecked: list[str] = field(default_factory=list)  # why one may have been missed
    suppressions: list[str] = field(default_factory=list)  # the program's own
    lsan_options: list[str] = field(default_factory=list)
    is_skipped: bool = False  # the program that it is now
    is_forked: bool = False  # and has not become another program
    has_been_checked: bool = False
    has_leak_report: bool = False
    is_unfinished: bool = False
    cut_short: str = ""  # the reason
    pending: Optional[str] = None  # a program that it has become, and that has not started yet
    left_for: str = ""  # one that is not traced
    programs: list[str] = field(default_factory=list)
    spawned: dict[int, str] = field(default_factory=dict)
    allocator: str = ""
    has_fixed_heaps: bool = False
    checks_blocks: bool = True  # in every program that it has been
    finds_leaks: bool = True
    traffic: list[Counter[str]] = field(default_factory=list)  # of each program
    calls: int = 0  # that MM_FAIL has counted
    new_stacks: list[int] = field(default_factory=list)  # the numbers of the calls that had one
    refusal: Optional[Finding] = None  # the call that failed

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


def stacks_in(note: Note) -> dict[str, Stack]:
    stacks: dict[str, Stack] = {}
    stack, module, function = Stack(), "", ""
    for name, value in note.fields:
        if name == "stack":
            stack = stacks[value] = Stack()
        elif name == "entry":
            stack.entry = value
        elif name == "module":
            # The new file's names and lines would be another program's.
            module = f"{value} (replaced)" if built_at(value) > note.received_at else value
        elif name == "function":
            function = value
        elif name == "frame":
            stack.places.append(Place(module, int(value), function))
    return stacks


class Reader:
    def __init__(self, pid: int) -> None:
        self.log = Log(pid)
        self.errors: dict[str, Finding] = {}
        self.leaders: dict[str, Finding] = {}
        self.leaks = self.log.findings

    def read_start(self, is_chosen: bool, values: dict[str, str]) -> None:
        log = self.log
        log.pending, log.is_skipped, log.is_unfinished = None, not is_chosen, is_chosen
        if is_chosen:
            log.has_been_checked, log.is_forked = True, values["is_forked"] == "1"
            log.parent, log.name = int(values["parent"]), values["name"]
            log.executable = values["executable"]
            log.checks_blocks &= values["checks_blocks"] == "1"
            log.finds_leaks &= values["finds_leaks"] == "1"
            log.traffic.append(Counter())

    def read_finding(self, note: Note, values: dict[str, str]) -> None:
        name = values["kind"]
        finding = Finding(self.log.label, "crash" if name == "crash" else "error", name)
        finding.headline, finding.verb = values["headline"], values["verb"]
        finding.address, finding.block, finding.size, finding.signal = (
            int(values[each]) for each in ("address", "block", "size", "signal")
        )
        finding.code, finding.stacks = bytes.fromhex(values.get("code", "")), stacks_in(note)
        if name == "refusal":
            self.log.refusal = finding
        else:
            # A child of _Fork or of vfork has not said that it has started.
            self.log.has_been_checked = True
            self.log.findings.append(finding)
            self.errors[values["number"]] = finding

    def read_leak(self, note: Note, values: dict[str, str]) -> None:
        leak = Finding(self.log.label, values["kind"], stacks=stacks_in(note))
        leak.size, leak.times = int(values["bytes"]), int(values["blocks"])
        self.leaks.append(leak)
        if leak.kind == "definite":
            self.leaders[values["number"]] = leak
        elif leak.kind == "indirect":
            leak.leader = self.leaders.get(values["number"])

    def read_progress(self, event: str, text: str, number: int) -> None:
        log = self.log
        if event == "exec":
            log.pending = text.replace("/./", "/")
            log.programs.append(log.pending)
        elif event == "leaving":
            log.is_unfinished, log.left_for = False, text
        elif event == "exec failed":
            log.is_unfinished, log.left_for = not log.is_skipped, ""
            del log.programs[len(log.programs) - (log.pending is not None):]
            log.pending = None
        elif event == "spawned":
            log.spawned[number] = text.replace("/./", "/")
        elif event in ("finished", "stopped"):
            log.pending, log.is_unfinished = None, False
        elif event == "cut short":
            log.cut_short = text
        elif event == "asking":
            self.leaks = log.asked_about = []
        elif event == "asked":
            self.leaks = log.findings
        elif event == "final":
            log.findings += log.asked_about
            log.asked_about = []

    def read_fact(self, fact: str, text: str, number: int) -> None:
        log = self.log
        lists = {"doubt": log.doubts, "unchecked": log.unchecked}
        lists |= {"suppressions": log.suppressions, "options": log.lsan_options}
        if fact in lists and text not in lists[fact]:
            lists[fact].append(text)
        elif fact == "searched":
            log.has_leak_report = True
        elif fact == "fixed heap":
            log.has_fixed_heaps = True
        elif fact == "allocator" and not log.is_skipped:
            log.allocator = text
        elif fact == "calls":
            log.calls = max(log.calls, number)
        elif fact == "new stack":
            log.new_stacks.append(number)

    def read(self, note: Note) -> None:
        values = dict(note.fields)
        if note.kind in ("started", "skipped"):
            self.read_start(note.kind == "started", values)
        elif note.kind == "finding":
            self.read_finding(note, values)
        elif note.kind == "leak":
            self.read_leak(note, values)
        elif note.kind == "repeats" and values["number"] in self.errors:
            self.errors[values["number"]].times = int(values["times"])
        elif note.kind == "traffic":
            self.log.traffic[-1:] = [Counter({name: int(value) for name, value in note.fields})]
        elif "text" in values:
            self.read_progress(note.kind, values["text"], int(values["number"]))
            self.read_fact(note.kind, values["text"], int(values["number"]))


def read(pid: int, notes: Iterable[Note]) -> Log:
    reader = Reader(pid)
    for note in sorted(notes):
        try:
            reader.read(note)
        except (KeyError, ValueError):
            reader.read_fact("unchecked", "it has written over a record of the checks", 0)
    return reader.log


def read_all(notes: dict[int, list[Note]]) -> list[Log]:
    logs = [read(pid, notes[pid]) for pid in sorted(notes)]
    for log in logs:
        # A program that finds leaks in its own check often aborts, and has no check at its end.
        if log.is_unfinished:
            log.findings += log.asked_about
    return logs
