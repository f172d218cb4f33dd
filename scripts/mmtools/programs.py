"""What the tools need to know of a program, before it runs and while it does."""

import ctypes
import os
import re
import stat
import struct

PT_INTERP = 3
PR_SET_CHILD_SUBREAPER = 36
SHELL_SYNTAX = re.compile(r"[|&;<>()$`\\*?\[\]#~!\n]")


def is_set_id(program: str) -> bool:
    return bool(os.stat(program).st_mode & (stat.S_ISUID | stat.S_ISGID))


def is_static(program: str) -> bool:
    try:
        with open(program, "rb") as file:
            head = file.read(4096)
        offset, size, count = struct.unpack_from("=32xQ14xHH", head)
        kinds = [struct.unpack_from("=I", head, offset + i * size)[0] for i in range(count)]
    except (OSError, struct.error, OverflowError):
        return False
    return head.startswith(b"\x7fELF\x02") and PT_INTERP not in kinds


def adopt_orphans() -> None:
    """From now on, a descendant whose parent has ended becomes a child of this process."""
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
