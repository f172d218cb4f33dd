"""Runs the command with the checks on, and collects what its processes have to tell."""

import contextlib
import functools
import os
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Callable, Iterator, Optional

from .. import launch, location
from . import gaps, judge, log, lsan_options
from .channel import Channel, Note
from .report import Run
from .request import GREATEST_DEPTH, LOST, TOOL, USUAL_DEPTH, Request

Starter = Callable[[dict[str, str]], "subprocess.Popen[bytes]"]


@contextlib.contextmanager
def secret_folder() -> Iterator[Path]:
    """A child may change its user. Only those who know the name can reach what is here."""
    scratch = tempfile.mkdtemp(prefix=f"{TOOL}-")
    try:
        folder = Path(scratch) / secrets.token_hex(8)
        folder.mkdir()
        folder.chmod(0o711)
        os.chmod(scratch, 0o711)
        yield folder
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def answer(request: Request, notes: list[Note], question: Note) -> bool:
    """Whether an error is to end the process, or the leaks that it has found are all suppressed."""
    is_error = question.kind == "finding"
    others = [note for note in notes if note.kind != "finding"]
    its = log.read(question.pid, others + [question] * is_error)
    if is_error:
        its.findings = [each for each in its.findings if each.kind == "error"]
    else:
        its.findings = [each for each in its.asked_about if each.kind in LOST]
    judge.judge([its], request)
    return all(each.is_suppressed for each in its.findings) != is_error


def variables_for(request: Request, folder: Path, fail: Optional[str]) -> dict[str, str]:
    """preload/check/settings.h has those that are not libmm's options."""
    valgrind = request.valgrind
    depth = max(USUAL_DEPTH, lsan_options.inherited().depth, valgrind.callers if valgrind else 0)
    lists_reachable = "reachable" in request.shown_kinds | request.failing_kinds
    return {
        "LD_PRELOAD": launch.preload([location.library(), location.check_library()], folder),
        "MM_CHECK": request.mode,
        "MM_LEAKS": "lost" if request.finds_leaks else "off",
        "MM_ON_ERROR": "report",
        # Before 2.76, GLib has pools of its own, which it leaves out under Valgrind too.
        "G_SLICE": os.getenv("G_SLICE", "always-malloc"),
        "LIBMM_CHECK_CHANNEL": str(folder / "channel"),
        "LIBMM_CHECK_ONLY": "\n".join(request.only),
        "LIBMM_CHECK_SKIP": "\n".join(request.skip),
        "LIBMM_CHECK_PRUNE": "\n".join(request.pruned),
        "LIBMM_CHECK_IS_COMMAND": "1",
        "LIBMM_CHECK_DEPTH": str(min(depth, GREATEST_DEPTH)),
        "LIBMM_CHECK_UNLOST": "2" if lists_reachable else "1" if valgrind else "0",
        "LIBMM_CHECK_FAIL": fail or "",
        "LIBMM_CHECK_STOP": str(request.failing_status) if request.stops_at_first_error else "",
    }


def run_by(start: Starter, request: Request, fail: Optional[str]) -> Run:
    """`start` runs the command with these variables, and waits for it. Nothing is judged yet."""
    with secret_folder() as folder:
        channel = Channel(folder / "channel", functools.partial(answer, request))
        try:
            command = start(variables_for(request, folder, fail))
        finally:
            channel.close()
    logs = log.read_all(channel.notes)
    if request.valgrind and not request.valgrind.hears_forks:
        for each in (each for each in logs if each.is_forked):
            each.has_been_checked, each.is_skipped = False, True
    found = gaps.find(logs, command, request)
    found += [gaps.Gap("all of it: some records were lost", True)] * channel.has_dropped_some
    return Run(request, command, [each for each in logs if each.has_been_checked], found)


def run(request: Request) -> Run:
    start = functools.partial(launch.run, TOOL, request.command, patience=request.patience)
    done = run_by(start, request, request.fail)
    judge.judge(done.logs, request)
    return done
