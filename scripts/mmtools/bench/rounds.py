"""Measures a job on several allocators, in rounds: one after another, or in turns."""

import contextlib
import itertools
import os
import random
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Iterator, Optional

from ..cli import ToolError, printable
from ..variables import inherited_near_misses
from . import settings, verify
from .allocators import GLIBC, Allocator
from .family import Supervisor
from .job import Job, check_exists
from .measure import OWN_RESOURCES, Contender, Outcome, Run
from .results import Workload

# Short enough that the machine changes little in one cycle, and long enough to refill the caches.
SLICE_SECONDS = 0.02
# How often a run that is left alone is looked at.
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
    def __init__(self, supervisor: Supervisor, job: Job, same_output: bool) -> None:
        self.supervisor, self.job, self.same_output = supervisor, job, same_output
        self.digests: dict[str, str] = {}
        self.statuses: dict[int, str] = {}
        self.longest_alone = 0.0  # seconds
        # A run inherits the caches and the kernel's free memory from the one before it, so the
        # order changes all the time.
        self.shuffler = random.Random(1)

    @contextlib.contextmanager
    def new_run(self, contender: Contender, traced: bool = False) -> Iterator[Run]:
        scratch = self.supervisor.scratch
        with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
            run = Run(self.supervisor, self.job, contender, Path(folder), traced)
            run.set_up()
            yield run

    def finish(self, run: Run) -> Outcome:
        outcome, name = run.finish(), run.contender.allocator.name
        self.digests.setdefault(outcome.output_digest, name)
        if self.same_output and len(self.digests) > 1:
            first = next(iter(self.digests.values()))
            raise ToolError(f"the output on {name} differs from the first on {first}")
        if self.statuses and outcome.status not in self.statuses:
            status, first = next(iter(self.statuses.items()))
            warn(f"the exit status was {status} on {first}, but {outcome.status} on {name}")
        self.statuses.setdefault(outcome.status, name)
        return outcome

    def refuse_if_it_waits(self, run: Run, waits: list[bool]) -> None:
        """Threads that come and go can slip between the looks, so the CPU time has to agree."""
        is_idle = sum(family.cpu for family in run.families()) < run.wall / 2
        if is_idle and sum(waits) >= FEWEST_WAITS and sum(waits) > len(waits) / 2:
            raise ToolError(
                f"{self.job.command.label} mostly waits ({statistics.mean(waits):.0%} of its time)."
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
        raise run.fail(f"{self.job.command.label} waits for a stopped copy; {OWN_RESOURCES}")

    def warn_about_parts(self, run: Run) -> None:
        for part in verify.unserved_parts(self.job.subject, run.folder):
            warn(f"{part}, so the allocators make no difference to it")
        for program in verify.missing_programs(run.folder):
            warn(f"{program}: no such command, so only the rest is measured")

    def enrol(self, allocator: Allocator, number: int) -> Contender:
        """A first run, with the loader's trace on, which also warms the caches."""
        # glibc has to be preloaded only into a program that links another allocator.
        for preloads in (False, True) if allocator.library == GLIBC else (True,):
            with self.new_run(Contender(allocator, number, preloads), traced=True) as run:
                is_probed, waits = self.job.in_turns and number == 1, []
                while not run.advance(PROBE_SECONDS if is_probed else WATCH_SECONDS, stops=False):
                    waits.append(is_probed and not run.is_working())
                self.finish(run)
                self.refuse_if_it_waits(run, waits)
                self.longest_alone = max(self.longest_alone, run.wall)
                cause = verify.why_not_served(self.job.subject, allocator, run.folder)
                if not cause:
                    if number == 1:
                        self.warn_about_parts(run)
                    return run.contender
        raise ToolError(f"{allocator.name} did not take effect: {cause}")

    def one_after_another(self, contenders: list[Contender]) -> Iterator[tuple[Run, Outcome]]:
        for contender in self.shuffler.sample(contenders, len(contenders)):
            with self.new_run(contender) as run:
                while not run.advance(WATCH_SECONDS, stops=False):
                    pass
                yield run, self.finish(run)

    def in_turns(self, contenders: list[Contender]) -> Iterator[tuple[Run, Outcome]]:
        with contextlib.ExitStack() as stack:
            runs = []
            for contender in self.shuffler.sample(contenders, len(contenders)):
                runs.append(stack.enter_context(self.new_run(contender)))
                runs[-1].stop()
            cpus = itertools.cycle(os.sched_getaffinity(0))
            while runs:
                cpu = next(cpus)
                for run in self.shuffler.sample(runs, len(runs)):
                    run.resume(cpu)
                    self.refuse_if_stuck(run)
                    if run.advance(SLICE_SECONDS, stops=True):
                        runs.remove(run)
                        yield run, self.finish(run)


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


def compare(
    job: Job, allocators: list[Allocator], rounds: Optional[int], same_output: bool
) -> Workload:
    for command in filter(None, (job.command, job.server)):
        if not job.has_numbers or command.words[0] == command.numbered(0).words[0]:
            check_exists(command)
    if job.in_turns and job.shares_server:
        raise ToolError(f"every copy's load would reach the same server; {OWN_RESOURCES}")
    for allocator in allocators:
        settings.check(allocator, job.subject)
    for near_miss in inherited_near_misses():
        warn(near_miss)
    workload = Workload(job.name, job.command.words, {each.name: [] for each in allocators})
    workload.in_turns = job.in_turns
    try:
        with Supervisor() as supervisor:
            comparison = Comparison(supervisor, job, same_output)
            contenders = []
            for number, allocator in enumerate(allocators, 1):
                show_progress(f"{job.name[:40]}: checking {allocator.name}", number == 1)
                contenders.append(comparison.enrol(allocator, number))
            one_round = comparison.in_turns if job.in_turns else comparison.one_after_another
            for number in round_numbers(workload, rounds):
                show_progress(f"{job.name[:40]}: round {number}{aim(workload, rounds)}", True)
                for run, outcome in one_round(contenders):
                    workload.samples[run.contender.allocator.name].append(outcome.sample)
    finally:
        show_progress("", False)
    return workload
