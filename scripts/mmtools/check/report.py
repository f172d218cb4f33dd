"""Merges the findings of all the processes, and words them for people."""

import shlex
import subprocess
from dataclasses import dataclass, field
from typing import Hashable, Iterator

from .. import launch, symbols
from ..cli import plural
from ..symbols import Frame
from .gaps import Gap
from .log import Finding, Log
from .request import LEAK_KINDS, TOOL, Request

LONGEST_NAME = 160
CALLS_SHOWN = 20
MOST_GAPS = 12
MOST_NUMBERS = 8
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
        stack = self.first.stacks.get("allocated")
        is_heap = stack is not None and stack.entry == "mm_heap_create"
        what = ": a heap that was never destroyed" * is_heap
        return headline or f"leak: {amount([self])}, {FATES[kind]}{what}"


@dataclass
class Run:
    request: Request
    command: "subprocess.Popen[bytes]"
    logs: list[Log]  # of the processes that were checked
    gaps: list[Gap]
    notes: list[str] = field(default_factory=list)  # for the summary

    @property
    def findings(self) -> list[Finding]:
        return [finding for log in self.logs for finding in log.findings]

    @property
    def messages(self) -> list[str]:
        return [line for log in self.logs for line in log.messages]

    @property
    def is_complete(self) -> bool:
        return not self.gaps

    @property
    def fails_by_gaps(self) -> bool:
        """The status of a command that a signal has killed says enough, unless --strict."""
        is_killed = self.command.returncode < 0
        return any(self.request.is_strict or (g.fails_run and not is_killed) for g in self.gaps)

    def suppressed(self, *kinds: str) -> int:
        return sum(f.times for f in self.findings if f.is_suppressed and f.kind in kinds)


def stacks_of(finding: Finding) -> dict[str, list[Frame]]:
    """A bad access starts at its instruction, even in a library."""
    stacks = {}
    for title, stack in finding.stacks.items():
        frames = [frame for call in stack.calls[:CALLS_SHOWN] for frame in call]
        own = symbols.from_the_program(frames)
        stacks[title] = frames[:frames.index(own[0])] + own if title == "accessed" and own else own
    return stacks


def identity_of(finding: Finding) -> Hashable:
    """By line and not by address, since a compiler unrolls loops."""
    lines = []
    for title, frames in stacks_of(finding).items():
        lines.append((title, *((f.function, f.location) for f in symbols.from_the_program(frames))))
    return (finding.kind, finding.name, finding.verb, *lines)


def merge(run: Run) -> list[Merged]:
    """Errors, crashes, and then each kind of leak with the largest first."""
    order = ["error", "crash", "timeout", *LEAK_KINDS]
    wanted = {"error", "crash", "timeout"} | run.request.shown_kinds | run.request.failing_kinds
    merged: dict[Hashable, Merged] = {}
    for finding in run.findings:
        if finding.is_suppressed or finding.kind not in wanted:
            continue
        entry = merged.setdefault(identity_of(finding), Merged(finding, stacks_of(finding)))
        entry.processes.append(finding.process)
        entry.times += finding.times
        entry.size += finding.size
    return sorted(merged.values(), key=lambda each: (order.index(each.first.kind), -each.size))


def amount(group: list[Merged]) -> str:
    size, blocks = sum(each.size for each in group), sum(each.times for each in group)
    return f"{plural(size, 'byte')} in {plural(blocks, 'block')}".replace(",", "")


def repeating_command(request: Request, number: int) -> str:
    flags = request.sweep.repeat_flags if request.sweep else []
    return shlex.join([TOOL, f"--fail={number}", *flags, "--", *request.command])


def describe(entry: Merged, request: Request) -> Iterator[str]:
    others = len(set(entry.processes)) - 1
    where = entry.processes[0] + (f" and {plural(others, 'other process')}" if others else "")
    repeats = f", {entry.times:,} times" if entry.first.kind == "error" and entry.times > 1 else ""
    yield f"{TOOL}: {entry.headline}"
    yield f"  in {where}{repeats}"
    for title, frames in entry.stacks.items():
        yield f"  {title} at:"
        for number, frame in enumerate(frames):
            name = frame.function or "?"
            name = name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}..."
            yield f"    #{number:<2} {name} {frame.location}{' (inlined)' * frame.is_inlined}"
    if numbers := entry.first.after_failures:
        yield f"  to repeat it: {repeating_command(request, numbers[0])}"
        more = ", ".join(map(str, numbers[1:MOST_NUMBERS]))
        more += ", ..." * (len(numbers) > MOST_NUMBERS)
        yield from [f"  also with --fail={more}"] * (len(numbers) > 1)
    yield ""


def share_guarded(logs: list[Log]) -> str:
    blocks, guarded = (
        sum(program[name] for log in logs for program in log.traffic)
        for name in ("allocations", "guarded")
    )
    if not blocks:
        return "no blocks to guard"
    return f"{100 * guarded // blocks}% of {plural(blocks, 'block')} guarded"


def caveats(run: Run) -> Iterator[str]:
    if run.findings and not symbols.has_tools():
        yield f"{TOOL}: {symbols.NO_TOOLS}"
    yield from (f"{TOOL}: could not check {gap.text}" for gap in run.gaps[:MOST_GAPS])
    if len(run.gaps) > MOST_GAPS:
        yield f"{TOOL}: could not check {len(run.gaps) - MOST_GAPS} more"
    if run.request.fail and not any(log.refusal for log in run.logs):
        calls = plural(max((log.calls for log in run.logs), default=0), "allocation")
        yield f"{TOOL}: --fail={run.request.fail} had no effect: no process made more than {calls}"
    if run.request.mode == "exact" and run.command.returncode != 0:
        yield f"{TOOL}: if it fails only with --guard-exact, it may need blocks aligned to 16 bytes"


def verdict(run: Run, merged: list[Merged]) -> str:
    errors, lost, lost_with = (
        [each for each in merged if each.first.kind == kind] for kind in ("error", *LEAK_KINDS[:2])
    )
    parts = [plural(len(errors), "error")] if errors else []
    for kind in ("crash", "timeout") if run.request.sweep else ():
        count = sum(each.first.kind == kind for each in merged)
        parts += [plural(count, kind)] if count else []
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
        yield from describe(entry, run.request)
    yield from caveats(run)
    counts = {"error": run.suppressed("error"), "lost block": run.suppressed(*LEAK_KINDS)}
    notes = [f"{plural(count, noun)} suppressed" for noun, count in counts.items() if count]
    notes += ["fixed heaps were not checked"] * any(log.has_fixed_heaps for log in run.logs)
    notes += [share_guarded(run.logs)] * any(any(log.traffic) for log in run.logs)
    details = "; ".join([*(run.notes or [plural(len(run.logs), "process")]), *notes])
    yield f"{TOOL}: {verdict(run, merged)} ({details})"
