"""Memcheck's text, which ctest and many scripts read."""

import os
from typing import Iterator

from .. import launch, location
from ..symbols import Frame
from . import report, valgrind_suppressions
from .log import Log
from .request import LEAK_KINDS, TOOL, Valgrind
from .valgrind_records import FATES, Records


def banner() -> str:
    return f"{TOOL} {location.version()}, in the place of Memcheck"


def stack_lines(frames: list[Frame]) -> Iterator[str]:
    for number, frame in enumerate(frames):
        file = os.path.basename(frame.file)
        place = f"{file}:{frame.line}" if file else f"in {frame.module}"
        name = frame.function or "???"
        yield f"   {'by' if number else 'at'} 0x{frame.offset:X}: {name} ({place})"


def amount(log: Log, kinds: tuple[str, ...], is_suppressed: bool) -> str:
    chosen = [f for f in log.findings if f.kind in kinds and f.is_suppressed == is_suppressed]
    return f"{sum(f.size for f in chosen):,} bytes in {sum(f.times for f in chosen):,} blocks"


def heap_summary(log: Log) -> Iterator[str]:
    """What the C and C++ libraries keep for good counts as freed, since Valgrind has it freed."""
    traffic = log.traffic[-1]
    blocks = max(traffic["allocations"] - traffic["frees"], 0)
    size = max(traffic["bytes_allocated"] - traffic["bytes_freed"], 0)
    if log.has_leak_report:
        left = [each for each in log.findings if each.kind in LEAK_KINDS]
        blocks, size = sum(each.times for each in left), sum(each.size for each in left)
    yield "HEAP SUMMARY:"
    yield f"    in use at exit: {size:,} bytes in {blocks:,} blocks"
    yield (
        f"  total heap usage: {traffic['allocations']:,} allocs,"
        f" {max(traffic['allocations'] - blocks, 0):,} frees,"
        f" {traffic['bytes_allocated']:,} bytes allocated"
    )
    yield f"  against bad reads: {report.share_guarded([log])}"
    yield ""


def leak_summary(log: Log, valgrind: Valgrind) -> Iterator[str]:
    if not any(each.kind in LEAK_KINDS for each in log.findings):
        yield "All heap blocks were freed -- no leaks are possible"
    else:
        yield "LEAK SUMMARY:"
        for kind, fate in FATES.items():
            yield f"{fate:>18}: {amount(log, (kind,), False)}"
        yield f"{'suppressed':>18}: {amount(log, LEAK_KINDS, True)}"
        if valgrind.leak_check == "summary":
            yield "Rerun with --leak-check=full to see details of leaked memory"
    yield ""


def findings(records: Records, valgrind: Valgrind, of_leaks: bool) -> Iterator[tuple[bool, str]]:
    """Each line, and whether it is a part of a suppression, which has no prefix."""
    for record in (r for r in records.shown if (r.finding.kind in LEAK_KINDS) == of_leaks):
        lines = [record.what, *stack_lines(record.frames)]
        for remark in record.remarks:
            lines += [f" {remark.text}", *stack_lines(remark.frames)]
        yield from ((False, line) for line in [*lines, ""])
        if valgrind.generates_suppressions:
            for entry in valgrind_suppressions.generate(record.finding, valgrind.callers):
                yield from ((True, e) for e in valgrind_suppressions.as_text(entry).splitlines())


def of_process(records: Records, valgrind: Valgrind, command: str) -> Iterator[str]:
    log, is_talkative = records.log, not valgrind.is_quiet
    lines: list[tuple[bool, str]] = []

    def say(*texts: str) -> None:
        lines.extend((False, text) for text in texts)

    if is_talkative:
        say(banner(), f"Command: {command}", "")
    say(*log.messages)
    lines += findings(records, valgrind, of_leaks=False)
    for crash in records.crashes:
        name = f"{crash.what} ({launch.signal_name(int(crash.what))})"
        say(f"Process terminating with default action of signal {name}", *stack_lines(crash.frames))
    if log.left_for:
        say(f"It has become {log.left_for}, which only --trace-children=yes would check", "")
    elif is_talkative and any(log.traffic[-1:]):
        say(*heap_summary(log))
    lines += findings(records, valgrind, of_leaks=True)
    if is_talkative and log.has_leak_report:
        say(*leak_summary(log, valgrind))
    if is_talkative:
        hidden = [each for each in log.findings if each.is_suppressed]
        times = sum(each.times if each.kind == "error" else 1 for each in hidden)
        say(
            f"ERROR SUMMARY: {records.errors} errors from {records.contexts} contexts"
            f" (suppressed: {times} from {len(hidden)})"
        )
    return (text if is_bare else f"=={log.pid}== {text}" for is_bare, text in lines)
