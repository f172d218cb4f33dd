"""Names the findings' frames, and decides which of them stand."""

import dataclasses
import functools
import os
import re
from pathlib import Path
from typing import Optional

from .. import symbols
from ..cli import ToolError
from . import lsan_options, suppressions, widths
from .log import Finding, Log
from .names import Namer, is_in_libc
from .request import FOUND, LEAK_KINDS, TOOL, Request
from .suppressions import Suppressions

OPERATOR = re.compile(r"_Z(n[wa]m(?!Pv)|d[la]Pv(?!S_))")  # but not those for placement


@functools.cache
def has_own_operators(module: str) -> bool:
    """A stripped one that has the C++ runtime linked into it still has its types' names."""
    if any(OPERATOR.match(n) for each in symbols.functions_of(module)[1] for n in each.names):
        return True
    content = Path(module).read_bytes() if os.access(module, os.R_OK) else b""
    return b"\0St9bad_alloc\0" in content and b"\0_Znwm\0" not in content


def is_real_mismatch(finding: Finding) -> bool:
    """A library may keep its own new and delete to itself. To libmm they are malloc and free."""
    for stack in finding.stacks.values():
        for call in stack.calls[:1] if not OPERATOR.match(stack.entry) else []:
            is_operator = any(frame.function.startswith("operator ") for frame in call)
            if is_operator or has_own_operators(call[0].module):
                return False
    return True


def is_lost_by_tcmalloc(finding: Finding) -> bool:
    """It drops its default extension as it starts, in every program that is linked with it."""
    frames = [frame for stack in finding.stacks.values() for call in stack.calls for frame in call]
    return finding.kind in LEAK_KINDS and any(
        "libtcmalloc" in frame.module for frame in frames[:1]
    )


def as_invalid_access(crash: Finding) -> Optional[Finding]:
    """Memcheck counts the access that a program dies of."""
    if crash.kind != "crash" or not crash.verb:
        return None
    headline = f"invalid access: {crash.verb} of address {crash.address:#x}"
    stacks = {"accessed": stack for stack in crash.stacks.values()}
    return dataclasses.replace(crash, kind="error", headline=headline, stacks=stacks)


def measure_accesses(findings: list[Finding]) -> None:
    """libc's string functions read more at a time than they were asked to."""
    accesses = [each for each in findings if each.code and "accessed" in each.stacks]
    accesses = [each for each in accesses if not is_in_libc(each.stacks["accessed"])]
    known = widths.of_instructions({each.code for each in accesses})
    for each in accesses:
        each.width = known.get(each.code, 0)


def name_frames(findings: list[Finding]) -> None:
    stacks = [stack for finding in findings for stack in finding.stacks.values()]
    known = symbols.look_up(place for stack in stacks for place in stack.places)
    for stack in stacks:
        stack.calls = [known[place] for place in stack.places]


@functools.cache
def in_force(files: tuple[Path, ...], built_in: str) -> Suppressions:
    own = suppressions.parse(built_in, "__lsan_default_suppressions")
    return suppressions.joined([*map(suppressions.load, files), own])


def rules_of(log: Log, request: Request) -> tuple[Suppressions, bool]:
    """Also whether the process wants leaks found. What is wrong with its own rules is said once."""
    files = tuple(request.suppression_files)
    try:
        options = lsan_options.parse(log.lsan_options, log.executable)
        own_files = (options.suppressions,) if options.suppressions else ()
        built_in = "\n".join(log.suppressions)
        return in_force(files + own_files, built_in), options.detects_leaks
    except (ToolError, OSError) as error:
        log.messages.append(f"{TOOL}: {log.name}'s own suppressions are ignored: {error}")
        return in_force(files, ""), True


def judge(logs: list[Log], request: Request) -> None:
    """Takes out what is no finding after all, and marks what is suppressed."""
    for log in logs if request.valgrind else []:
        log.findings += [*filter(None, map(as_invalid_access, log.findings))]
    findings = [finding for log in logs for finding in log.findings]
    name_frames(findings + [log.refusal for log in logs if log.refusal])
    measure_accesses(findings)
    shows_mismatches = not request.valgrind or request.valgrind.shows_mismatches
    ruled: list[tuple[Finding, Suppressions]] = []
    for log in (log for log in logs if log.findings):
        rules, wants_leaks = rules_of(log, request)
        log.findings = [
            each
            for each in log.findings
            if (wants_leaks or each.kind not in LEAK_KINDS)
            and not is_lost_by_tcmalloc(each)
            and (not each.is_mismatch or (shows_mismatches and is_real_mismatch(each)))
        ]
        ruled += [(each, rules) for each in log.findings if rules]
    namer = Namer(stack for finding, _ in ruled for stack in finding.stacks.values())
    # A leak comes before those that were lost with it.
    for finding, its in ruled:
        follows = finding.leader is not None and finding.leader.is_suppressed
        finding.is_suppressed = follows or its.cover(finding, namer)


def fails(finding: Finding, request: Request) -> bool:
    """A test may expect its child to crash, but not for want of memory."""
    is_counted = finding.kind in ("error", "timeout", *request.failing_kinds)
    is_counted |= finding.kind == "crash" and bool(finding.after_failures)
    return is_counted and not finding.is_suppressed


def status_for(log: Log) -> int:
    """An exitcode of 0 lets leaks pass, but not errors."""
    standing = [each for each in log.findings if not each.is_suppressed]
    if any(each.kind in ("error", "timeout") or each.after_failures for each in standing):
        return lsan_options.inherited().status or FOUND
    try:
        return lsan_options.parse(log.lsan_options).status
    except ToolError:
        return FOUND
