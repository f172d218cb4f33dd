"""Another process that runs on libmm, by way of its beacon (src/observers/beacon.h).

Nothing that is read from it is trusted: it changes meanwhile, and may be anything.
"""

import argparse
import contextlib
import os
import re
import struct
from pathlib import Path
from typing import Iterator, NamedTuple

from . import proc
from .cli import ToolError, printable

VERSION = 3
MAGIC = b"libmm-beacon\n\0\0\0"
REQUEST, REFUSAL, RUN_SERVED, RECORDING, SAMPLING, ORDERS, BOUND, IS_OBEYING = range(32, 96, 8)
OTHER_MALLOC = 96
TRIMS, CHANGES_BOUND = ORDERS, ORDERS + 4
ORDER_GIVEN, ORDER_GIVEN_IN_SANDBOX = 1, 2
REFUSAL_SET_ID = 1
NOT_ON_LIBMM = "not on libmm"
SEARCHED = 64 << 20  # of each file's data
WINDOW = 1 << 20

# To open another user's file, and to read its memory through that.
CAPABILITIES = {"CAP_DAC_OVERRIDE": 1, "CAP_SYS_PTRACE": 19}


class Mapping(NamedTuple):
    start: int
    end: int
    rights: str
    path: str


class Ended(ToolError):
    pass


class Refused(ToolError):
    """The process is there, but has no figures for us."""

    def __init__(self, message: str, in_short: str) -> None:
        super().__init__(message)
        self.in_short = in_short
        self.may_be_on_libmm = in_short != NOT_ON_LIBMM


class Unreadable(Exception):
    """An address that is not mapped, or is so no longer."""


def pid_argument(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()) or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not one process id; pgrep finds them")
    return int(text)


def why_not_ours(pid: int) -> str:
    found = re.search(rb"^CapEff:\s*(\w+)", proc.read_proc("self/status"), re.MULTILINE)
    effective = int(found[1], 16) if found else 0
    lacking = [name for name, bit in CAPABILITIES.items() if not effective >> bit & 1]
    scope = proc.read_proc("sys/kernel/yama/ptrace_scope").decode().strip() or "0"
    try:
        is_own = Path(f"/proc/{pid}/mem").stat().st_uid == os.geteuid()
    except OSError:
        is_own = False
    lacking = [name for name in lacking if name != "CAP_DAC_OVERRIDE" or not is_own]
    needs = f"this needs {' and '.join(lacking)}"
    if scope == "3":
        return "kernel.yama.ptrace_scope is 3, which allows it to nobody"
    if not lacking:
        return "a security module forbids it, or it is outside this user namespace"
    if os.geteuid() == 0:
        return f"{needs}, which a container or a service may have to be given"
    if is_own and scope != "0":
        return f"kernel.yama.ptrace_scope is {scope}, so {needs}; use sudo, or set that to 0"
    return f"it is another user's, or is privileged, so {needs}; use sudo"


class Process:
    def __init__(self, pid: int, writes: bool = False) -> None:
        self.pid, self.name = pid, proc.name_of(pid)
        if not self.name:
            raise Ended(f"there is no process {pid}: it has ended, or is in another container")
        # Once the main thread has ended, only the others have the memory.
        threads = [pid, *sorted(proc.numbers_in(f"/proc/{pid}/task"))]
        living = (t for t in threads if b"VmRSS" in proc.read_proc(f"{pid}/task/{t}/status"))
        self.folder = f"{pid}/task/{next(living, pid)}"
        if b"VmRSS" not in proc.read_proc(f"{self.folder}/status"):
            raise Ended(f"{self.label} has ended, or is a part of the kernel; name another process")
        try:
            # It stays with this very program, whatever becomes of its id.
            self.memory = os.open(f"/proc/{self.folder}/mem", os.O_RDWR if writes else os.O_RDONLY)
        except PermissionError:
            reason = why_not_ours(pid)
            raise Refused(f"{self.label} is not ours to read: {reason}", "not readable") from None
        except (FileNotFoundError, ProcessLookupError):
            if b"VmRSS" in proc.read_proc(f"{self.folder}/status"):
                text = f"{self.label} cannot be read: this kernel has no /proc/PID/mem"
                raise Refused(text, "not readable") from None
            raise self.ended() from None
        with contextlib.ExitStack() as on_failure:
            on_failure.enter_context(self)
            try:
                self.beacon = self.find_beacon()
            except (FileNotFoundError, ProcessLookupError, PermissionError):
                raise self.ended() from None
            except Unreadable:
                raise self.damaged() from None
            on_failure.pop_all()

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self.memory)

    @property
    def label(self) -> str:
        return f"{printable(self.name)}[{self.pid}]"

    def ended(self) -> Ended:
        return Ended(f"{self.label} has ended, or has become another program")

    def damaged(self) -> Refused:
        text = f"libmm's records in {self.label} are damaged; run it under mm-check"
        return Refused(text, "damaged")

    def on_other_version(self, which: str) -> Refused:
        advice = "use the tools that came with it, or restart it on this one"
        return Refused(f"{self.label} runs on {which} version of libmm; {advice}", "another libmm")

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
        """It is in the data of libmm.so under any name, or of a program that has libmm.a. Of two,
        the one that serves malloc counts."""
        mappings = list(self.mappings())
        code = {each.path for each in mappings if "x" in each.rights and each.path.startswith("/")}
        data = [each for each in mappings if each.rights == "rw-p" and each.path in code]
        ours = [each for each in data if re.search(r"/libmm\.so[^/]*$", each.path)]
        found = []
        for address in (a for each in dict.fromkeys(ours + data) for a in self.search(each)):
            if self.word(address + len(MAGIC) + 8) != VERSION:
                raise self.on_other_version("another")
            if not self.word(address + OTHER_MALLOC):
                return address
            found.append(address)
        if found:
            return found[0]
        if ours:
            raise self.on_other_version("an older")
        text = f"{self.label} does not run on libmm; start it with mm-run or LD_PRELOAD"
        raise Refused(text, NOT_ON_LIBMM)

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

    def word(self, address: int) -> int:
        return int.from_bytes(self.read(address, 8), "little")

    def field(self, offset: int) -> int:
        """Of the beacon."""
        return self.word(self.beacon + offset)

    def set_field(self, offset: int, value: int, size: int = 8) -> None:
        try:
            written = os.pwrite(self.memory, value.to_bytes(size, "little"), self.beacon + offset)
        except OSError as error:
            raise Refused(f"cannot ask {self.label}: {error.strerror}", "not writable") from None
        if written == 0:
            raise self.ended()

    def rss(self) -> int:
        sizes = proc.sizes_in(proc.read_proc(f"{self.folder}/status"))
        if "VmRSS" not in sizes:
            raise self.ended()
        return sizes["VmRSS"]
