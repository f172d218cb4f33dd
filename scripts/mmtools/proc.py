"""Reads /proc, where any process may end at any time, and some kernels lack some files."""

import os
import re
from collections import defaultdict
from typing import Iterable, NamedTuple, Optional

SIZE = re.compile(rb"^(\w+):\s+(\d+) kB$", re.MULTILINE)


class Status(NamedTuple):
    state: str
    parent: int
    group: int
    session: int
    ticks: int  # of CPU time
    started_at: int  # which tells it from an earlier process with its id


def read_proc(path: str) -> bytes:
    """Empty once the process is gone."""
    try:
        with open(f"/proc/{path}", "rb", buffering=0) as file:
            return file.readall()
    except OSError:
        return b""


def name_of(pid: int) -> str:
    return read_proc(f"{pid}/comm").decode(errors="replace").rstrip("\n")


def sizes_in(text: bytes) -> dict[str, int]:
    return {name.decode(): int(kib) * 1024 for name, kib in SIZE.findall(text)}


def status_of(path: str) -> Optional[Status]:
    fields = read_proc(f"{path}/stat").rpartition(b") ")[2].split()
    if not fields:
        return None
    parent, group, session = map(int, fields[1:4])
    ticks = int(fields[11]) + int(fields[12])
    return Status(fields[0].decode(), parent, group, session, ticks, int(fields[19]))


def numbers_in(folder: str) -> set[int]:
    try:
        return {int(name) for name in os.listdir(folder) if name.isdigit()}
    except OSError:
        return set()


def everyone() -> dict[int, Status]:
    return {pid: status for pid in numbers_in("/proc") if (status := status_of(str(pid)))}


def with_descendants(roots: Iterable[int], statuses: dict[int, Status]) -> list[int]:
    """Each before its children."""
    children = defaultdict(list)
    for pid in sorted(statuses):
        children[statuses[pid].parent].append(pid)
    found: dict[int, None] = {}
    waiting = [pid for pid in roots if pid in statuses][::-1]
    while waiting:
        if (pid := waiting.pop()) not in found:
            found[pid] = None
            waiting += children[pid][::-1]
    return list(found)
