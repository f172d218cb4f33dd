"""Runs the user's command on libmm for mm-check and mm-profile, as if it had been typed itself."""

import argparse
import contextlib
import errno
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import FrameType
from typing import Any, Callable, Optional

from . import proc
from .programs import SHELL_SYNTAX, adopt_orphans, is_for_musl, is_set_id, is_static, require_glibc
from .variables import inherited_near_misses

FROM_THE_TERMINAL = (signal.SIGINT, signal.SIGQUIT)
PASSED_ON = (signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
POLL_SECONDS = 0.05
QUICK_POLL_SECONDS = 0.002


def say(tool: str, text: str) -> None:
    print(f"{tool}: {text}", file=sys.stderr, flush=True)


def preload(libraries: list[Path], folder: Path) -> str:
    """The loader splits its list at spaces and colons, so such a path is reached by a link."""
    paths = []
    for library in libraries:
        require_glibc(library)
        if " " in str(library) or ":" in str(library):
            (folder / library.name).symlink_to(library)
            library = folder / library.name
        paths.append(str(library))
    return ":".join(filter(None, [*paths, os.environ.get("LD_PRELOAD")]))


def why_out_of_reach(program: str) -> Optional[str]:
    path = shutil.which(program)
    if path and is_static(path):
        with open(path, "rb") as file:
            is_go = b"Go\0\0" in file.read(4096)
        return f"{'a Go program, and ' if is_go else ''}statically linked, so it ignores libmm"
    return "built for musl, and this tool needs glibc" if path and is_for_musl(path) else None


def why_never_loaded(program: str) -> str:
    path = shutil.which(program)
    if path and is_set_id(path):
        return "set-uid or set-gid, so it ignores libmm"
    return why_out_of_reach(program) or "not heard from: it did not load libmm, or could not write"


def is_in_foreground() -> bool:
    try:
        with open("/dev/tty", "rb") as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False


def parse_with_command(
    parser: argparse.ArgumentParser,
    words: Optional[list[str]] = None,
    needs_command: Callable[[argparse.Namespace], bool] = lambda _: True,
) -> argparse.Namespace:
    parser.add_argument("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    arguments = parser.parse_args(words)
    if arguments.command[:1] == ["--"]:
        del arguments.command[0]
    if not arguments.command and needs_command(arguments):
        parser.error("no command given")
    return arguments


def as_typed(words: list[str]) -> tuple[list[str], dict[str, str]]:
    """`NAME=value program` works, and so does one quoted string for the shell."""
    if len(words) == 1 and not shutil.which(words[0]):
        if " " in words[0] or SHELL_SYNTAX.search(words[0]):
            return ["/bin/sh", "-c", words[0]], {}
    variables: dict[str, str] = {}
    while len(words) > 1 and "=" in words[0] and words[0].partition("=")[0].isidentifier():
        name, _, variables[name] = words[0].partition("=")
        words = words[1:]
    return words, variables


def start(
    words: list[str], environment: dict[str, str], **details: Any
) -> "subprocess.Popen[bytes]":
    try:
        return subprocess.Popen(words, env=environment, close_fds=False, **details)
    except OSError as error:
        path = shutil.which(words[0])
        if error.errno != errno.ENOEXEC or not path or b"\0" in Path(path).read_bytes()[:80]:
            raise
        # A shell runs a script that has no #! line.
        return start(["/bin/sh", path, *words[1:]], environment, **details)


def start_as_typed(
    tool: str, words: list[str], variables: dict[str, str], **details: Any
) -> "subprocess.Popen[bytes]":
    """Ends the tool, as a shell would end, if the command cannot be run."""
    words, typed = as_typed(words)
    try:
        return start(words, original_environment() | typed | variables, **details)
    except OSError as error:
        say(tool, f"cannot run {words[0]}: {error.strerror}")
        sys.exit(127 if isinstance(error, FileNotFoundError) else 126)


def warn_of_obstacles(tool: str, words: list[str]) -> None:
    program = as_typed(words)[0][0]
    if is_for_musl(shutil.which(program) or ""):
        sys.exit(f"{tool}: {program} is {why_out_of_reach(program)}")
    for warning in inherited_near_misses():
        say(tool, f"warning: {warning}")


def ends_within(command: "subprocess.Popen[bytes]", seconds: Optional[float]) -> bool:
    deadline = time.monotonic() + (math.inf if seconds is None else seconds)
    while command.poll() is None and time.monotonic() < deadline:
        time.sleep(QUICK_POLL_SECONDS)
    return command.returncode is not None


def await_group(group: int, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    with contextlib.suppress(ProcessLookupError, PermissionError):
        while time.monotonic() < deadline:
            os.killpg(group, 0)
            time.sleep(QUICK_POLL_SECONDS)


def own_children() -> set[int]:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return set()
    return {pid for pid, status in proc.everyone().items() if status.parent == os.getpid()}


def wait_for_all(command: "subprocess.Popen[bytes]", earlier: set[int], patience: float) -> None:
    """Orphans are reaped at once, or a script that waits for a daemon's end would see a zombie.

    The `earlier` children are a shell's that has become this tool, as in `2> >(tee log)`.
    """
    while command.returncode is None:
        # Python would sit on a signal that came just before a wait, or to another thread.
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid == 0:
            time.sleep(QUICK_POLL_SECONDS)
        elif pid == command.pid:
            command.returncode = os.waitstatus_to_exitcode(status)
    deadline = time.monotonic() + patience
    while (left := own_children() - earlier) and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS / 5)
        for pid in left:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, os.WNOHANG)


def run(
    tool: str,
    words: list[str],
    variables: dict[str, str],
    poll: Optional[Callable[[], None]] = None,
    patience: Optional[float] = None,
) -> "subprocess.Popen[bytes]":
    """Waits for the command, which gets the signals. The tool outlives them, to make its report.

    With `patience`, it then waits up to so many seconds for the command's descendants.
    """
    warn_of_obstacles(tool, words)
    started: list["subprocess.Popen[bytes]"] = []
    early: list[int] = []

    def pass_on(number: int, _: Optional[FrameType]) -> None:
        # The terminal has sent it to the command already.
        is_shared = number in FROM_THE_TERMINAL and is_in_foreground()
        if not started:
            early.append(number)
        elif started[0].returncode is None and not is_shared:
            with contextlib.suppress(ProcessLookupError):
                os.kill(started[0].pid, number)

    for number in (*FROM_THE_TERMINAL, *PASSED_ON):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, pass_on)
    if patience is not None:
        adopt_orphans()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    earlier = own_children()
    started.append(start_as_typed(tool, words, variables))
    for each in early:
        os.kill(started[0].pid, each)
    if patience is not None:
        wait_for_all(started[0], earlier, patience)
    while started[0].returncode is None:
        try:
            started[0].wait(POLL_SECONDS if poll else None)
        except subprocess.TimeoutExpired:
            pass
        if poll:
            poll()
    return started[0]


def original_environment() -> dict[str, str]:
    """Python sets LC_CTYPE for itself in the C locale, which would change the command's output."""
    environment = dict(os.environ)
    try:
        if b"\0LC_CTYPE=" not in b"\0" + Path("/proc/self/environ").read_bytes():
            environment.pop("LC_CTYPE", None)
    except OSError:
        pass
    return environment


def status_of(process: "subprocess.Popen[bytes]") -> int:
    return process.returncode if process.returncode >= 0 else 128 - process.returncode


def signal_name(number: int) -> str:
    return signal.Signals(number).name if number in set(signal.Signals) else f"signal {number}"
