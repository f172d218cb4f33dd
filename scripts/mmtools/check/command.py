"""Run a command and all its children, and report their heap errors and leaks."""

import argparse
import contextlib
import os
import re
import resource
import shutil
import signal
import sys
import time
from pathlib import Path

from .. import launch
from ..cli import check_replaceable, new_parser, printable, seconds, write_whole
from . import for_ci, gaps, judge, lsan_options, report, suppressions
from . import valgrind_flags, valgrind_output
from .report import Run
from .request import FOUND, TOOL, Request
from .run import run

LONGEST_LIST = 8000  # of globs, in bytes: preload/check/programs.c keeps a copy

EPILOG = f"""examples:
  mm-check -- ./my-program input.txt
  mm-check --only "$PWD/*" --suppress known.supp --junit heap.xml -- make test
  mm-check -q --leak-check=full --error-exitcode=1 ./my-program

The exit status is {FOUND} if anything was found, and otherwise COMMAND's.

Valgrind's flags work too. With any of them, the report, the status and the defaults are Valgrind's:
  -q  --tool=memcheck  --leak-check=  --show-leak-kinds=  --show-reachable=  --show-possibly-lost=
  --errors-for-leak-kinds=  --error-exitcode=  --log-file=  --log-fd=  --xml=yes  --xml-file=
  --xml-fd=  --suppressions=  --gen-suppressions=all  --num-callers=  --trace-children=
  --trace-children-skip=  --child-silent-after-fork=  --show-mismatched-frees=
"""

WITH_VALUE = ("--suppress", "--only", "--skip", "--wait", "--json", "--junit")


def split_off_valgrind(words: list[str]) -> tuple[list[str], list[str]]:
    """Its flags and the rest, which keeps the command and the short forms of our own."""
    theirs, rest, index = [], [], 0
    while index < len(words) and words[index].startswith("-") and words[index] != "--":
        word = words[index]
        is_theirs = valgrind_flags.is_flag(word)
        length = 2 if not is_theirs and any(name.startswith(word) for name in WITH_VALUE) else 1
        theirs += [word] if is_theirs else []
        rest += [] if is_theirs else words[index:index + length]
        index += length
    return theirs, rest + words[index:]


def glob(text: str) -> list[str]:
    """One that starts with neither / nor * is taken from the current folder. The folders before its
    first wildcard may be links, and a process knows only where those lead."""
    if not text or "\n" in text:
        raise ValueError
    if text.startswith("*"):
        return [text]
    plain = re.split(r"[*?[]", text)[0].rpartition("/")
    folder, rest = plain[0] + plain[1], text[len(plain[0] + plain[1]):]
    folder = os.path.expanduser(folder)
    ways = {os.path.abspath(folder), os.path.realpath(folder)}
    return [re.sub(r"[*?[]", r"[\g<0>]", each).rstrip("/") + f"/{rest}" for each in ways]


def parse() -> Request:
    usage = "%(prog)s [OPTION]... [--] COMMAND [ARGUMENT]..."
    parser = new_parser(TOOL, usage=usage, description=__doc__, epilog=EPILOG)
    add = parser.add_argument
    add("--guard", action="store_true", help="find bad reads too, and stop at the instruction")
    add("--no-leaks", action="store_true", help="do not look for leaks")
    add("--suppress", type=Path, action="append", default=[], metavar="FILE",
        help="LeakSanitizer's or Valgrind's suppressions")
    add("--s", type=Path, action="append", dest="suppress", help=argparse.SUPPRESS)
    add("--only", type=glob, action="extend", default=[], metavar="GLOB",
        help="check only the programs whose absolute path matches")
    add("--skip", type=glob, action="extend", default=[], metavar="GLOB", help="but not these")
    add("--strict", action="store_true", help="fail if the check was incomplete")
    add("--wait", type=seconds, default=3.0, metavar="SECONDS",
        help="for children that outlive COMMAND (default: 3)")
    add("--json", type=Path, metavar="FILE", help="also write the report as JSON")
    add("--junit", type=Path, metavar="FILE", help="also write it as JUnit's XML")
    theirs, rest = split_off_valgrind(sys.argv[1:])
    given = launch.parse_with_command(parser, rest)
    try:
        valgrind = valgrind_flags.parse(theirs, lambda text: launch.say(TOOL, printable(text)))
    except ValueError as error:
        parser.error(printable(str(error)))
    for globs in (given.only, given.skip, valgrind.pruned if valgrind else []):
        if len(os.fsencode(" ".join(globs))) > LONGEST_LIST:
            parser.error(f"the patterns of one option may have {LONGEST_LIST:,} bytes in all")
    if given.json and given.junit and given.json.resolve() == given.junit.resolve():
        parser.error("--json and --junit need a file each")
    lsan = lsan_options.inherited(shutil.which(given.command[0]) or "")
    if lsan.suppressions:
        suppressions.load(lsan.suppressions)
    leaks_are_off = given.no_leaks or (valgrind is not None and valgrind.leak_check == "no")
    return Request(
        command=given.command,
        guards=given.guard,
        finds_leaks=lsan.detects_leaks and not leaks_are_off,
        suppression_files=given.suppress + (valgrind.suppression_files if valgrind else []),
        only=given.only,
        skip=given.skip,
        is_strict=given.strict,
        patience=given.wait,
        json=given.json,
        junit=given.junit,
        valgrind=valgrind,
    )


def check_files(request: Request) -> None:
    """Before the command runs, so that its work is not lost."""
    for path in request.suppression_files:
        suppressions.load(path)
    if request.json:
        check_replaceable(request.json, for_ci.JSON_SIGNATURE)
    if request.junit:
        check_replaceable(request.junit, for_ci.JUNIT_SIGNATURE)
    if request.valgrind:
        valgrind_output.check_destinations(request.valgrind)


def own_status(done: Run) -> int:
    """0 if the command's is to stand."""
    request = done.request
    failed = [log for log in done.logs if any(judge.fails(f, request) for f in log.findings)]
    if request.valgrind:
        statuses = [request.valgrind.error_status] * bool(failed)
    else:
        statuses = [judge.status_for(log) for log in failed]
    if request.is_strict and not done.is_complete:
        statuses += [request.valgrind.error_status if request.valgrind else 0, FOUND]
    return next(filter(None, statuses), 0) % 256


def die_by(number: int) -> None:
    """As Valgrind does, so that a test runner sees the crash. The core would be Python's."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with contextlib.suppress(OSError):
        signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)


def main() -> None:
    request = parse()
    valgrind = request.valgrind
    check_files(request)
    start = time.monotonic()
    command, logs = run(request)
    elapsed = time.monotonic() - start
    if valgrind and not valgrind.hears_forks:
        for log in (log for log in logs if log.is_forked):
            log.has_been_checked, log.is_skipped = False, True
    checked = [log for log in logs if log.has_been_checked]
    judge.judge(checked, request)
    done = Run(request, command, checked, gaps.find(logs, command, request))
    status = own_status(done) or launch.status_of(command)
    if valgrind:
        valgrind_output.write(done, valgrind, elapsed)
    else:
        print("\n".join(map(printable, report.text(done))), file=sys.stderr, flush=True)
    if request.json:
        write_whole(request.json, for_ci.as_json(done, status))
    if request.junit:
        write_whole(request.junit, for_ci.as_junit(done))
    if valgrind and command.returncode < 0:
        die_by(-command.returncode)
    sys.exit(status)
