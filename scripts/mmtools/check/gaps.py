"""What the checks did not reach, and why."""

import os
import re
import shutil
import subprocess
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Iterator, NamedTuple

from .. import launch, location, proc, symbols
from .log import Log
from .request import Request


OTHER_RELEASE = "it is linked with the libmm.a of another release; link it with this one"


class Gap(NamedTuple):
    text: str
    fails_run: bool  # even without --strict: it is in the command's own program


def has_other_release(program: str) -> bool:
    """src/checks/link.h says why the name tells."""
    if not os.access(program, os.R_OK) or not Path(program).is_file():
        return False
    with open(program, "rb") as file:
        if file.read(4) != b"\x7fELF":
            return False
    names = "\n".join(symbols.ask(["nm", "-D", "--undefined-only", os.path.abspath(program)]))
    link = re.search(r"\bmm_check_link\w*", names)
    return bool(link and f"\0{link[0]}\0".encode() not in location.check_library().read_bytes())


def is_running(pid: int) -> bool:
    status = proc.status_of(str(pid))
    return status is not None and status.state != "Z"


def is_wanted(program: str, request: Request, is_command: bool) -> bool:
    """As preload/check/settings.c decides, for a program that never got so far."""
    path = os.path.abspath(shutil.which(program) or program)

    def is_listed(globs: list[str]) -> bool:
        return any(fnmatchcase(each, g) for each in (path, os.path.realpath(path)) for g in globs)

    is_left_out = is_listed(request.skip) or (not is_command and is_listed(request.pruned))
    return not is_left_out and (not request.only or is_listed(request.only))


def why_not_started(name: str, pid: int) -> str:
    """A program in the background may only have been slow to start."""
    if is_running(pid) and not launch.why_out_of_reach(name):
        return f"{name}: it is still running"
    return f"{name}: it is {launch.why_never_loaded(name)}"


def never_started(logs: list[Log], first: dict[int, str]) -> Iterator[tuple[str, int]]:
    logged = {log.pid for log in logs}
    for pid, name in (first | {p: name for log in logs for p, name in log.spawned.items()}).items():
        if pid not in logged or launch.why_out_of_reach(name):
            yield name, pid
    for log in logs:
        for name in log.programs:
            if name == log.pending or launch.why_out_of_reach(name):
                yield name, log.pid


def why_unfinished(log: Log, command: "subprocess.Popen[bytes]") -> str:
    if log.pid == command.pid and command.returncode < 0:
        return f"it was killed by {launch.signal_name(-command.returncode)}"
    if log.cut_short:
        return log.cut_short
    if is_running(log.pid):
        return "it is still running"
    if log.pid == command.pid:
        return "it ended by a system call of its own, as a Go program does, and not by exit"
    return "it was killed, or ended without calling exit or _exit"


def of_process(log: Log, command: "subprocess.Popen[bytes]", request: Request) -> Iterator[str]:
    if not log.checks_blocks or (request.finds_leaks and not log.finds_leaks):
        yield f"{log.name} as asked: it was started with its own MM_CHECK or MM_LEAKS"
    if log.allocator and has_other_release(log.executable):
        yield f"{log.name}: {OTHER_RELEASE}"
    elif log.allocator:
        yield f"{log.name}: it has its own allocator, a malloc in {log.allocator}"
    yield from (f"all of {log.label}: {reason}" for reason in log.unchecked)
    if log.is_unfinished and not log.pending and not log.is_skipped:
        yield f"{log.label} to its end: {why_unfinished(log, command)}"


def find(logs: list[Log], command: "subprocess.Popen[bytes]", request: Request) -> list[Gap]:
    program = launch.as_typed(request.command)[0][0]
    gaps = [
        Gap(why_not_started(name, pid), pid == command.pid)
        for name, pid in never_started(logs, {command.pid: program})
        if is_wanted(name, request, pid == command.pid)
    ]
    for log in logs:
        gaps += [Gap(text, log.pid == command.pid) for text in of_process(log, command, request)]
        gaps += [Gap(f"{log.label} for certain: {doubt}", False) for doubt in log.doubts]
        if log.has_fixed_heaps:
            gaps.append(Gap(f"{log.name}'s fixed heaps: overruns there go unseen", False))
    if not gaps and not any(log.has_been_checked for log in logs):
        text = "anything: --only and --skip chose no program; they match absolute paths"
        gaps.append(Gap(text, True))
    return list(dict.fromkeys(gaps))
