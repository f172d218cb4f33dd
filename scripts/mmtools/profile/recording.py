"""Reads the files of MM_RECORD (see docs/formats.md)."""

import functools
import os
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Iterator, NamedTuple

from ..cli import ToolError
from ..symbols import Place

VERSION = 2
MAGIC = b"libmm-recording\n"
HEADING = struct.Struct("<16s4I8Q1024s")
POINT = struct.Struct("<3Q")
POINTS = 512
ENTRY = struct.Struct("<2I")
MODULE, MODULE_KIND = struct.Struct("<3Q"), 1
SITE, SITE_KIND = struct.Struct("<4Qd"), 2
HISTORY_POINTS = 128
HISTORY, SITE_WITH_HISTORY_KIND = struct.Struct(f"<2Q{HISTORY_POINTS}f"), 3
CUT = Place("", 1, "(deeper calls are cut)")
DEEPEST_IN_VERSION_1 = 48
HAS_EXITED, WAS_ATTACHED = 1, 2
FILE_NAME = re.compile(r"\d+\.\d+")


class Figures(NamedTuple):
    peak: float
    end: float
    allocated: float
    calls: float
    history: tuple[float, ...] = ()  # live bytes at the end of each step; empty if always 0


MEASURES = 4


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
    step: float = 0  # of the sites' histories; 0 if there are none
    private_peak: int = 0
    is_attached: bool = False  # it began after the process did
    has_python_malloc: bool = False  # as far as the tool knows
    program: str = ""  # the executable's file
    compared: list[str] = field(default_factory=list)  # the two profiles that it stands for
    live: list[Moment] = field(default_factory=list)
    rss: list[Moment] = field(default_factory=list)
    sites: list[tuple[list[Place], Figures]] = field(default_factory=list)

    @property
    def name(self) -> str:
        """A server may have written a title, with paths in it, over its arguments."""
        first = self.words[0]
        is_path = os.path.basename(first) == os.path.basename(self.program) or os.path.exists(first)
        return os.path.basename(first if is_path else first.partition(" ")[0].rstrip(":"))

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
            if not recording.is_attached:
                recording.rss.append(Moment(end, rss))


def entries(content: bytes, version: int) -> Iterator[tuple[int, bytes]]:
    offset = start_of_entries(version)
    while offset < len(content):
        kind, size = ENTRY.unpack_from(content, offset)
        if size < ENTRY.size or offset + size > len(content):
            raise struct.error
        yield kind, content[offset + ENTRY.size:offset + size]
        offset += size


def start_of_entries(version: int) -> int:
    return HEADING.size + POINTS * POINT.size + 8 * (version >= 2)


def history_in(body: bytes, recording: Recording, live: int) -> tuple[float, ...]:
    """In the recording's steps, which may have become longer since the site last changed."""
    nanoseconds, filled, *values = HISTORY.unpack_from(body, SITE.size)
    if filled == 0 or not (live or any(values[:filled])):
        return ()
    if not all(0 <= value < 1e18 for value in values):
        raise struct.error
    stride = max(round(recording.step * 1e9 / max(nanoseconds, 1)), 1)
    steps = min(int(recording.seconds / recording.step) + 1, HISTORY_POINTS)
    return tuple([*values[:filled - 1][stride - 1::stride], *[live] * steps][:steps])


def read_entries(recording: Recording, content: bytes, version: int, peak_number: int) -> None:
    modules: list[tuple[int, int, int, str]] = []

    @functools.cache
    def place_of(address: int) -> Place:
        """A module may take the place of one that was closed."""
        for start, end, bias, path in reversed(modules):
            if start <= address < end:
                return Place(path, (address - bias) % 2**64)
        return CUT if address == CUT.offset else Place("", address)

    for kind, body in entries(content, version):
        if kind == MODULE_KIND:
            start, end, bias = MODULE.unpack_from(body)
            path = body[MODULE.size:].partition(b"\0")[0].decode(errors="surrogateescape")
            modules.append((start, end, bias, path))
            place_of.cache_clear()
            recording.program = recording.program or path * (".so" not in path)
        elif kind in (SITE_KIND, SITE_WITH_HISTORY_KIND):
            number, at_peak, live, allocated, calls = SITE.unpack_from(body)
            has_history = kind == SITE_WITH_HISTORY_KIND and recording.step > 0
            frames = body[SITE.size + HISTORY.size * (kind == SITE_WITH_HISTORY_KIND):]
            places = [place_of(each) for (each,) in struct.iter_unpack("<Q", frames)]
            places += [CUT] * (version == 1 and len(places) >= DEEPEST_IN_VERSION_1)
            if not 0 <= calls < 1e30:
                raise struct.error
            peak = at_peak if number == peak_number else live
            history = history_in(body, recording, live) if has_history else ()
            if calls > 0:
                recording.sites.append((places, Figures(peak, live, allocated, calls, history)))


def load(path: Path) -> Recording:
    with path.open("rb") as file:
        head = file.read(HEADING.size)
        if not head.startswith(MAGIC):
            raise ToolError(f"{path} is not a libmm recording; mm-profile and MM_RECORD make them")
        if len(head) < HEADING.size:
            raise ToolError(f"{path} is cut short")
        _, version, pid, ending, is_full, used, *rest = HEADING.unpack(head)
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
    flags = ending == HAS_EXITED, bool(is_full)
    top = Moment(peak_time / 1e9, peak)
    recording = Recording(path, pid, words, *flags, start / 1e9, latest / 1e9, top)
    recording.is_attached = ending == WAS_ATTACHED
    try:
        if version >= 2:
            recording.step = step / 1e9 * POINTS / HISTORY_POINTS
            (recording.private_peak,) = struct.unpack_from("<Q", content, start_of_entries(1))
        read_timeline(recording, content, step / 1e9)
        read_entries(recording, content, version, peak_number)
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
