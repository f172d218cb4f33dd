"""Merges the findings of all the processes, and words them for people."""

import subprocess
from dataclasses import dataclass, field
from typing import Iterator

from .. import launch, symbols
from ..cli import plural
from ..symbols import Frame
from .log import Finding, Log
from .request import LEAK_KINDS, TOOL, Request

LONGEST_NAME = 160
CALLS_SHOWN = 20
MOST_GAPS = 12
FATES = dict(
    zip(LEAK_KINDS, ("directly lost", "lost with other blocks", "possibly lost", "still reachable"))
)


@dataclass
class Merged:
    first: Finding
    stacks: dict[str, list[Frame]]
    processes: list[str] = field(default_factory=list)
    times: int = 0
    size: int = 0

    @property
    def headline(self) -> str:
        kind, headline = self.first.kind, self.first.headline
        if kind == "crash":
            place = f" at address {self.first.address:#x}" * (self.first.address != 0)
            return f"crash: {launch.signal_name(self.first.signal)}{place}"
        return headline or f"leak: {amount([self])}, {FATES[kind]}"


@dataclass
class Run:
    request: Request
    command: "subprocess.Popen[bytes]"
    logs: list[Log]  # of the processes that were checked
    gaps: list[str]

    @property
    def findings(self) -> list[Finding]:
        return [finding for log in self.logs for finding in log.findings]

    @property
    def messages(self) -> list[str]:
        return [line for log in self.logs for line in log.messages]

    @property
    def is_complete(self) -> bool:
        doubts = ("leak report", "are lost", "looks lost")
        return not self.gaps and not any(each in m for each in doubts for m in self.messages)

    def suppressed(self, *kinds: str) -> int:
        return sum(f.times for f in self.findings if f.is_suppressed and f.kind in kinds)


def merge(run: Run) -> list[Merged]:
    """Errors, crashes, and then each kind of leak with the largest first."""
    order = ["error", "crash", *LEAK_KINDS]
    wanted = {"error", "crash"} | run.request.shown_kinds | run.request.failing_kinds
    merged: dict[object, Merged] = {}
    for finding in run.findings:
        if finding.is_suppressed or finding.kind not in wanted:
            continue
        stacks = {
            title: symbols.from_the_program([f for call in stack.calls[:CALLS_SHOWN] for f in call])
            for title, stack in finding.stacks.items()
        }
        # By line and not by address, since a compiler unrolls loops.
        lines = tuple((t, *((f.function, f.location) for f in s)) for t, s in stacks.items())
        key = (finding.headline.partition(":")[0], finding.kind, lines)
        entry = merged.setdefault(key, Merged(finding, stacks))
        entry.processes.append(finding.process)
        entry.times += finding.times
        entry.size += finding.size
    return sorted(merged.values(), key=lambda each: (order.index(each.first.kind), -each.size))


def amount(group: list[Merged]) -> str:
    size, blocks = sum(each.size for each in group), sum(each.times for each in group)
    return f"{plural(size, 'byte')} in {plural(blocks, 'block')}".replace(",", "")


def describe(entry: Merged) -> Iterator[str]:
    others = len(set(entry.processes)) - 1
    where = entry.processes[0] + (f" and {plural(others, 'other process')}" if others else "")
    repeats = f", {entry.times:,} times" if entry.first.headline and entry.times > 1 else ""
    yield f"{TOOL}: {entry.headline}"
    yield f"  in {where}{repeats}"
    for title, frames in entry.stacks.items():
        yield f"  {title} at:"
        for number, frame in enumerate(frames):
            name = frame.function or "?"
            name = name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}..."
            yield f"    #{number:<2} {name} {frame.location}{' (inlined)' * frame.is_inlined}"
    yield ""


def caveats(run: Run) -> Iterator[str]:
    if run.findings and not symbols.has_tools():
        yield f"{TOOL}: {symbols.NO_TOOLS}"
    yield from (f"{TOOL}: could not check {gap}" for gap in run.gaps[:MOST_GAPS])
    if len(run.gaps) > MOST_GAPS:
        yield f"{TOOL}: could not check {len(run.gaps) - MOST_GAPS} more"


def verdict(run: Run, merged: list[Merged]) -> str:
    errors, lost, lost_with = (
        [each for each in merged if each.first.kind == kind] for kind in ("error", *LEAK_KINDS[:2])
    )
    parts = [plural(len(errors), "error")] if errors else []
    parts += [f"{plural(len(lost), 'leak')} of {amount(lost)}"] if lost else []
    parts += [f"{amount(lost_with)} lost with those"] if lost_with else []
    if parts:
        return f"found {', '.join(parts)}"
    if not run.is_complete:
        return "the check is incomplete; nothing was found in the rest"
    return "no errors and no leaks" if run.request.finds_leaks else "no errors"


def text(run: Run) -> Iterator[str]:
    merged = merge(run)
    yield from run.messages
    for entry in merged:
        yield from describe(entry)
    yield from caveats(run)
    counts = {"error": run.suppressed("error"), "lost block": run.suppressed(*LEAK_KINDS)}
    notes = [f"{plural(count, noun)} suppressed" for noun, count in counts.items() if count]
    notes += ["private heaps were not checked"] * any(log.has_private_heaps for log in run.logs)
    details = "; ".join([plural(len(run.logs), "process"), *notes])
    yield f"{TOOL}: {verdict(run, merged)} ({details})"
