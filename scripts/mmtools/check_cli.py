"""Run a command and all its children, and report their heap errors and leaks."""

import argparse
import contextlib
import os
import secrets
import struct
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Iterator

from . import check_log, check_report, launch, location, suppressions, symbols
from .check_log import Log
from .check_report import plural
from .cli import new_parser, printable

TOOL = "mm-check"
FOUND = 23
MOST_CAVEATS = 12

EPILOG = f"""examples:
  mm-check -- ./my-program input.txt
  mm-check --guard --suppress lsan.supp -- make test

The exit status is {FOUND} if anything was found, and otherwise COMMAND's.
"""


def parse() -> argparse.Namespace:
    usage = "%(prog)s [--guard] [--no-leaks] [--suppress FILE] -- COMMAND [ARGUMENT]..."
    parser = new_parser(TOOL, usage=usage, description=__doc__, epilog=EPILOG)
    add = parser.add_argument
    add("--guard", action="store_true", help="find bad reads too, and stop at the instruction")
    add("--no-leaks", action="store_true", help="do not look for leaks")
    add("--suppress", type=Path, action="append", default=[], metavar="FILE", help="leak:PATTERN")
    return launch.parse_with_command(parser)


def is_running(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2][:1] != b"Z"
    except OSError:
        return False


def why_not_started(name: str, pid: int) -> str:
    """A program in the background may only have been slow to start."""
    if is_running(pid) and not launch.why_out_of_reach(name):
        return f"{name}: it is still running"
    return f"{name}: it is {launch.why_never_loaded(name)}"


def unchecked(logs: list[Log], command: "subprocess.Popen[bytes]", program: str) -> Iterator[str]:
    """What the checks did not reach, and why."""
    started = {command.pid: program} | {p: name for log in logs for p, name in log.spawned.items()}
    logged = {log.pid for log in logs}
    for pid, name in started.items():
        if pid not in logged or launch.why_out_of_reach(name):
            yield why_not_started(name, pid)
    for log in logs:
        for name in log.programs:
            if name == log.pending or launch.why_out_of_reach(name):
                yield why_not_started(name, log.pid)
        for change in log.changes:
            setting, _, name = change.partition(" for ")
            yield f"{name} as asked: it was started with {setting}"
        if log.allocator:
            yield f"{log.name}: it has its own allocator, a malloc in {log.allocator}"
        if log.pending or not log.is_unfinished:
            continue
        if log.pid == command.pid and command.returncode < 0:
            reason = f"was killed by {launch.signal_name(-command.returncode)}"
        elif is_running(log.pid):
            reason = "is still running"
        else:
            reason = "was killed, or ended without calling exit or _exit"
        yield f"{log.label} to its end: it {reason}"


def ignore_umask_in(folder: Path) -> None:
    """A process that changes its user must still append to its log. This is a default ACL."""
    version, owner, group, others, no_id = 2, 0x01, 0x04, 0x20, 0xFFFFFFFF
    rights = {owner: os.R_OK | os.W_OK, group: os.W_OK, others: os.W_OK}
    entries = b"".join(struct.pack("<HHI", who, what, no_id) for who, what in rights.items())
    with contextlib.suppress(OSError):
        os.setxattr(folder, "system.posix_acl_default", struct.pack("<I", version) + entries)


def run_checked(arguments: argparse.Namespace) -> tuple["subprocess.Popen[bytes]", list[Log]]:
    with tempfile.TemporaryDirectory(prefix="mm-check-", ignore_cleanup_errors=True) as scratch:
        # A child may change its user. Only those who know the name can write here.
        folder = Path(scratch) / secrets.token_hex(8)
        folder.mkdir()
        folder.chmod(0o733)
        ignore_umask_in(folder)
        os.chmod(scratch, 0o711)
        variables = {
            "LD_PRELOAD": launch.preload([location.library(), location.check_library()], folder),
            "MM_CHECK": "guard" if arguments.guard else "on",
            "MM_LEAKS": "off" if arguments.no_leaks else "lost",
            "MM_ON_ERROR": "report",
            "MM_LOG": f"{str(folder).replace('%', '%%')}/%p",
        }
        return launch.run(TOOL, arguments.command, variables), check_log.read_all(folder)


def main() -> None:
    arguments = parse()
    patterns = [pattern for path in arguments.suppress for pattern in suppressions.load(path)]
    command, logs = run_checked(arguments)
    findings = [finding for log in logs for finding in log.findings]
    report = check_report.merge(findings, patterns)
    lines = [*(line for log in logs for line in log.messages), *check_report.details(report)]
    if findings and not symbols.has_tools():
        lines.append(f"{TOOL}: {symbols.NO_TOOLS}")
    program = launch.as_typed(arguments.command)[0][0]
    gaps = list(dict.fromkeys(unchecked(logs, command, program)))
    lines += [f"{TOOL}: could not check {gap}" for gap in gaps[:MOST_CAVEATS]]
    if len(gaps) > MOST_CAVEATS:
        lines.append(f"{TOOL}: could not check {len(gaps) - MOST_CAVEATS} more")

    found = check_report.summary(report)
    is_whole = not gaps and not any("leak report" in m or "are lost" in m for m in lines)
    if found:
        verdict = f"found {found}"
    elif is_whole:
        verdict = "no errors" if arguments.no_leaks else "no errors and no leaks"
    else:
        verdict = "the check is incomplete; nothing was found in the rest"
    verdict += f" ({plural(len(logs), 'process')}"
    verdict += f"; {plural(report.suppressed, 'lost block')} suppressed" * bool(report.suppressed)
    print("\n".join(map(printable, [*lines, f"{TOOL}: {verdict})"])), file=sys.stderr)
    sys.exit(FOUND if found else launch.status_of(command))
