"""Reads the files of MM_RECORD (see docs/formats.md)."""

import functools
import os
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Iterator, NamedTuple

from ..cli import ToolError, words_of_command
from ..symbols import Place

VERSION = 3
MAGIC = b"libmm-recording\n"
HEADING = struct.Struct("<16s4I8Q1024s")
POINT = struct.Struct("<3Q")
POINTS = 512
TRAILER = struct.Struct("<2Qq")  # of which version 1 has nothing, and version 2 the first
ENTRY = struct.Struct("<2I")
MODULE, MODULE_KIND = struct.Struct("<5Q32s"), 4
SITE, SITE_KIND = struct.Struct("<Q10d"), 5
HISTORY_POINTS = 128
HISTORY = struct.Struct(f"<2Q{2 * HISTORY_POINTS}f")

# Of versions 1 and 2.
OLD_MODULE, OLD_MODULE_KIND = struct.Struct("<3Q"), 1
OLD_SITE, OLD_SITE_KINDS = struct.Struct("<4Qd"), (2, 3)
OLD_HISTORY = struct.Struct(f"<2Q{HISTORY_POINTS}f")
DEEPEST_IN_VERSION_1 = 48

CUT = Place("", 1, "(deeper calls are cut)")
HAS_EXITED, WAS_ATTACHED = 1, 2
FILE_NAME = re.compile(r"\d+\.\d+")

PEAK, END, ALLOCATED, CALLS = range(4)
MEASURES = 4


class Figures(NamedTuple):
    peak: float
    end: float
    allocated: float
    calls: float
    history: tuple[float, ...] = ()  # live bytes at the end of each step; empty if always 0
    variances: tuple[float, ...] = (0,) * MEASURES  # of the first four's errors
    noise: tuple[float, ...] = ()  # the variance that samples have brought and taken by then
    coarsest: float = 0  # the most variance for each live byte
    blocks: float = 0  # at the end


class Module(NamedTuple):
    start: int  # of its code
    end: int
    bias: int
    file_offset: int
    build_id: str
    path: str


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
    live_at_snapshot: int = 0
    true_change: int = 0  # of all live bytes, while it was attached
    has_margins: bool = False
    modules: list[Module] = field(default_factory=list)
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
    return HEADING.size + POINTS * POINT.size + (0, 0, 8, TRAILER.size)[version]


def in_steps(recording: Recording, nanoseconds: int, values: list[float]) -> tuple[float, ...]:
    """The recording's steps may have become longer since the site last changed."""
    if not all(-1e18 < value < 1e30 for value in values):
        raise struct.error
    if not recording.step or not any(values):
        return ()
    stride = max(round(recording.step * 1e9 / max(nanoseconds, 1)), 1)
    steps = min(int(recording.seconds / recording.step) + 1, HISTORY_POINTS)
    return tuple([*values[:-1][stride - 1::stride], *values[-1:] * steps][:steps])


def read_site(body: bytes, recording: Recording, peak_number: int) -> tuple[Figures, bytes]:
    """And its frames."""
    number, *estimates, blocks, coarsest = SITE.unpack_from(body)
    nanoseconds, filled, *points = HISTORY.unpack_from(body, SITE.size)
    if not all(-1e18 < value < 1e60 for value in (*estimates, blocks, coarsest)):
        raise struct.error
    estimates = [max(value, 0) for value in estimates]
    estimates[:2] = estimates[:2] if number == peak_number else estimates[2:4]
    peak, end, allocated, calls = estimates[::2]
    history = in_steps(recording, nanoseconds, [*points[0:2 * filled:2][:-1], end])
    noise = in_steps(recording, nanoseconds, points[1:2 * filled:2]) if history else ()
    errors = tuple(estimates[1::2]), noise, max(coarsest, 0)
    figures = Figures(peak, end, allocated, calls, history, *errors, max(blocks, 0))
    return figures, body[SITE.size + HISTORY.size:]


def read_old_site(
    body: bytes, recording: Recording, peak_number: int, has_history: bool
) -> tuple[Figures, bytes]:
    number, at_peak, live, allocated, calls = OLD_SITE.unpack_from(body)
    if not 0 <= calls < 1e30:
        raise struct.error
    figures = Figures(at_peak if number == peak_number else live, live, allocated, calls)
    if not has_history:
        return figures, body[OLD_SITE.size:]
    nanoseconds, filled, *values = OLD_HISTORY.unpack_from(body, OLD_SITE.size)
    history = in_steps(recording, nanoseconds, [*values[:filled][:-1], live])
    return figures._replace(history=history), body[OLD_SITE.size + OLD_HISTORY.size:]


def read_module(kind: int, body: bytes) -> Module:
    layout = MODULE if kind == MODULE_KIND else OLD_MODULE
    start, end, bias, offset, length, digits = (*layout.unpack_from(body), 0, 0, b"")[:6]
    path = os.fsdecode(body[layout.size:].partition(b"\0")[0])
    return Module(start, end, bias, offset, digits[:length].hex(), path)


def read_entries(recording: Recording, content: bytes, version: int, peak_number: int) -> None:
    @functools.cache
    def place_of(address: int) -> Place:
        """A module may take the place of one that was closed."""
        for module in reversed(recording.modules):
            if module.start <= address < module.end:
                return Place(module.path, (address - module.bias) % 2**64)
        return CUT if address == CUT.offset else Place("", address)

    for kind, body in entries(content, version):
        if kind in (MODULE_KIND, OLD_MODULE_KIND):
            recording.modules.append(module := read_module(kind, body))
            place_of.cache_clear()
            recording.program = recording.program or module.path * (".so" not in module.path)
            continue
        if kind == SITE_KIND:
            figures, frames = read_site(body, recording, peak_number)
        elif kind in OLD_SITE_KINDS:
            figures, frames = read_old_site(body, recording, peak_number, kind == 3)
        else:
            continue
        places = [place_of(each) for (each,) in struct.iter_unpack("<Q", frames)]
        places += [CUT] * (version == 1 and len(places) >= DEEPEST_IN_VERSION_1)
        if figures.calls > 0:
            recording.sites.append((places, figures))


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
    words = words_of_command(command.rstrip(b"\0"))
    flags = ending == HAS_EXITED, bool(is_full)
    top = Moment(peak_time / 1e9, peak)
    recording = Recording(path, pid, words, *flags, start / 1e9, latest / 1e9, top)
    recording.is_attached = ending == WAS_ATTACHED
    try:
        if version >= 2:
            recording.step = step / 1e9 * POINTS / HISTORY_POINTS
        trailer = content[start_of_entries(1):start_of_entries(version)].ljust(TRAILER.size, b"\0")
        recording.private_peak, recording.live_at_snapshot, change = TRAILER.unpack(trailer)
        recording.true_change, recording.has_margins = change, version >= 3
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
