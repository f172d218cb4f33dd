"""The memory of a family of processes, in which a page that several of them share counts once."""

import os
import re
from typing import Iterable, NamedTuple

from ..cli import ToolError, printable
from ..proc import name_of, sizes_in

NEXT_MAPPING = re.compile(rb"\n(?=[0-9a-f]+-)")


class Pss(NamedTuple):
    held: int  # bytes, without the lazy pages
    lazy: int  # given up with MADV_FREE, and resident until the kernel wants them


def check_available() -> None:
    if not os.path.exists("/proc/self/smaps_rollup"):
        raise ToolError(
            "a server's memory is read from /proc/PID/smaps_rollup, which is missing here;"
            " that needs /proc, and Linux 4.14 or later with CONFIG_PROC_PAGE_MONITOR"
        )


def read(pid: int, name: str) -> bytes:
    """Empty once the process is gone. One that may not be read must not count as nothing."""
    try:
        with open(f"/proc/{pid}/{name}", "rb") as file:
            return file.read()
    except (FileNotFoundError, ProcessLookupError):
        return b""
    except PermissionError:
        program = printable(name_of(pid))
        raise ToolError(
            f"cannot read /proc/{pid}/{name}, so the memory of {program} is unknown. For a process"
            " of another user, or one that is not dumpable, run as root with CAP_SYS_PTRACE"
        ) from None


def split(fields: dict[str, int]) -> Pss:
    """LazyFree counts a shared page in full. Lazy pages are clean, which bounds their share."""
    total = fields.get("Pss", 0)
    lazy = min(fields.get("LazyFree", 0), total - fields.get("Pss_Dirty", 0))
    return Pss(total - lazy, lazy)


def sum_of(parts: Iterable[Pss]) -> Pss:
    return Pss(*map(sum, zip(Pss(0, 0), *parts)))


def of_process(pid: int) -> Pss:
    whole = sizes_in(read(pid, "smaps_rollup"))
    if not whole.get("LazyFree") or whole.get("Pss_Anon") == whole["Anonymous"]:
        return split(whole)
    # After a fork the bound is needed, and it is exact only apart from the clean pages of files.
    return sum_of(split(sizes_in(each)) for each in NEXT_MAPPING.split(read(pid, "smaps")))


def of_processes(pids: list[int]) -> Pss:
    return sum_of(map(of_process, pids))
