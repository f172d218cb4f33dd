"""Runs the command with the checks on, and collects what its processes have logged."""

import contextlib
import os
import secrets
import shutil
import struct
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import Iterator

from .. import launch, location
from . import judge, log, lsan_options
from .log import Log
from .request import GREATEST_DEPTH, LOST, TOOL, USUAL_DEPTH, Request


def ignore_umask_in(folder: Path) -> None:
    """A process that changes its user must still append to its log. This is a default ACL."""
    version, owner, group, others, no_id = 2, 0x01, 0x04, 0x20, 0xFFFFFFFF
    rights = {owner: os.R_OK | os.W_OK, group: os.W_OK, others: os.W_OK}
    entries = b"".join(struct.pack("<HHI", who, what, no_id) for who, what in rights.items())
    with contextlib.suppress(OSError):
        os.setxattr(folder, "system.posix_acl_default", struct.pack("<I", version) + entries)


@contextlib.contextmanager
def log_folder() -> Iterator[Path]:
    """A child may change its user. Only those who know the name can write here."""
    scratch = tempfile.mkdtemp(prefix=f"{TOOL}-")
    try:
        folder = Path(scratch) / secrets.token_hex(8)
        folder.mkdir()
        folder.chmod(0o733)
        ignore_umask_in(folder)
        os.chmod(scratch, 0o711)
        yield folder
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def answer_questions(folder: Path, pipe: int, request: Request) -> None:
    """A program that looks for leaks itself waits to hear whether they are all suppressed."""
    with open(pipe, errors="replace") as questions:
        for pid in filter(str.isdigit, map(str.strip, questions)):
            answer = "leaks"
            try:
                its = log.read(folder / pid)
                its.findings = [each for each in its.asked_about if each.kind in LOST]
                judge.judge([its], request)
                if all(each.is_suppressed for each in its.findings):
                    answer = "suppressed"
            finally:
                with contextlib.suppress(OSError):
                    (folder / f"{pid}.{answer}").touch()


def listen(folder: Path, request: Request) -> None:
    os.mkfifo(folder / "questions")
    (folder / "questions").chmod(0o622)
    pipe = os.open(folder / "questions", os.O_RDWR)
    threading.Thread(target=answer_questions, args=(folder, pipe, request), daemon=True).start()


def variables_for(request: Request, folder: Path) -> dict[str, str]:
    """preload/check/settings.h has those that are not libmm's options."""
    valgrind = request.valgrind
    depth = max(USUAL_DEPTH, lsan_options.inherited().depth, valgrind.callers if valgrind else 0)
    lists_reachable = "reachable" in request.shown_kinds | request.failing_kinds
    return {
        "LD_PRELOAD": launch.preload([location.library(), location.check_library()], folder),
        "MM_CHECK": "guard" if request.guards else "on",
        "MM_LEAKS": "lost" if request.finds_leaks else "off",
        "MM_ON_ERROR": "report",
        "MM_LOG": f"{str(folder).replace('%', '%%')}/%p",
        "LIBMM_CHECK_FOLDER": str(folder),
        "LIBMM_CHECK_ONLY": "\n".join(request.only),
        "LIBMM_CHECK_SKIP": "\n".join(request.skip),
        "LIBMM_CHECK_PRUNE": "\n".join(request.pruned),
        "LIBMM_CHECK_IS_COMMAND": "1",
        "LIBMM_CHECK_DEPTH": str(min(depth, GREATEST_DEPTH)),
        "LIBMM_CHECK_UNLOST": "2" if lists_reachable else "1" if valgrind else "0",
    }


def run(request: Request) -> tuple["subprocess.Popen[bytes]", list[Log]]:
    with log_folder() as folder:
        listen(folder, request)
        variables = variables_for(request, folder)
        command = launch.run(TOOL, request.command, variables, patience=request.patience)
        return command, log.read_all(folder)
