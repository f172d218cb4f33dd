"""Measures a job on several allocators, in interleaved rounds."""

import random
import sys

from .allocators import Allocator
from .cli import ToolError, printable
from .measure import Job, Run, run_once, verify
from .results import Workload


def show_progress(text: str, is_milestone: bool) -> None:
    if sys.stderr.isatty():
        print(f"\r\033[K{printable(text)[:78]}", end="", file=sys.stderr, flush=True)
    elif is_milestone and text:
        print(printable(text), file=sys.stderr, flush=True)


def compare(job: Job, allocators: list[Allocator], rounds: int, same_output: bool) -> Workload:
    workload = Workload(job.name, job.command, {allocator.name: [] for allocator in allocators})
    digests: dict[str, str] = {}

    def check_output(allocator: Allocator, run: Run) -> None:
        digests.setdefault(run.output_digest, allocator.name)
        if same_output and len(digests) > 1:
            first = next(iter(digests.values()))
            raise ToolError(f"the output on {allocator.name} differs from the first on {first}")

    try:
        preloads = {}
        for index, allocator in enumerate(allocators):
            show_progress(f"{job.name[:40]}: checking {allocator.name}", index == 0)
            preloads[allocator.name], run = verify(job, allocator)
            check_output(allocator, run)
        # A run inherits the state of the kernel's free memory from the one before, so each round
        # has another order.
        shuffler = random.Random(1)
        for number in range(1, rounds + 1):
            for index, allocator in enumerate(shuffler.sample(allocators, len(allocators))):
                step = f"{job.name[:40]}: round {number} of {rounds}, {allocator.name}"
                show_progress(step, index == 0)
                run = run_once(job, allocator, preloads[allocator.name])
                check_output(allocator, run)
                workload.samples[allocator.name].append(run.sample)
    finally:
        show_progress("", False)
    return workload
