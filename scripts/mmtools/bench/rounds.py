"""Measures a job on several allocators, in rounds: one after another, or in turns."""

import contextlib
import itertools
import os
import random
import re
import shutil
import signal
import statistics
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Iterator, Optional

from ..cli import ToolError, printable
from ..variables import inherited_near_misses
from . import pss, settings, verify
from .allocators import GLIBC, Allocator
from .family import Supervisor
from .job import Command, Job, check_exists
from .measure import OWN_RESOURCES, Contender, Outcome, Run
from .results import Workload

# Short enough that the machine changes little in one cycle, and long enough to refill the caches.
SLICE_SECONDS = 0.02
# A run that is left alone is looked at after this part of its time so far, within these limits.
WATCH_SHARE = 0.05
WATCH_SECONDS = 0.1
PROBE_SECONDS = 0.005
# About one slice: a shorter wait ends within its own turn.
FEWEST_WAITS = 4
# Of a run in turns that is overdue: this many probes in a row that find it waiting.
STUCK_PROBES = 100

DEFAULT_ROUNDS = 7
WANTED_MARGIN = 0.015
# A short run has few slices to average over, so it needs more rounds, and can afford them.
MOST_LONG_ROUNDS = 30
MOST_SHORT_ROUNDS = 200
PATIENCE_SECONDS = 240


def show_progress(text: str, is_milestone: bool) -> None:
    if sys.stderr.isatty():
        print(f"\r\033[K{printable(text)[:78]}", end="", file=sys.stderr, flush=True)
    elif is_milestone and text:
        print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    show_progress("", False)
    print(f"warning: {printable(text)}", file=sys.stderr, flush=True)


