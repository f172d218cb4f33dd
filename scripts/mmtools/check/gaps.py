"""What the checks did not reach, and why."""

import os
import shutil
import subprocess
from fnmatch import fnmatchcase
from typing import Iterator

from .. import launch, proc
from .log import Log
from .request import Request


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


def of_process(log: Log, command: "subprocess.Popen[bytes]") -> Iterator[str]:
    for change in log.changes:
        setting, _, name = change.partition(" for ")
        yield f"{name} as asked: it was started with {setting}"
    if log.allocator:
        yield f"{log.name}: it has its own allocator, a malloc in {log.allocator}"
    if log.has_private_heaps:
        yield f"{log.name}'s private heaps: overruns and leaks there go unseen, unlike in Valgrind"
    if log.pending or log.is_skipped or not log.is_unfinished:
        return
    if log.pid == command.pid and command.returncode < 0:
        reason = f"was killed by {launch.signal_name(-command.returncode)}"
    elif any("no report: " in message for message in log.messages):
        reason = "ended in a signal handler that had interrupted an allocation"
    elif is_running(log.pid):
        reason = "is still running"
    else:
        reason = "was killed, or ended without calling exit or _exit"
    yield f"{log.label} to its end: it {reason}"


def find(logs: list[Log], command: "subprocess.Popen[bytes]", request: Request) -> list[str]:
    program = launch.as_typed(request.command)[0][0]
    gaps = [
        why_not_started(name, pid)
        for name, pid in never_started(logs, {command.pid: program})
        if is_wanted(name, request, pid == command.pid)
    ]
    gaps += [gap for log in logs for gap in of_process(log, command)]
    if not gaps and not any(log.has_been_checked for log in logs):
        gaps.append("anything: --only and --skip chose no program; they match absolute paths")
    return list(dict.fromkeys(gaps))
