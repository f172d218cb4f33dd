"""mm-check's command line."""

import argparse
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Optional

from .. import launch
from ..cli import new_parser, printable, seconds
from . import lsan_options, suppressions, valgrind_flags
from .request import FOUND, TOOL, Request, Sweep, Valgrind

LONGEST_LIST = 8000  # of globs, in bytes: preload/check/programs.c keeps a copy

DESCRIPTION = "Run a command and all its children, and report their heap errors and leaks."
EPILOG = f"""examples:
  mm-check -- ./my-program input.txt
  mm-check --only "$PWD/*" --suppress known.supp --junit heap.xml -- make test
  mm-check --fail-each -- ./my-test
  mm-check -q --leak-check=full --error-exitcode=1 ./my-program

The exit status is {FOUND} if anything was found, or if COMMAND's own program could not be checked.
Otherwise it is COMMAND's.

Valgrind's flags work too. With any of them, the report, the status and the defaults are Valgrind's:
  -q  --tool=memcheck  --leak-check=  --show-leak-kinds=  --show-reachable=  --show-possibly-lost=
  --errors-for-leak-kinds=  --error-exitcode=  --exit-on-first-error=  --log-file=  --log-fd=
  --log-socket=  --xml=yes  --xml-file=  --xml-fd=  --xml-socket=  --suppressions=
  --gen-suppressions=all  --num-callers=  --trace-children=  --trace-children-skip=
  --child-silent-after-fork=  --show-mismatched-frees=
"""

WITH_VALUE = "--suppress --only --skip --wait --json --junit --fail --jobs --timeout".split()
NOT_FOR_ONE_RUN = ("--fail-each", "--jobs", "--timeout", "--json", "--junit")


def split_into_flags(words: list[str]) -> tuple[list[list[str]], list[str]]:
    """Each flag with its value, and the command. Our own may be cut short."""
    flags, index = [], 0
    while index < len(words) and words[index].startswith("-") and words[index] != "--":
        word = words[index]
        has_value = not valgrind_flags.is_flag(word) and any(n.startswith(word) for n in WITH_VALUE)
        flags.append(words[index:index + 1 + has_value])
        index += 1 + has_value
    return flags, words[index:]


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


def call_number(text: str) -> str:
    if not re.fullmatch(r"[1-9][0-9]{0,17}\+?", text):
        raise argparse.ArgumentTypeError("it takes N or N+, where N counts from 1")
    return text


def job_count(text: str) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,2}", text):
        raise argparse.ArgumentTypeError("it takes a number from 1 to 999")
    return int(text)


def own_parser() -> argparse.ArgumentParser:
    usage = "%(prog)s [OPTION]... [--] COMMAND [ARGUMENT]..."
    parser = new_parser(TOOL, usage=usage, description=DESCRIPTION, epilog=EPILOG)
    add = parser.add_argument
    add("--guard", action="store_true", help="guard every block, and not only as many as is cheap")
    add("--guard-exact", action="store_true",
        help="also end each at its guard, to see a read of one byte too many")
    add("--no-guard", action="store_true", help="red zones alone: less memory, and no reads found")
    add("--no-leaks", action="store_true", help="do not look for leaks")
    add("--exit-on-first-error", action="store_true", help="end a process at its first error")
    add("--suppress", type=Path, action="append", default=[], metavar="FILE",
        help="LeakSanitizer's or Valgrind's suppressions")
    add("--s", type=Path, action="append", dest="suppress", help=argparse.SUPPRESS)
    add("--only", type=glob, action="extend", default=[], metavar="GLOB",
        help="check only the programs whose absolute path matches")
    add("--skip", type=glob, action="extend", default=[], metavar="GLOB", help="but not these")
    add("--strict", action="store_true", help="fail if the check of any child was incomplete")
    add("--wait", type=seconds, default=3.0, metavar="SECONDS",
        help="for children that outlive COMMAND (default: 3)")
    add("--json", type=Path, metavar="FILE", help="also write the report as JSON")
    add("--junit", type=Path, metavar="FILE", help="also write it as JUnit's XML")
    failures = parser.add_argument_group("running out of memory")
    add = failures.add_mutually_exclusive_group().add_argument
    add("--fail-each", action="store_true", help="run once for each allocation, which then fails")
    add("--fail", type=call_number, metavar="N", help="fail the Nth allocation; N+: all later too")
    add = failures.add_argument
    add("--jobs", type=job_count, metavar="N", help="runs at a time (default: one for each core)")
    add("--timeout", type=seconds, metavar="SECONDS",
        help="for each run (default: ten times the first run's, and at least 10)")
    return parser


