"""Runs one command on one allocator, and makes sure that this allocator really served it."""

import hashlib
import os
import re
import shutil
import signal
import stat
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Optional

from .allocators import GLIBC, Allocator
from .cli import ToolError
from .results import Sample

# A child inherits its parent's peak RSS, so the command is started by GNU time, which is tiny. The
# shell in between sets the allocator for the command alone, and notes its process id.
LAUNCHER = 'echo $$ >"$0"; while [ "$1" != -- ]; do export "$1"; shift; done; shift; exec "$@"'


@dataclass(frozen=True)
class Job:
    name: str
    command: list[str]
    settings: dict[str, str] = field(default_factory=dict)
    input: Optional[Path] = None
    timeout: Optional[float] = None
    cpu: Optional[int] = None  # to run on this one alone


@dataclass(frozen=True)
class Run:
    sample: Sample
    output_digest: str
    malloc_library: Optional[str]  # only known for a traced run


def preload_list(library: str, folder: Path) -> str:
    if " " in library or ":" in library:  # LD_PRELOAD splits at both
        (folder / "allocator.so").symlink_to(library)
        library = f"{folder}/allocator.so"
    return ":".join(filter(None, [library, os.environ.get("LD_PRELOAD")]))


def wait_for(process: "subprocess.Popen[bytes]", timeout: Optional[float]) -> tuple[int, float]:
    """Returns the exit status and the CPU time. On a timeout or Ctrl-C, ends the whole job."""
    timer = threading.Timer(timeout or 0, os.killpg, (process.pid, signal.SIGKILL))
    try:
        if timeout:
            timer.start()
        _, status, usage = os.wait4(process.pid, 0)
    except KeyboardInterrupt:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        timer.cancel()
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage.ru_utime + usage.ru_stime


def describe_failure(job: Job, status: int, folder: Path) -> str:
    if status == -signal.SIGKILL and job.timeout:
        return f"took more than {job.timeout:g} s"
    killed = re.search(r"terminated by signal (\d+)", (folder / "time").read_text())
    cause = f"exited with status {status}"
    if killed:
        cause = f"was ended by signal {killed[1]} ({signal.strsignal(int(killed[1]))})"
    errors = (folder / "errors").read_bytes()[-2000:].decode(errors="replace").splitlines()
    return "\n  ".join([cause, *errors[-5:]])


def find_malloc_library(folder: Path) -> Optional[str]:
    trace = folder / f"trace.{(folder / 'pid').read_text().strip()}"
    text = trace.read_text(errors="replace") if trace.exists() else ""
    bound: list[str] = re.findall(r" to (.*) \[0\]: normal symbol `malloc'", text)
    # A program that is not position-independent is also "bound" to its own stub.
    libraries = [name for name in bound if ".so" in name] or bound
    if libraries and libraries[-1] == f"{folder}/allocator.so":
        return os.path.realpath(libraries[-1])
    return libraries[-1] if libraries else None


def run_once(job: Job, allocator: Allocator, preloads: bool, traced: bool = False) -> Run:
    gnu_time = shutil.which("time")
    if not gnu_time:
        raise ToolError("this needs GNU time; on Debian, install the package time")
    with tempfile.TemporaryDirectory(prefix="mm-bench-") as name:
        folder = Path(name)
        settings = job.settings | allocator.settings
        if preloads:
            settings["LD_PRELOAD"] = preload_list(allocator.library, folder)
        if traced:
            settings |= {"LD_DEBUG": "bindings", "LD_DEBUG_OUTPUT": f"{folder}/trace"}
        command = [] if job.cpu is None else ["taskset", "-c", str(job.cpu)]
        command += [gnu_time, "-f", "%M %R %F", "-o", f"{folder}/time"]
        command += ["/bin/sh", "-c", LAUNCHER, f"{folder}/pid"]
        command += [f"{key}={value}" for key, value in settings.items()] + ["--", *job.command]
        with (
            open(job.input or os.devnull, "rb") as stdin,
            open(folder / "output", "w+b") as stdout,
            open(folder / "errors", "wb") as stderr,
        ):
            start = time.perf_counter()
            process = subprocess.Popen(
                command, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True
            )
            status, cpu = wait_for(process, job.timeout)
            wall = time.perf_counter() - start
            stdout.seek(0)
            digest = hashlib.file_digest(stdout, "sha256").hexdigest()
        if status != 0:
            cause = describe_failure(job, status, folder)
            raise ToolError(f"on {allocator.name}, {job.command[0]} {cause}")
        rss_kib, minor, major = map(int, (folder / "time").read_text().split())
        sample = Sample(wall=wall, cpu=cpu, rss=rss_kib * 1024, faults=minor + major)
        return Run(sample, digest, find_malloc_library(folder) if traced else None)


def is_same_library(found: Optional[str], wanted: str) -> bool:
    if found and "/" not in wanted:
        return os.path.basename(found) == wanted
    return found is not None and os.path.realpath(found) == os.path.realpath(wanted)


def why_not_preloaded(program: str, allocator: Allocator, found: Optional[str]) -> str:
    if found and ".so" not in found:
        return f"{program} has a malloc of its own"
    if found:
        return f"{allocator.library} could not be loaded, or has no malloc; {found} served instead"
    if os.stat(program).st_mode & (stat.S_ISUID | stat.S_ISGID):
        return f"{program} is set-uid or set-gid, so it ignores LD_PRELOAD"
    return f"{program} is statically linked (or has file capabilities), so it ignores LD_PRELOAD"


def verify(job: Job, allocator: Allocator) -> tuple[bool, Run]:
    """Runs the job with the loader's trace on, which also warms the caches.

    Returns whether the library has to be preloaded: glibc only for a program that links another.
    """
    program = shutil.which(job.command[0])
    if not program:
        raise ToolError(f"{job.command[0]}: no such command, or it is not executable")
    for preloads in (False, True) if allocator.library == GLIBC else (True,):
        run = run_once(job, allocator, preloads, traced=True)
        if is_same_library(run.malloc_library, allocator.library):
            return preloads, run
    cause = why_not_preloaded(program, allocator, run.malloc_library)
    raise ToolError(f"{allocator.name} did not take effect: {cause}")
