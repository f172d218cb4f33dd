"""Reads /proc, where any process may end at any time."""

import os
from typing import NamedTuple, Optional


class Status(NamedTuple):
    state: str
    parent: int
    group: int
    session: int


def read_proc(path: str) -> bytes:
    """Empty once the process is gone."""
    try:
        with open(f"/proc/{path}", "rb", buffering=0) as file:
            return file.read(8192)
    except OSError:
        return b""


def status_of(path: str) -> Optional[Status]:
    fields = read_proc(f"{path}/stat").rpartition(b") ")[2].split(None, 4)
    return Status(fields[0].decode(), *map(int, fields[1:4])) if fields else None


def numbers_in(folder: str) -> set[int]:
    try:
        return {int(name) for name in os.listdir(folder) if name.isdigit()}
    except OSError:
        return set()
