"""Makes sure, in the loader's own trace, that an allocator really serves a command."""

import os
import re
import shutil
from pathlib import Path
from typing import Optional

from ..programs import is_set_id, is_static
from .allocators import Allocator
from .job import Command

PROGRAM_IN_SCRIPT = re.compile(r"(?:^|[|&;(\n])\s*(?:\w+=\S*\s+)*([^\s|&;<>()]+)")


def malloc_library(trace: Path) -> Optional[str]:
    text = trace.read_text(errors="replace") if trace.exists() else ""
    # The loader ends a record with a second write, so the records of two threads may share a line.
    records = text.replace("\tbinding file ", "\n")
    bound: list[str] = re.findall(r"\] to (.*) \[0\]: normal symbol `malloc'", records)
    # A program that is not position-independent is also "bound" to its own stub.
    libraries = [name for name in bound if ".so" in name] or bound
    if libraries and libraries[-1] == f"{trace.parent}/allocator.so":
        return os.path.realpath(libraries[-1])
    return libraries[-1] if libraries else None


def is_same_library(found: Optional[str], wanted: str) -> bool:
    if found and "/" not in wanted:
        return os.path.basename(found) == wanted
    return found is not None and os.path.realpath(found) == os.path.realpath(wanted)


def why_not_served(command: Command, allocator: Allocator, folder: Path) -> Optional[str]:
    """Judges a traced run by its first process. None means that the allocator served it."""
    found = malloc_library(folder / f"trace.{(folder / 'subject.pid').read_text().strip()}")
    program = command.program() or command.label
    if is_same_library(found, allocator.library):
        return None
    if found and ".so" not in found:
        return f"{program} has a malloc of its own"
    if found:
        return f"{allocator.library} could not be loaded, or has no malloc; {found} served instead"
    if command.program() and is_set_id(program):
        return f"{program} is set-uid or set-gid, so it ignores LD_PRELOAD"
    return f"{program} is statically linked (or has file capabilities), so it ignores LD_PRELOAD"


def why_not_served_as_another_user(allocator: Allocator, folder: Path) -> Optional[str]:
    """Another user may not write in `folder`, and then the loader traces to standard output."""
    found = malloc_library(folder / "subject.output")
    if not found or is_same_library(found, allocator.library):
        return None
    return f"{found} served after a change of user; can that user read {allocator.library}?"


def missing_programs(folder: Path) -> list[str]:
    """Those that the shell did not find. A pipeline succeeds without all but its last."""
    with open(folder / "subject.errors", errors="replace") as errors:
        pattern = r"^/bin/sh: (?:line )?\d+: (.*): (?:command )?not found$"
        return sorted(set(re.findall(pattern, errors.read(1 << 16), re.MULTILINE)))


def unserved_parts(command: Command, folder: Path) -> list[str]:
    """The programs within a command, such as a pipeline's, that no preloaded allocator reaches."""
    libraries = {malloc_library(trace) for trace in folder.glob("trace.*")}
    parts = [f"{name} has a malloc of its own" for name in libraries if name and ".so" not in name]
    for word in PROGRAM_IN_SCRIPT.findall(command.script or ""):
        program = shutil.which(word)
        if program and (is_static(program) or is_set_id(program)):
            parts.append(f"{word} is statically linked or set-uid")
    return sorted(set(parts))
