"""What the tools need to know of a program, before it runs and while it does."""

import ctypes
import os
import re
import stat
import struct
from pathlib import Path
from typing import Optional

from .cli import ToolError

PT_INTERP = 3
PR_SET_CHILD_SUBREAPER = 36
SHELL_SYNTAX = re.compile(r"[|&;<>()$`\\*?\[\]#~!\n]")


def is_set_id(program: str) -> bool:
    return bool(os.stat(program).st_mode & (stat.S_ISUID | stat.S_ISGID))


def loader_of(program: str) -> Optional[bytes]:
    """Empty for a static program, and None for what is no 64-bit program."""
    try:
        with open(program, "rb") as file:
            head = file.read(4096)
        offset, size, count = struct.unpack_from("=32xQ14xHH", head)
        parts = [struct.unpack_from("=I4xQ16xQ", head, offset + i * size) for i in range(count)]
    except (OSError, struct.error, OverflowError):
        return None
    names = (head[at:at + length] or b"?" for kind, at, length in parts if kind == PT_INTERP)
    return next(names, b"") if head.startswith(b"\x7fELF\x02") else None


def is_static(program: str) -> bool:
    return loader_of(program) == b""


def is_for_musl(program: str) -> bool:
    return b"ld-musl" in (loader_of(program) or b"")


def require_glibc(library: Path) -> None:
    if not library.exists():
        raise ToolError(f"{library} is missing; run make")
    if b"\0GLIBC_" not in library.read_bytes():
        raise ToolError(
            "this tool needs glibc, and libmm is built for musl; mm-run and mm-stat work"
        )


def adopt_orphans() -> None:
    """From now on, a descendant whose parent has ended becomes a child of this process."""
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
