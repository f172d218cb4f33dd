"""Has a running process take samples, and copies them into a recording of the usual kind."""

import contextlib
import os
import secrets
import shutil
import signal
import stat
import struct
import time
from pathlib import Path
from typing import Iterator, Optional

from .. import probe, proc, remote
from ..cli import ToolError, write_whole
from ..remote import Ended, Mapping, Process, Unreadable
from . import recording, watcher
from .recording import HEADING, MODULE, MODULE_KIND, TRAILER, Moment

BEAT_SECONDS = 0.1
BEATS_FOR_A_COPY = 5
REQUEST_TO_STOP = 1
LARGEST_RECORDING = 64 << 20
REFUSALS = {
    1: "is set-uid or set-gid, and such a program takes no request; mm-stat can read its figures",
    2: "is being recorded already; give the folder in its MM_RECORD to mm-report",
    4: "runs on musl, where libmm cannot take call stacks; mm-stat can read its figures",
}
NO_MEMORY = 3


class Attachment:
    def __init__(self, process: Process, folder: Path) -> None:
        self.process, self.folder = process, folder
        self.run = secrets.randbelow(2**32 - 1) + 1
        self.command = proc.read_proc(f"{process.folder}/cmdline")[:1023]
        self.has_python_malloc = b"PYTHONMALLOC=malloc" in proc.read_proc(
            f"{process.folder}/environ"
        )
        self.content = b""
        self.paths: dict[int, str] = {}  # of the modules, by their starts
        self.rss: list[Moment] = []
        self.answered_at = self.copied_at = 0.0
        self.remark = ""
        self.live_at_start = self.live = self.count_live()
        self.file = folder / f"{process.pid}.1"

    def count_live(self) -> int:
        return int(probe.counts(self.process)["live_bytes"])

    def check_is_free(self) -> None:
        label = self.process.label
        if reason := REFUSALS.get(self.process.field(remote.REFUSAL)):
            raise ToolError(f"{label} {reason}")
        if (request := self.process.field(remote.REQUEST)) >> 32:
            time.sleep(10 * BEAT_SECONDS)
            if (later := self.process.field(remote.REQUEST)) >> 32 and later != request:
                raise ToolError(f"{label} is being profiled already; try again when that has ended")

    def reachable_path(self, mapping: Mapping) -> str:
        """A file that has been replaced, or is in another mount namespace, is copied."""
        path = mapping.path.removesuffix(" (deleted)")
        own = f"/proc/{self.process.folder}"
        ways = [f"/proc/{self.process.pid}/map_files/{mapping.start:x}-{mapping.end:x}"]
        with contextlib.suppress(OSError):
            ways += [f"{own}/exe"] * (os.readlink(f"{own}/exe") == mapping.path)
        ways += [f"{own}/root{path}", path] * (path == mapping.path)
        for way in ways:
            with contextlib.suppress(OSError):
                if not stat.S_ISREG(os.stat(way).st_mode):
                    break
                if os.path.exists(path) and os.path.samefile(way, path):
                    return path
                copy = self.folder / f"files/{mapping.start:x}" / os.path.basename(path)
                copy.parent.mkdir(parents=True, exist_ok=True)
                return str(shutil.copyfile(way, copy))
        return f"{path} (replaced)"

    def find_modules(self, content: bytes) -> None:
        mappings: list[Mapping] = []
        for kind, body in recording.entries(content, recording.VERSION):
            if kind == MODULE_KIND and (start := MODULE.unpack_from(body)[0]) not in self.paths:
                mappings = mappings or list(self.process.mappings())
                files = (m for m in mappings if m.start <= start < m.end and m.path.startswith("/"))
                self.paths[start] = next(map(self.reachable_path, files), "")

    def copy(self) -> None:
        """The last whole copy stays, in case the process ends or moves the recording meanwhile."""
        with contextlib.suppress(Unreadable, struct.error, OSError):
            address = self.process.field(remote.RECORDING)
            magic, version, _, _, _, used, *_ = HEADING.unpack(
                self.process.read(address, HEADING.size)
            )
            if (magic, version) != (recording.MAGIC, recording.VERSION) or used > LARGEST_RECORDING:
                return
            content = self.process.read(address, max(used, recording.start_of_entries(version)))
            self.find_modules(content)
            is_served = self.process.field(remote.RUN_SERVED) == self.run
            if is_served and self.process.field(remote.RECORDING) == address:
                self.live = self.count_live()
                self.content, self.copied_at = content, time.monotonic()
        if self.content:
            self.write()

    def beat(self, number: int) -> bool:
        """False once the process has given this run up."""
        is_served = self.process.field(remote.RUN_SERVED) == self.run
        if self.answered_at and not is_served:
            return False
        if is_served and self.process.field(remote.REFUSAL) == NO_MEMORY:
            raise ToolError(f"{self.process.label} has no memory for samples; raise its limit")
        self.process.set_field(remote.REQUEST, self.run << 32 | number % 2**32)
        if number == 0:
            probe.nudge(self.process)
        watcher.note(self.rss, self.process.rss())
        if is_served and (number % BEATS_FOR_A_COPY == 0 or not self.answered_at):
            self.answered_at = self.answered_at or time.monotonic()
            self.copy()
        return True

    def sample(self, seconds: Optional[float], interval: int) -> None:
        self.process.set_field(remote.SAMPLING, interval)
        deadline = time.monotonic() + (float("inf") if seconds is None else seconds)
        try:
            with interruptions() as interrupted, self.stopping_at_end():
                beats = 0
                while True:
                    if not self.beat(beats):
                        self.remark = "the sampling ended early, since this tool was held up"
                        return
                    if interrupted or time.monotonic() >= deadline:
                        break
                    beats += 1
                    time.sleep(min(BEAT_SECONDS, max(deadline - time.monotonic(), 0)))
                self.copy()
        except Ended as error:
            self.remark = str(error)
        except Unreadable:
            raise self.process.damaged() from None

    @contextlib.contextmanager
    def stopping_at_end(self) -> Iterator[None]:
        try:
            yield
        finally:
            if self.process.field(remote.REQUEST) >> 32 == self.run:
                self.process.set_field(remote.REQUEST, REQUEST_TO_STOP)

    def write(self) -> None:
        """With what the process has left to the tool. The file is whole at any moment."""
        parts = []
        for kind, body in recording.entries(self.content, recording.VERSION):
            if kind == MODULE_KIND:
                path = os.fsencode(self.paths[MODULE.unpack_from(body)[0]])
                body = body[:MODULE.size] + path + bytes(8 - len(path) % 8)
            parts.append(recording.ENTRY.pack(kind, recording.ENTRY.size + len(body)) + body)
        entries = b"".join(parts)
        start = recording.start_of_entries(recording.VERSION)
        magic, version, _, _, is_full, _, *figures, _ = HEADING.unpack_from(self.content)
        own = self.process.pid, recording.WAS_ATTACHED, is_full, start + len(entries)
        heading = HEADING.pack(magic, version, *own, *figures, self.command)
        timeline = self.content[HEADING.size:start - TRAILER.size]
        private_peak, _, _ = TRAILER.unpack_from(self.content, start - TRAILER.size)
        trailer = TRAILER.pack(private_peak, 0, self.live - self.live_at_start)
        write_whole(self.file, heading + timeline + trailer + entries)

    def load(self) -> recording.Recording:
        its = recording.load(self.file)
        its.has_python_malloc = self.has_python_malloc
        # The process may have another monotonic clock.
        if not self.rss[0].seconds - 1 < its.start <= self.copied_at:
            its.start = self.answered_at
        its.seconds = max(its.seconds, self.copied_at - its.start)
        its.rss = [Moment(at - its.start, size) for at, size in self.rss if at >= its.start]
        its.live += [Moment(its.seconds, moment.size) for moment in its.live[-1:]]
        return its


@contextlib.contextmanager
def interruptions() -> Iterator[list[int]]:
    """These signals end the sampling, and not the tool."""
    arrived: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = [signal.signal(each, lambda number, _: arrived.append(number)) for each in numbers]
    try:
        yield arrived
    finally:
        for number, handler in zip(numbers, before):
            signal.signal(number, handler)
