"""Merges the findings of all the processes, and words them for people."""

import re
from dataclasses import dataclass, field
from typing import Iterator

from . import suppressions, symbols
from .check_log import Finding
from .symbols import Frame

LONGEST_NAME = 160


@dataclass
class Merged:
    first: Finding
    stacks: dict[str, list[Frame]]
    processes: list[str] = field(default_factory=list)
    times: int = 0
    size: int = 0


@dataclass
class Report:
    errors: list[Merged]
    lost: list[Merged]
    lost_with: list[Merged]
    suppressed: int


def merge(findings: list[Finding], patterns: list[re.Pattern[str]]) -> Report:
    known = symbols.look_up(p for each in findings for stack in each.stacks.values() for p in stack)

    def frames_of(finding: Finding, title: str) -> list[Frame]:
        return [frame for place in finding.stacks[title] for frame in known[place]]

    def is_suppressed(leak: Finding) -> bool:
        own = suppressions.any_match(patterns, frames_of(leak, "allocated"))
        return own or (leak.leader is not None and is_suppressed(leak.leader))

    merged: dict[object, Merged] = {}
    suppressed = 0
    for finding in findings:
        if not finding.headline and is_suppressed(finding):
            suppressed += finding.times
            continue
        stacks = {t: symbols.from_the_program(frames_of(finding, t)) for t in finding.stacks}
        # By line and not by address, since a compiler unrolls loops.
        lines = tuple((t, *((f.function, f.location) for f in s)) for t, s in stacks.items())
        key = (finding.headline.partition(":")[0], finding.leader is None, lines)
        entry = merged.setdefault(key, Merged(finding, stacks))
        entry.processes.append(finding.process)
        entry.times += finding.times
        entry.size += finding.size
    leaks = sorted((m for m in merged.values() if not m.first.headline), key=lambda m: -m.size)
    return Report(
        [each for each in merged.values() if each.first.headline],
        [each for each in leaks if not each.first.leader],
        [each for each in leaks if each.first.leader],
        suppressed,
    )


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


def amount(group: list[Merged]) -> str:
    size, blocks = sum(each.size for each in group), sum(each.times for each in group)
    return f"{plural(size, 'byte')} in {plural(blocks, 'block')}".replace(",", "")


def describe(headline: str, entry: Merged) -> Iterator[str]:
    others = len(set(entry.processes)) - 1
    where = entry.processes[0] + (f" and {plural(others, 'other process')}" if others else "")
    repeats = f", {entry.times:,} times" if entry.first.headline and entry.times > 1 else ""
    yield f"mm-check: {headline}"
    yield f"  in {where}{repeats}"
    for title, frames in entry.stacks.items():
        yield f"  {title} at:"
        for number, frame in enumerate(frames):
            name = frame.function or "?"
            name = name if len(name) <= LONGEST_NAME else f"{name[:LONGEST_NAME]}..."
            yield f"    #{number:<2} {name} {frame.location}{' (inlined)' * frame.is_inlined}"
    yield ""


def details(report: Report) -> Iterator[str]:
    for entry in report.errors:
        yield from describe(entry.first.headline, entry)
    for entry in report.lost:
        yield from describe(f"leak: {amount([entry])}, directly lost", entry)
    for entry in report.lost_with:
        yield from describe(f"leak: {amount([entry])}, lost with other blocks", entry)


def summary(report: Report) -> str:
    """Empty if nothing was found."""
    parts = [plural(len(report.errors), "error")] if report.errors else []
    if report.lost:
        parts.append(f"{plural(len(report.lost), 'leak')} of {amount(report.lost)}")
    if report.lost_with:
        parts.append(f"{amount(report.lost_with)} lost with those")
    return ", ".join(parts)
