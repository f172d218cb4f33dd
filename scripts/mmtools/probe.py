"""Asks libmm-probe (scripts/probe/), which alone knows libmm's records and how they add up."""

import argparse
import contextlib
import os
import subprocess
import time
from typing import Optional

from . import location, proc
from .cli import ToolError, printable
from .remote import Process, Refused

HAS_ENDED, OTHER_LAYOUT = 3, 5
TRIES = 5
READING_SECONDS, NUDGING_SECONDS = 120, 5


def run(words: list[str], files: list[int], seconds: float) -> tuple[int, dict[str, str]]:
    program = location.helper("libmm-probe")
    if not program.exists():
        raise ToolError(f"{program} is missing; run make")
    try:
        # In a session of its own, Ctrl-C is for the tool alone.
        done = subprocess.run(
            [program, *words],
            pass_fds=files,
            stdout=subprocess.PIPE,
            timeout=seconds,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        return -1, {}
    parts = os.fsdecode(done.stdout).split("\0")
    return done.returncode, dict(zip(parts[::2], parts[1::2]))


def size_argument(text: str) -> int:
    """As libmm reads one."""
    status, answer = run(["size", text], [], READING_SECONDS)
    if status != 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size, such as 65536, 64k or 1.5G")
    return int(answer["size"])


def ask(process: Process, command: str, page_map: Optional[int] = None) -> dict[str, str]:
    """A record may move while it is read, so a failure is tried again."""
    files = [process.memory, *([] if page_map is None else [page_map])]
    words = [command, *map(str, (process.memory, process.beacon, (*files, -1)[1]))]
    for _ in range(TRIES):
        status, answer = run(words, files, READING_SECONDS)
        if status == 0:
            return answer
        if status == OTHER_LAYOUT:
            raise process.on_other_version("another")
        if status == HAS_ENDED:
            raise process.ended()
        if status == -1:
            break
        time.sleep(0.01)
    process.field(0)
    raise process.damaged()


def other_allocator(answer: dict[str, str]) -> str:
    """The module whose malloc comes before libmm's, if any. It may only be a wrapper."""
    name = answer.get("other_malloc")
    return "" if name is None else printable(os.path.basename(name)) or "the program itself"


def refuse_if_unused(process: Process, answer: dict[str, str]) -> None:
    other = other_allocator(answer)
    if other and answer["mapped_bytes"] == answer["private_heap_bytes"] == "0":
        raise Refused(
            f"{process.label} has libmm loaded, but uses another allocator: the malloc of {other}."
            " Put libmm first in LD_PRELOAD, or in the link",
            f"uses the malloc of {other}",
        )


def counts(process: Process) -> dict[str, str]:
    answer = ask(process, "counts")
    refuse_if_unused(process, answer)
    return answer


def counts_and_pages(process: Process) -> tuple[dict[str, str], bool]:
    """And whether the kernel has told which pages are resident."""
    page_map: Optional[int]
    with contextlib.ExitStack() as stack:
        try:
            page_map = stack.enter_context(open(f"/proc/{process.folder}/pagemap", "rb")).fileno()
            page_map = page_map if os.pread(page_map, 8, 0) else None
        except OSError:
            page_map = None
        answer = ask(process, "pages", page_map)
    refuse_if_unused(process, answer)
    return answer, page_map is not None


def nudge(process: Process) -> None:
    """Has the process look at its beacon within a few calls, or at once if it has the thread."""
    threads = proc.numbers_in(f"/proc/{process.pid}/task") - {process.pid}
    names = {proc.read_proc(f"{process.pid}/task/{each}/comm"): each for each in threads}
    words = ["nudge", *map(str, (process.memory, process.beacon, names.get(b"libmm\n", 0)))]
    run(words, [process.memory], NUDGING_SECONDS)
