"""mm-check, from its command line to its exit status."""

import contextlib
import os
import resource
import shutil
import signal
import sys
import time

from .. import launch
from ..cli import ToolError, check_replaceable, printable, write_whole
from . import arguments, for_ci, gaps, judge, report, suppressions, sweep, valgrind_output
from .report import Run
from .request import Request
from .run import run


def prepare(request: Request) -> None:
    """Before the command runs, so that its work is not lost."""
    program = launch.as_typed(request.command)[0][0]
    if gaps.is_wanted(program, request, True):
        if gaps.has_other_release(shutil.which(program) or ""):
            raise ToolError(f"cannot check {program}: {gaps.OTHER_RELEASE}")
    for path in request.suppression_files:
        suppressions.load(path)
    if request.json:
        check_replaceable(request.json, for_ci.JSON_SIGNATURE)
    if request.junit:
        check_replaceable(request.junit, for_ci.JUNIT_SIGNATURE)
    if request.valgrind and not request.sweep:
        valgrind_output.open_destinations(request.valgrind)


def own_status(done: Run) -> int:
    """0 if the command's is to stand."""
    request = done.request
    failed = [log for log in done.logs if any(judge.fails(f, request) for f in log.findings)]
    if request.valgrind and request.sweep:
        statuses = [request.failing_status] * bool(failed)
    elif request.valgrind:
        statuses = [request.valgrind.error_status] * bool(failed)
    else:
        statuses = [judge.status_for(log) for log in failed]
    statuses += [request.failing_status] * done.fails_by_gaps
    return next(filter(None, statuses), 0) % 256


def die_by(number: int) -> None:
    """As Valgrind does, so that a test runner sees the crash. The core would be Python's."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(OSError):
        signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)


def main() -> None:
    request = arguments.parse()
    prepare(request)
    start = time.monotonic()
    done = sweep.run(request, request.sweep) if request.sweep else run(request)
    status = own_status(done) or launch.status_of(done.command)
    valgrind = None if request.sweep else request.valgrind
    if valgrind:
        valgrind_output.write(done, valgrind, time.monotonic() - start)
    else:
        print("\n".join(map(printable, report.text(done))), file=sys.stderr, flush=True)
    if request.json:
        write_whole(request.json, for_ci.as_json(done, status))
    if request.junit:
        write_whole(request.junit, for_ci.as_junit(done))
    if valgrind and done.command.returncode < 0:
        die_by(-done.command.returncode)
    sys.exit(status)