class Comparison:
    def __init__(self, supervisor: Supervisor, same_output: bool, warnings: list[str]) -> None:
        self.supervisor, self.same_output, self.warnings = supervisor, same_output, warnings
        self.unfinished: set[str] = set()
        self.digests: dict[str, str] = {}
        self.statuses: dict[int, str] = {}
        self.longest_alone = 0.0  # seconds
        # A run inherits the caches and the kernel's free memory from the one before it, so the
        # order changes all the time. A fixed seed would favour the same copy in every comparison.
        self.shuffler = random.Random()

    @contextlib.contextmanager
    def new_run(self, contender: Contender, traced: bool = False) -> Iterator[Run]:
        folder = tempfile.mkdtemp(dir=self.supervisor.scratch)
        try:
            run = Run(self.supervisor, contender, Path(folder), traced)
            run.set_up()
            yield run
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def warn(self, text: str) -> None:
        """Once, and it stays with the results."""
        if text not in self.warnings:
            self.warnings.append(text)
            warn(text)

    def warn_about_background(self, command: Command, names: list[str]) -> None:
        is_bash = "bash" in os.path.realpath("/bin/sh")
        script = re.sub(r"'[^']*'|\"[^\"]*\"", "", command.script or "")
        cause = "add `wait`, or keep it in the foreground"
        if "&>" in script and not is_bash:
            names = names or ["its work"]
            cause = (
                "`&>` is bash's syntax, and /bin/sh takes it for `&` and `>`; write `>FILE 2>&1`"
            )
        if names and command.label not in self.unfinished:
            self.unfinished.add(command.label)
            self.warn(
                f"{command.label} leaves {', '.join(names)} running in the background. That is"
                f" killed, and the time is that of an unfinished run: {cause}"
            )

    def finish(self, run: Run) -> Outcome:
        outcome, name = run.finish(), run.contender.row
        self.warn_about_background(run.job.command, outcome.left_running)
        self.digests.setdefault(outcome.output_digest, name)
        if self.same_output and len(self.digests) > 1:
            first = next(iter(self.digests.values()))
            raise ToolError(f"the output on {name} differs from the first on {first}")
        if self.statuses and outcome.status not in self.statuses:
            status, first = next(iter(self.statuses.items()))
            self.warn(f"the exit status was {status} on {first}, but {outcome.status} on {name}")
        self.statuses.setdefault(outcome.status, name)
        return outcome

    def refuse_if_it_waits(self, run: Run, waits: list[bool]) -> None:
        """Threads that come and go can slip between the looks, so the CPU time has to agree."""
        is_idle = sum(family.cpu for family in run.families()) < run.wall / 2
        if is_idle and sum(waits) >= FEWEST_WAITS and sum(waits) > len(waits) / 2:
            raise ToolError(
                f"{run.job.command.label} mostly waits ({statistics.mean(waits):.0%} of its time)."
                " Timers and devices run on while a process is stopped, so --turns would not count"
                " that time; measure it without --turns"
            )

    def refuse_if_stuck(self, run: Run) -> None:
        """Only an overdue run is probed, since a probe takes time from its slice."""
        if run.wall < 2 * self.longest_alone + 1:
            return
        for _ in range(STUCK_PROBES):
            if run.advance(PROBE_SECONDS, stops=False) or run.is_working():
                return
        raise run.fail(f"{run.job.command.label} waits for a stopped copy; {OWN_RESOURCES}")

    def warn_about_parts(self, run: Run) -> None:
        for part in verify.unserved_parts(run.job.subject, run.folder):
            self.warn(f"{part}, so the allocators make no difference to it")
        for program in verify.missing_programs(run.folder):
            self.warn(f"{program}: no such command, so only the rest is measured")

    def enrol(self, contender: Contender, is_first_of_job: bool) -> Contender:
        """A first run, with the loader's trace on, which also warms the caches."""
        allocator = contender.allocator
        # glibc has to be preloaded only into a program that links another allocator.
        for preloads in (False, True) if allocator.library == GLIBC else (True,):
            with self.new_run(replace(contender, preloads=preloads), traced=True) as run:
                is_probed, waits = run.job.in_turns and is_first_of_job, []
                while not run.advance(PROBE_SECONDS if is_probed else WATCH_SECONDS, stops=False):
                    waits.append(is_probed and not run.is_working())
                self.finish(run)
                self.refuse_if_it_waits(run, waits)
                self.longest_alone = max(self.longest_alone, run.wall)
                cause = verify.why_not_served(run.job.subject, allocator, run.folder)
                if run.server and not cause:
                    cause = verify.why_not_served_as_another_user(allocator, run.folder)
                if not cause:
                    if is_first_of_job:
                        self.warn_about_parts(run)
                    return run.contender
        raise ToolError(f"{allocator.name} did not take effect: {cause}")

    def conclude(self, runs: list[Run]) -> Iterator[tuple[Run, Outcome]]:
        """Servers are first left idle, all at once, to give back what they will."""
        seconds = runs[0].job.settle if runs[0].server else 0
        for run in runs:
            for family in run.families():
                family.send(signal.SIGCONT)
        time.sleep(seconds)
        # None ends before all are read, or the rest would inherit its share of the libraries.
        for run in runs if seconds else []:
            run.read_idle()
        for run in runs:
            outcome = self.finish(run)
            if seconds and not run.idle:
                self.warn("the server ended by itself, so it has no idle PSS")
            yield run, outcome

    def one_after_another(self, contenders: list[Contender]) -> Iterator[tuple[Run, Outcome]]:
        for contender in self.shuffler.sample(contenders, len(contenders)):
            with self.new_run(contender) as run:
                while not run.advance(
                    min(max(run.wall * WATCH_SHARE, PROBE_SECONDS), WATCH_SECONDS), stops=False
                ):
                    pass
                yield from self.conclude([run])

    def in_turns(self, contenders: list[Contender]) -> Iterator[tuple[Run, Outcome]]:
        with contextlib.ExitStack() as stack:
            runs = []
            for contender in self.shuffler.sample(contenders, len(contenders)):
                runs.append(stack.enter_context(self.new_run(contender)))
                runs[-1].stop()
            cpus = itertools.cycle(os.sched_getaffinity(0))
            idle = []
            while runs:
                cpu = next(cpus)
                for run in self.shuffler.sample(runs, len(runs)):
                    run.resume(cpu)
                    self.refuse_if_stuck(run)
                    if run.advance(SLICE_SECONDS, stops=True):
                        runs.remove(run)
                        if run.server:
                            run.stop()
                            idle.append(run)
                        else:
                            yield run, self.finish(run)
            yield from self.conclude(idle) if idle else ()


