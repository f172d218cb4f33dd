"""--fail-each: runs the command once for each allocation, with that one failing."""

import contextlib
import dataclasses
import functools
import os
import resource
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Hashable, Iterator, Optional

from .. import launch
from ..cli import plural
from . import judge, report
from .gaps import Gap
from .log import Finding, Log
from .report import Run
from .request import LEAK_KINDS, TOOL, Request, Sweep
from .run import run_by
from .shared_input import SharedInput

# With more allocations than this, only the first from each call stack fails.
MOST_RUNS_FOR_ALL = 1000

# The time limit, unless one is given.
LEAST_SECONDS = 10
TIMES_FIRST_RUN = 10

SECONDS_TO_ABORT = 2
SECONDS_BETWEEN_LINES = 10

# Two runs show one bug if their findings are alike and so many of the failed calls' callers are.
CALLERS_COMPARED = 3


class Runner:
    """Every run gets the same input, and its output is dropped."""

    def __init__(self, request: Request, source: SharedInput) -> None:
        self.request, self.source = request, source
        self.groups: set[int] = set()
        self.is_interrupted = False

    def send(self, group: int, number: int) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number)

    def interrupt(self, *_: object) -> None:
        self.is_interrupted = True
        for group in list(self.groups):
            self.send(group, signal.SIGKILL)

    def start(
        self, timeout: Optional[float], overdue: list[bool], variables: dict[str, str]
    ) -> "subprocess.Popen[bytes]":
        """One that is overdue gets SIGABRT first, at which it tells where it is."""
        with self.source.open() as source:
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            command = launch.start_as_typed(
                TOOL, self.request.command, variables, stdin=source, start_new_session=True, **quiet
            )
        self.groups.add(command.pid)
        for limit, number in ((timeout, signal.SIGABRT), (SECONDS_TO_ABORT, signal.SIGKILL)):
            if not launch.ends_within(command, 0 if self.is_interrupted else limit):
                overdue.append(True)
                self.send(command.pid, number)
        command.wait()
        launch.await_group(command.pid, self.request.patience)
        self.send(command.pid, signal.SIGKILL)
        self.groups.discard(command.pid)
        return command

    def run(self, timeout: Optional[float], number: int) -> Optional[Run]:
        """None once the user has interrupted. Number 0 has no call fail, but lists them."""
        if self.is_interrupted:
            return None
        overdue: list[bool] = []
        done = run_by(functools.partial(self.start, timeout, overdue), self.request, str(number))
        if overdue:
            note_timeout(done, f"timeout: it had not ended after {timeout or 0:g} s")
        elif done.command.returncode < 0:
            note_silent_crash(done)
        return None if self.is_interrupted else done


def own_log(done: Run) -> Log:
    if not done.logs:
        done.logs.append(Log(done.command.pid, name=done.request.command[0]))
    return next((log for log in done.logs if log.pid == done.command.pid), done.logs[0])


def note_timeout(done: Run, headline: str) -> None:
    aborts = [each for each in done.findings if each.signal == signal.SIGABRT]
    if not aborts:
        aborts = [Finding(own_log(done).label, "crash")]
        own_log(done).findings += aborts
    for each in aborts:
        each.kind = each.name = "timeout"
        each.headline = headline


def note_silent_crash(done: Run) -> None:
    """By a signal that the checks do not watch, or in a program that is not checked."""
    if not any(each.kind == "crash" for each in done.findings):
        log = own_log(done)
        log.findings.append(Finding(log.label, "crash", "crash", signal=-done.command.returncode))


def numbers_to_fail(first: Run) -> tuple[list[int], str]:
    """And what they stand for."""
    calls = max((log.calls for log in first.logs), default=0)
    firsts = sorted({number for log in first.logs for number in log.new_stacks})
    calls = max([calls, *firsts])
    if calls <= MOST_RUNS_FOR_ALL:
        return list(range(1, calls + 1)), "one for each allocation"
    return firsts, f"one for each call stack of {calls:,} allocations"


def with_progress(runs: Iterator[Optional[Run]], count: int) -> Iterator[Optional[Run]]:
    is_terminal = sys.stderr.isatty()
    start = shown_at = time.monotonic()
    for index, done in enumerate(runs, 1):
        now = time.monotonic()
        if done and now - shown_at > (0.1 if is_terminal else SECONDS_BETWEEN_LINES):
            left = (now - start) / index * (count - index)
            line = f"{TOOL}: {index:,} of {count:,} runs, about {left:,.0f} s left"
            print(line, end="\x1b[K\r" if is_terminal else "\n", file=sys.stderr, flush=True)
            shown_at = now
        yield done
    print("\x1b[K" * is_terminal, end="", file=sys.stderr, flush=True)


def keep_what_is_new(first: Run, runs: dict[int, Run]) -> list[Log]:
    """Each finding once, with the call that failed, unless the first run has it too."""
    known: Counter[Hashable] = Counter()
    for each in first.findings:
        known[report.identity_of(each)] += each.times
    kept: dict[Hashable, Finding] = {}

    def is_new(finding: Finding, refusal: Finding, number: int) -> bool:
        identity = report.identity_of(finding)
        has_grown = finding.kind in LEAK_KINDS and finding.times > known[identity]
        if finding.is_suppressed or (identity in known and not has_grown):
            return False
        callers = [frame for stack in report.stacks_of(refusal).values() for frame in stack]
        sample = kept.setdefault((identity, *callers[:CALLERS_COMPARED]), finding)
        sample.after_failures += [number] * (number not in sample.after_failures[-1:])
        finding.stacks = finding.stacks | refusal.stacks
        return sample is finding

    logs = []
    for number, done in runs.items():
        refusals = [log.refusal for log in done.logs if log.refusal] or [Finding("", "")]
        for log in done.logs:
            fresh = [f for f in log.findings if is_new(f, log.refusal or refusals[0], number)]
            logs += [dataclasses.replace(log, findings=fresh, traffic=[])] * bool(fresh)
    return logs


def run(request: Request, sweep: Sweep) -> Run:
    resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))
    launch.warn_of_obstacles(TOOL, request.command)
    with contextlib.closing(SharedInput()) as source:
        runner = Runner(request, source)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, runner.interrupt)
        start = time.monotonic()
        first = runner.run(sweep.timeout, 0)
        if not first:
            raise KeyboardInterrupt
        seconds = time.monotonic() - start
        timeout = sweep.timeout or max(LEAST_SECONDS, round(TIMES_FIRST_RUN * seconds))
        # A run that does not end well even so would show the same for every number.
        is_sound = first.command.returncode >= 0 and not first.fails_by_gaps
        numbers, meaning = numbers_to_fail(first) if is_sound else ([], "since the first failed")
        launch.say(TOOL, f"{plural(len(numbers), 'run')}, {meaning}")
        with ThreadPoolExecutor(sweep.jobs) as pool:
            results = pool.map(functools.partial(runner.run, timeout), numbers)
            pairs = zip(with_progress(results, len(numbers)), numbers)
            runs = {number: done for done, number in pairs if done}
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    judge.judge([log for done in (first, *runs.values()) for log in done.logs], request)
    first.logs += keep_what_is_new(first, runs)
    first.notes.append(plural(len(runs), "run") + " with a failed allocation")
    if len(runs) < len(numbers):
        first.gaps.append(Gap(f"{len(numbers) - len(runs):,} more runs: it was interrupted", True))
    if missed := sum(not any(log.refusal for log in done.logs) for done in runs.values()):
        text = f"{plural(missed, 'run')} as meant: they allocated less than the first run did"
        first.gaps.append(Gap(text, False))
    return first
