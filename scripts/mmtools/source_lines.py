"""Adds file and line to each module+offset in libmm's messages and reports."""

import re
from typing import Optional

from . import symbols
from .cli import ToolError
from .symbols import Frame, Place

FRAME = re.compile(r"\s+#\d+ +(\S+) \((?:(.+)\+)?(0x[0-9a-f]+)\)\s*$")
CALLER = re.compile(r"called from ()(.+)\+(0x[0-9a-f]+)\s*$")


def place_in(line: str) -> Optional[Place]:
    found = FRAME.match(line) or CALLER.search(line)
    return Place(found[2] or "", int(found[3], 16), found[1].strip("?")) if found else None


def extend(line: str, frames: list[Frame]) -> str:
    if frames and frames[-1].function:
        line = line.replace(" ? (", f" {frames[-1].function} (", 1)

    def describe(frame: Frame) -> str:
        name = "" if f" {frame.function} " in line else frame.function
        return f"{name} at {frame.location}".strip() if frame.file else name

    return f"{line} {', inlined in '.join(map(describe, frames))}".rstrip()


def annotate(report: str) -> str:
    if not symbols.has_tools():
        raise ToolError(symbols.NO_TOOLS)
    lines = [(line, place_in(line)) for line in report.splitlines()]
    known = symbols.look_up(place for _, place in lines if place)
    return "".join(f"{extend(line, known[place]) if place else line}\n" for line, place in lines)