def wants_more_rounds(workload: Workload, done: int) -> bool:
    """Turns can tell 2% from nothing, so by default they go on until they do."""
    seconds = sum(sum(workload.values(allocator, "wall")) for allocator in workload.samples)
    most = MOST_SHORT_ROUNDS if seconds < PATIENCE_SECONDS else MOST_LONG_ROUNDS
    return workload.in_turns and done < most and workload.widest_margin() > WANTED_MARGIN


def round_numbers(workload: Workload, rounds: Optional[int]) -> Iterator[int]:
    done = 0
    while done < (rounds or DEFAULT_ROUNDS) or (not rounds and wants_more_rounds(workload, done)):
        done += 1
        yield done


def aim(workload: Workload, rounds: Optional[int]) -> str:
    done = min(map(len, workload.samples.values()))
    if rounds or done < DEFAULT_ROUNDS:
        return f" of {rounds or DEFAULT_ROUNDS}{' or more' * (workload.in_turns and not rounds)}"
    return f", to narrow the intervals from {workload.widest_margin():.2%} to {WANTED_MARGIN:.1%}"


def check_job(job: Job, allocators: list[Allocator]) -> None:
    for command in filter(None, (job.command, job.server)):
        if not job.has_numbers or command.words[0] == command.numbered(0).words[0]:
            check_exists(command)
    if job.server:
        pss.check_available()
    if job.in_turns and job.shares_server:
        raise ToolError(f"every copy's load would reach the same server; {OWN_RESOURCES}")
    for allocator in allocators:
        settings.check(allocator, job.subject)


def compare_jobs(
    jobs: list[Job], allocators: list[Allocator], rounds: Optional[int], same_output: bool
) -> Workload:
    """Every job on every allocator. Of several jobs, each is compared with the first."""

    def row_of(job: Job, allocator: Allocator) -> str:
        return f"{job.name} on {allocator.name}" if len(jobs) > 1 else allocator.name

    for job in jobs:
        check_job(job, allocators)
    for near_miss in inherited_near_misses():
        warn(near_miss)
    pairs = [(job, allocator) for allocator in allocators for job in jobs]
    name = ", ".join(job.name for job in jobs)
    workload = Workload(name, jobs[0].command.words, {row_of(*pair): [] for pair in pairs})
    workload.in_turns = jobs[0].in_turns
    workload.idle_seconds = jobs[0].settle if jobs[0].server else 0
    if len(jobs) > 1:
        workload.references = {row_of(job, each): row_of(jobs[0], each) for job, each in pairs}
    title = workload.name[:40]
    try:
        with Supervisor() as supervisor:
            comparison = Comparison(supervisor, same_output, workload.warnings)
            if workload.in_turns and jobs[0].printed:
                remedy = "take times and rates without --turns"
                comparison.warn(f"a command's own clock counts the others' turns; {remedy}")
            contenders = []
            for number, (job, allocator) in enumerate(pairs, 1):
                contender = Contender(row_of(job, allocator), job, allocator, number)
                show_progress(f"{title}: checking {contender.row}", number == 1)
                contenders.append(comparison.enrol(contender, number <= len(jobs)))
            one_round = comparison.in_turns if workload.in_turns else comparison.one_after_another
            for number in round_numbers(workload, rounds):
                show_progress(f"{title}: round {number}{aim(workload, rounds)}", True)
                for run, outcome in one_round(contenders):
                    workload.samples[run.contender.row].append(outcome.sample)
    finally:
        show_progress("", False)
    return workload


def compare(
    job: Job, allocators: list[Allocator], rounds: Optional[int], same_output: bool
) -> Workload:
    return compare_jobs([job], allocators, rounds, same_output)