def ignore(flag: str, reason: str) -> None:
    launch.say(TOOL, printable(f"{flag} is ignored: {reason}"))


def warn_of_idle_flags(given: argparse.Namespace, valgrind: Optional[Valgrind]) -> None:
    for flag, value in (("--jobs", given.jobs), ("--timeout", given.timeout)):
        if value is not None and not given.fail_each:
            ignore(flag, "it needs --fail-each")
    for word in valgrind.words if valgrind else []:
        name = valgrind_flags.name_of(word)
        if given.fail_each and name.startswith(("xml", "log-", "gen-")):
            ignore(word, "the report of --fail-each is mm-check's own, on standard error")
        elif given.no_leaks and name == "leak-check" and not word.endswith("=no"):
            ignore(word, "--no-leaks is given too")
        elif name == "trace-children-skip" and not (given.only or given.skip):
            if valgrind and not valgrind.traces_children:
                ignore(word, "it needs --trace-children=yes")


def sweep_for(given: argparse.Namespace, flags: list[list[str]]) -> Sweep:
    def is_for_one_run(flag: str) -> bool:
        is_ours = not valgrind_flags.is_flag(flag)
        return not (is_ours and any(n.startswith(flag.partition("=")[0]) for n in NOT_FOR_ONE_RUN))

    kept = [word for flag in flags if is_for_one_run(flag[0]) for word in flag]
    return Sweep(given.jobs or len(os.sched_getaffinity(0)), given.timeout or None, kept)


def parse() -> Request:
    parser = own_parser()
    flags, rest = split_into_flags(sys.argv[1:])
    theirs = [flag[0] for flag in flags if valgrind_flags.is_flag(flag[0])]
    ours = [word for flag in flags if flag[0] not in theirs for word in flag]
    given = launch.parse_with_command(parser, ours + rest)
    try:
        valgrind = valgrind_flags.parse(theirs, ignore)
    except ValueError as error:
        parser.error(printable(str(error)))
    for globs in (given.only, given.skip, valgrind.pruned if valgrind else []):
        if len(os.fsencode(" ".join(globs))) > LONGEST_LIST:
            parser.error(f"the patterns of one option may have {LONGEST_LIST:,} bytes in all")
    if given.json and given.junit and given.json.resolve() == given.junit.resolve():
        parser.error("--json and --junit need a file each")
    if given.no_guard and (given.guard or given.guard_exact):
        parser.error("--no-guard contradicts --guard and --guard-exact")
    warn_of_idle_flags(given, valgrind)
    lsan = lsan_options.inherited(shutil.which(given.command[0]) or "")
    if lsan.suppressions:
        suppressions.load(lsan.suppressions)
    if valgrind and given.fail_each and valgrind.leak_check == "summary":
        valgrind.leak_check = "full"
    leaks_are_off = given.no_leaks or (valgrind is not None and valgrind.leak_check == "no")
    modes = {"exact": given.guard_exact, "guard": given.guard, "on": given.no_guard, "mixed": True}
    return Request(
        command=given.command,
        mode=next(mode for mode, is_asked in modes.items() if is_asked),
        finds_leaks=lsan.detects_leaks and not leaks_are_off,
        suppression_files=given.suppress + (valgrind.suppression_files if valgrind else []),
        only=given.only,
        skip=given.skip,
        is_strict=given.strict,
        stops_at_first_error=given.exit_on_first_error
        or bool(valgrind and valgrind.stops_at_first_error),
        patience=given.wait,
        fail=given.fail,
        sweep=sweep_for(given, flags) if given.fail_each else None,
        json=given.json,
        junit=given.junit,
        valgrind=valgrind,
    )
