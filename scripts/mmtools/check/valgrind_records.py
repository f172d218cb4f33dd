"""A process's findings as memcheck would count and word them, for its text and its XML."""

from dataclasses import dataclass, field
from typing import NamedTuple, Optional

from .. import symbols
from ..symbols import Frame
from .log import Finding, Log, Stack
from .request import LEAK_KINDS, Request, Valgrind

FRAMES_COMPARED = 3  # below the allocator's, to tell one error from another
FATES = dict(
    zip(LEAK_KINDS, ("definitely lost", "indirectly lost", "possibly lost", "still reachable"))
)
INVALID_FREE = "Invalid free() / delete / delete[] / realloc()"
MISMATCHED_FREE = "Mismatched free() / delete / delete []"
LATE = "The write was noticed later, and may be larger; --guard-exact shows the instruction"


class Remark(NamedTuple):
    text: str
    frames: list[Frame]


@dataclass
class Record:
    finding: Finding  # the first of its kind
    kind: str  # as in the XML
    what: str
    frames: list[Frame]
    remarks: list[Remark] = field(default_factory=list)
    times: int = 0  # for a leak, its blocks
    size: int = 0
    indirect_size: int = 0


@dataclass
class Records:
    log: Log
    shown: list[Record]
    crashes: list[Record]
    errors: int
    contexts: int


class Recorder:
    def __init__(self, request: Request, valgrind: Valgrind, logs: list[Log]) -> None:
        self.request, self.valgrind = request, valgrind
        stacks = (stack for log in logs for each in log.findings for stack in each.stacks.values())
        self.readable = symbols.demangled({stack.entry for stack in stacks})

    def frames_of(self, stack: Optional[Stack]) -> list[Frame]:
        """With the allocator's function on top, and nothing below main."""
        if not stack:
            return []
        entry = [Frame(self.readable.get(stack.entry, stack.entry), "", 0, "libmm.so", 0)]
        frames = entry * bool(stack.entry)
        for call in stack.calls[:max(self.valgrind.callers - len(frames), 0)]:
            frames += call
            if call[-1].symbol == "main":
                break
        return frames

    def remarks_on(self, finding: Finding) -> list[Remark]:
        if not finding.block:
            return [Remark(f"Address {finding.address:#x} is not a block of the heap", [])]
        offset, size = finding.address - finding.block, finding.size
        distance = -offset if offset < 0 else offset - size if offset >= size > 0 else offset
        side = "before" if offset < 0 else "after" if offset >= size else "inside"
        where = f"Address {finding.address:#x} is {distance:,} bytes {side}"
        where += f" a block of size {size:,}"
        allocated = self.frames_of(finding.stacks.get("allocated"))
        if "freed" not in finding.stacks:
            return [Remark(f"{where} alloc'd", allocated)]
        freed = self.frames_of(finding.stacks.get("freed"))
        return [Remark(f"{where} free'd", freed), Remark("Block was alloc'd at", allocated)]

    def of_error(self, finding: Finding) -> Record:
        frames = self.frames_of(next(iter(finding.stacks.values()), None))
        remarks = self.remarks_on(finding)
        if finding.is_mismatch:
            remarks += [Remark(f"It is a {finding.headline}", [])]
            return Record(finding, "MismatchedFree", MISMATCHED_FREE, frames, remarks)
        if "called" in finding.stacks:
            return Record(finding, "InvalidFree", INVALID_FREE, frames, remarks)
        remarks += [Remark(LATE, [])] * finding.is_late
        verb = "write" if finding.verb == "write" else "read"
        what = f"Invalid {verb} of size {finding.width or 1}"
        return Record(finding, f"Invalid{verb.title()}", what, frames, remarks)

    def errors_of(self, log: Log) -> list[Record]:
        """The writers of two late writes may differ wherever their blocks' stacks do."""
        records: dict[object, Record] = {}
        for finding in (f for f in log.findings if f.kind == "error" and not f.is_suppressed):
            record = self.of_error(finding)
            stacks = list(finding.stacks.values())
            stacks = stacks if finding.is_late else stacks[:1]
            tops = tuple((each.entry, *each.places[:FRAMES_COMPARED]) for each in stacks)
            records.setdefault((record.what, tops), record).times += finding.times
        return list(records.values())

    def leaks_of(self, log: Log) -> list[Record]:
        """The smallest first."""
        records: dict[object, Record] = {}
        of_finding: dict[Finding, Record] = {}
        for finding in (f for f in log.findings if f.kind in LEAK_KINDS and not f.is_suppressed):
            stack = finding.stacks["allocated"]
            key = (finding.kind, stack.entry, *stack.places[:self.valgrind.callers - 1])
            kind = "Leak_" + FATES[finding.kind].title().replace(" ", "")
            record = records.setdefault(key, Record(finding, kind, "", self.frames_of(stack)))
            record.times += finding.times
            record.size += finding.size
            of_finding[finding] = record
            if finding.leader:
                of_finding[finding.leader].indirect_size += finding.size
        ordered = sorted(records.values(), key=lambda each: each.size + each.indirect_size)
        for number, each in enumerate(ordered, 1):
            parts = f" ({each.size:,} direct, {each.indirect_size:,} indirect)"
            each.what = (
                f"{each.size + each.indirect_size:,}{parts * bool(each.indirect_size)} bytes in"
                f" {each.times:,} blocks are {FATES[each.finding.kind]}"
                f" in loss record {number:,} of {len(ordered):,}"
            )
        return ordered

    def of_process(self, log: Log) -> Records:
        errors, leaks = self.errors_of(log), self.leaks_of(log)
        failing = sum(each.finding.kind in self.request.failing_kinds for each in leaks)
        shown = errors + [each for each in leaks if each.finding.kind in self.request.shown_kinds]
        crashes = [
            Record(each, "", str(each.signal), self.frames_of(each.stacks.get("stopped")))
            for each in log.findings
            if each.kind == "crash"
        ]
        count = sum(each.times for each in errors) + failing
        return Records(log, shown, crashes, count, len(errors) + failing)
