"""Another process that runs on libmm, by way of its beacon (src/observers/beacon.h).

Nothing that is read from it is trusted: it changes meanwhile, and may be anything.
"""

import argparse
import os
import re
import struct
from pathlib import Path
from typing import Iterator, NamedTuple

from . import proc
from .cli import ToolError, printable

VERSION = 2
MAGIC = b"libmm-beacon\n\0\0\0"
REQUEST, REFUSAL, RUN_SERVED, RECORDING, BEARINGS = range(32, 72, 8)
SEARCHED = 64 << 20  # of each file's data
WINDOW = 1 << 20


class Bearings(NamedTuple):
    newest_heap: int
    arenas: int
    newest_thread: int
    map_roots: int
    mapped_bytes: int
    mapped_blocks: int
    ledger_totals: int
    peak_bytes: int
    system_calls: int
    heap_id: int
    heap_older: int
    heap_regions: int
    heap_live_bytes: int
    heap_live_blocks: int
    heap_idle_bytes: int
    heap_lazy_bytes: int
    region_blocks: int
    region_next: int
    arena_bytes: int
    arena_blocks: int
    thread_older: int
    thread_balance: int
    thread_leases: int
    thread_bins: int
    lease_count: int
    bin_count: int
    header_size: int
    heap_flags: int


class Mapping(NamedTuple):
    start: int
    end: int
    rights: str
    path: str


class Ended(ToolError):
    pass


class Unreadable(Exception):
    """An address that is not mapped, or is so no longer."""


def pid_argument(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()) or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not one process id; pgrep finds them")
    return int(text)


def why_not_ours(pid: int) -> str:
    try:
        is_own = Path(f"/proc/{pid}/mem").stat().st_uid == os.geteuid()
        scope = Path("/proc/sys/kernel/yama/ptrace_scope").read_text().strip()
    except OSError:
        is_own, scope = False, "0"
    if is_own and scope != "0":
        return f"kernel.yama.ptrace_scope is {scope}; use sudo, or set that to 0"
    if os.geteuid() == 0:
        return "this needs CAP_SYS_PTRACE, which a container may have to be given"
    return "it is another user's, or is privileged; use sudo"


class Process:
    def __init__(self, pid: int, writes: bool = False) -> None:
        self.pid = pid
        self.name = proc.read_proc(f"{pid}/comm").decode(errors="replace").rstrip("\n")
        if not self.name:
            raise Ended(f"there is no process {pid}: it has ended, or is in another container")
        # Once the main thread has ended, only the others have the memory.
        threads = [pid, *sorted(proc.numbers_in(f"/proc/{pid}/task"))]
        living = (t for t in threads if b"VmRSS" in proc.read_proc(f"{pid}/task/{t}/status"))
        self.folder = f"{pid}/task/{next(living, pid)}"
        if b"VmRSS" not in proc.read_proc(f"{self.folder}/status"):
            raise Ended(f"{self.label} has ended, or is a part of the kernel; name another process")
        try:
            # These stay with this very program, whatever becomes of its id.
            self.memory = os.open(f"/proc/{self.folder}/mem", os.O_RDWR if writes else os.O_RDONLY)
            self.beacon = self.find_beacon()
        except PermissionError:
            raise ToolError(f"{self.label} is not ours to read: {why_not_ours(pid)}") from None
        except (FileNotFoundError, ProcessLookupError):
            raise self.ended() from None
        try:
            version = self.word(self.beacon + len(MAGIC) + 8)
            if version != VERSION:
                raise ToolError(
                    f"{self.label} runs on another version of libmm (its beacon has version"
                    f" {version}, and this tool reads {VERSION}); use the tools that came with it"
                )
            self.bearings = Bearings(*self.words(self.beacon + BEARINGS, len(Bearings._fields)))
        except Unreadable:
            raise self.damaged() from None

    @property
    def label(self) -> str:
        return f"{printable(self.name)}[{self.pid}]"

    def ended(self) -> Ended:
        return Ended(f"{self.label} has ended, or has become another program")

    def damaged(self) -> ToolError:
        return ToolError(f"libmm's records in {self.label} are damaged; run it under mm-check")

    def mappings(self) -> Iterator[Mapping]:
        for line in Path(f"/proc/{self.folder}/maps").read_bytes().splitlines():
            span, rights, *rest = os.fsdecode(line).split(maxsplit=5)
            start, end = (int(each, 16) for each in span.split("-"))
            yield Mapping(start, end, rights, "".join(rest[3:]))

    def search(self, mapping: Mapping) -> Iterator[int]:
        for start in range(mapping.start, min(mapping.end, mapping.start + SEARCHED), WINDOW):
            try:
                data = self.read(start, min(WINDOW + len(MAGIC) + 8, mapping.end - start))
            except Unreadable:
                return
            for found in re.finditer(re.escape(MAGIC), data):
                address = start + found.start()
                if data[found.end():found.end() + 8] == struct.pack("<Q", address):
                    yield address

    def find_beacon(self) -> int:
        """It is in the data of libmm.so under any name, or of a program that has libmm.a."""
        mappings = list(self.mappings())
        code = {each.path for each in mappings if "x" in each.rights and each.path.startswith("/")}
        data = [each for each in mappings if each.rights == "rw-p" and each.path in code]
        ours = [each for each in data if re.search(r"/libmm\.so[^/]*$", each.path)]
        for mapping in [*ours, *data]:
            for address in self.search(mapping):
                return address
        if ours:
            raise ToolError(
                f"{self.label} runs on an older version of libmm; restart it on this one"
            )
        raise ToolError(f"{self.label} does not run on libmm; start it with mm-run or LD_PRELOAD")

    def read(self, address: int, size: int) -> bytes:
        try:
            data = os.pread(self.memory, size, address)
        except (OSError, OverflowError):
            raise Unreadable from None
        if not data and size:
            raise self.ended()
        if len(data) < size:
            raise Unreadable
        return data

    def words(self, address: int, count: int) -> tuple[int, ...]:
        return struct.unpack(f"<{count}Q", self.read(address, 8 * count))

    def word(self, address: int) -> int:
        return self.words(address, 1)[0]

    def request(self, word: int) -> None:
        try:
            written = os.pwrite(self.memory, struct.pack("<Q", word), self.beacon + REQUEST)
        except OSError as error:
            raise ToolError(f"cannot ask {self.label}: {error.strerror}") from None
        if written == 0:
            raise self.ended()

    def status(self, name: str) -> int:
        """A figure of /proc/PID/status, in bytes if it is a size."""
        status = proc.read_proc(f"{self.folder}/status").decode(errors="replace")
        found = re.search(rf"^{name}:\s*(\d+)( kB)?$", status, re.M)
        if not found:
            raise self.ended()
        return int(found[1]) * (1024 if found[2] else 1)
