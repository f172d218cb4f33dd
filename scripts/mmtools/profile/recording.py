"""Reads the files of MM_RECORD (see docs/formats.md)."""

import functools
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..cli import ToolError
from ..symbols import Place

VERSION = 1
MAGIC = b"libmm-recording\n"
HEADING = struct.Struct("<16s4I8Q1024s")
POINT = struct.Struct("<3Q")
POINTS = 512
ENTRY = struct.Struct("<2I")
MODULE, MODULE_KIND = struct.Struct("<3Q"), 1
SITE, SITE_KIND = struct.Struct("<4Qd"), 2
FILE_NAME = re.compile(r"\d+\.\d+")


class Figures(NamedTuple):
    peak: float
    end: float
    allocated: float
    calls: float


class Moment(NamedTuple):
    seconds: float
    size: int


@dataclass
class Recording:
    path: Path
    pid: int
    words: list[str]
    has_exited: bool
    is_full: bool
    start: float  # on the monotonic clock
    seconds: float
    peak: Moment
    live: list[Moment] = field(default_factory=list)
    rss: list[Moment] = field(default_factory=list)
    sites: list[tuple[list[Place], Figures]] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.words[0].rpartition("/")[2]

    @property
    def most_rss(self) -> int:
        return max((moment.size for moment in self.rss), default=0)


def is_one(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read_timeline(recording: Recording, content: bytes, step: float) -> None:
    points = POINT.iter_unpack(content[HEADING.size:][:POINTS * POINT.size])
    for index, (most, last, rss) in enumerate(points):
        if rss:
            end = min((index + 1) * step, recording.seconds)
            recording.live += [Moment(index * step, most), Moment(end, last)]
            recording.rss.append(Moment(end, rss))


def read_entries(recording: Recording, content: bytes, peak_number: int) -> None:
    modules: list[tuple[int, int, int, str]] = []

    @functools.cache
    def place_of(address: int) -> Place:
        """A module may take the place of one that was closed."""
        for start, end, bias, path in reversed(modules):
            if start <= address < end:
                return Place(path, address - bias)
        return Place("", address)

    offset = HEADING.size + POINTS * POINT.size
    while offset < len(content):
        kind, size = ENTRY.unpack_from(content, offset)
        if size < ENTRY.size or offset + size > len(content):
            raise struct.error
        body = content[offset + ENTRY.size:offset + size]
        if kind == MODULE_KIND:
            start, end, bias = MODULE.unpack_from(body)
            path = body[MODULE.size:].partition(b"\0")[0].decode(errors="surrogateescape")
            modules.append((start, end, bias, path))
            place_of.cache_clear()
        elif kind == SITE_KIND:
            number, at_peak, live, allocated, calls = SITE.unpack_from(body)
            places = [place_of(each) for (each,) in struct.iter_unpack("<Q", body[SITE.size:])]
            if not 0 <= calls < 1e30:
                raise struct.error
            peak = at_peak if number == peak_number else live
            if calls > 0:
                recording.sites.append((places, Figures(peak, live, allocated, calls)))
        offset += size


def load(path: Path) -> Recording:
    with path.open("rb") as file:
        head = file.read(HEADING.size)
        if not head.startswith(MAGIC):
            raise ToolError(f"{path} is not a libmm recording; mm-profile and MM_RECORD make them")
        if len(head) < HEADING.size:
            raise ToolError(f"{path} is cut short")
        _, version, pid, has_exited, is_full, used, *rest = HEADING.unpack(head)
        if version > VERSION:
            raise ToolError(
                f"{path} has the newer format version {version}, and this tool reads up to"
                f" {VERSION}; upgrade libmm"
            )
        if used > path.stat().st_size:
            raise ToolError(f"{path} is cut short")
        content = head + file.read(max(used - len(head), 0))
    start, latest, step, _, peak, peak_time, peak_number, command = rest
    words = command.rstrip(b"\0").decode(errors="replace").split("\0")
    flags = bool(has_exited), bool(is_full)
    top = Moment(peak_time / 1e9, peak)
    recording = Recording(path, pid, words, *flags, start / 1e9, latest / 1e9, top)
    try:
        read_timeline(recording, content, step / 1e9)
        read_entries(recording, content, peak_number)
    except struct.error:
        raise ToolError(f"{path} is damaged") from None
    return recording


def files_in(folder: Path) -> list[Path]:
    """A process that was killed at its very start has left one with nothing in it."""
    return [path for path in folder.iterdir() if FILE_NAME.fullmatch(path.name) and is_one(path)]


def load_all(source: Path) -> list[Recording]:
    """The largest first."""
    recordings = [load(path) for path in (files_in(source) if source.is_dir() else [source])]
    if not recordings:
        raise ToolError(f"{source} has no libmm recording; mm-profile and MM_RECORD make them")
    return sorted(recordings, key=lambda each: (-each.peak.size, each.start))
