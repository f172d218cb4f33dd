"""Reads a heap snapshot (see docs/formats.md)."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Iterator, NamedTuple
from urllib.parse import unquote_to_bytes

from ..cli import ToolError, words_of_command

VERSION = 1
HEADING = ("command", "pid", "moment", "mode", "rss", "rss-files", "rss-address-map")


class Cells(NamedTuple):
    """A run of equal cells. All but the count are bytes, in each cell."""

    repeats: int
    size: int
    slot_size: int  # 0 unless they are slabs
    used: int
    free: int
    resident: int


class SizeBucket(NamedTuple):
    largest: int
    blocks: int
    total: int


@dataclass
class Area:
    kind: str
    start: int
    runs: list[Cells] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(run.repeats * run.size for run in self.runs)


@dataclass
class Snapshot:
    heading: dict[str, str] = field(default_factory=dict)
    areas: list[Area] = field(default_factory=list)
    sizes: list[SizeBucket] = field(default_factory=list)
    words: list[str] = field(default_factory=list)  # of the command

    def runs(self) -> Iterator[Cells]:
        return (run for area in self.areas for run in area.runs)


def read_numbers(words: list[str], count: int) -> list[int]:
    if len(words) != count or not all(re.fullmatch(r"[0-9]{1,20}", word) for word in words):
        raise ValueError(f"expected {count} whole number{'s' if count > 1 else ''}")
    return [int(word) for word in words]


def read_record(snapshot: Snapshot, key: str, words: list[str]) -> None:
    if key == "cells":
        run = Cells(*read_numbers(words, 6))
        is_possible = (
            run.repeats * run.size > 0 and max(run.used + run.free, run.resident) <= run.size
        )
        if not snapshot.areas or not is_possible:
            raise ValueError("these cells are impossible")
        snapshot.areas[-1].runs.append(run)
    elif key == "area":
        if len(words) != 2 or not re.fullmatch(r"0x[0-9a-f]{1,16}", words[1]):
            raise ValueError("expected a kind and an address")
        snapshot.areas.append(Area(words[0], int(words[1], 16)))
    elif key == "sizes":
        snapshot.sizes.append(SizeBucket(*read_numbers(words, 3)))
    elif key in HEADING and key not in snapshot.heading:
        if key.startswith("rss"):
            read_numbers(words, 1)
        if key == "command":
            snapshot.words = words_of_command(b"\0".join(map(unquote_to_bytes, words)))
        snapshot.heading[key] = " ".join(snapshot.words if key == "command" else words)
    else:
        raise ValueError(f"unexpected record {key[:20]!r}")


def check_first_line(path: Path, line: str) -> None:
    found = re.fullmatch(r"libmm-snapshot ([1-9][0-9]{0,8})", line.strip())
    if not found and "libmm-snapshot ".startswith(line):
        raise ToolError(f"{path} is {'cut short' if line else 'empty'}")
    if not found and "\0" in line:
        raise ToolError(f"{path} is not a libmm snapshot: it is not UTF-8 text")
    if not found:
        raise ToolError(f"{path} is not a libmm snapshot; MM_SNAPSHOT=path makes one")
    if int(found[1]) > VERSION:
        raise ToolError(
            f"{path} has the newer format version {found[1]}, and this mm-report reads up to"
            f" {VERSION}; upgrade libmm"
        )


def check_whole(snapshot: Snapshot, words: list[str]) -> None:
    lines = sum(1 + len(area.runs) for area in snapshot.areas) + len(snapshot.sizes)
    if read_numbers(words, 1) != [lines] or len(snapshot.heading) < len(HEADING):
        raise ValueError("lines have been lost or added")


def load(path: Path) -> Snapshot:
    snapshot = Snapshot()
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        check_first_line(path, file.readline(100))
        for number, line in enumerate(file, 2):
            key, *words = line.split() or [""]
            try:
                if key == "end":
                    check_whole(snapshot, words)
                    if any(rest.strip() for rest in file):
                        raise ValueError("text follows the end")
                    return snapshot
                if key:
                    read_record(snapshot, key, words)
            except ValueError as error:
                if line.endswith("\n"):
                    raise ToolError(f"{path} is damaged at line {number}: {error}") from None
    raise ToolError(f"{path} is cut short: it has no whole end line")
