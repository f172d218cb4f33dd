"""Wakes a stopped run on a chosen CPU, without tying it there.

CPUs differ in speed, on a virtual machine by half and from one second to the next. Left to the
kernel, the copies of one cycle land on different ones, and that is most of the noise in turns.
"""

import contextlib
import os
import time
from typing import Iterator

from ..proc import read_proc
from .family import Family

# Time enough for a fork that began while its thread was pinned to get its process id.
FORK_SECONDS = 0.0005


def newest_pid() -> bytes:
    return read_proc("loadavg").rpartition(b" ")[2]


class Steering:
    def __init__(self) -> None:
        self.run_times: dict[int, int] = {}

    def busiest(self, families: list[Family]) -> int:
        """The thread that ran most since the last call, or 0. The others find idle CPUs."""
        before = self.run_times
        self.run_times = {
            thread: int(read_proc(f"{pid}/task/{thread}/schedstat").partition(b" ")[0] or 0)
            for family in families
            for pid, thread in family.threads()
        }
        return max(self.run_times, key=lambda t: self.run_times[t] - before.get(t, 0), default=0)

    def free_heirs(self, families: list[Family], cpu: int, allowed: set[int]) -> None:
        for family in families:
            family.refresh()
            for _, thread in family.threads():
                with contextlib.suppress(OSError):
                    if thread not in self.run_times and os.sched_getaffinity(thread) == {cpu}:
                        os.sched_setaffinity(thread, allowed)

    @contextlib.contextmanager
    def towards(self, cpu: int, families: list[Family]) -> Iterator[None]:
        """The families are to be continued inside the `with` block."""
        ours, thread, newest = os.sched_getaffinity(0), self.busiest(families), newest_pid()
        is_pinned = False
        with contextlib.suppress(OSError):
            # A thread that has chosen its own CPUs keeps them.
            if thread and len(ours) > 1 and os.sched_getaffinity(thread) == ours:
                os.sched_setaffinity(thread, {cpu})
                is_pinned = True
        if not is_pinned:
            yield
            return
        # From another CPU, so that the woken thread does not displace us while it is pinned.
        os.sched_setaffinity(0, ours - {cpu})
        try:
            yield
            with contextlib.suppress(OSError):
                os.sched_setaffinity(thread, ours)
            time.sleep(FORK_SECONDS)
            if newest_pid() != newest:
                self.free_heirs(families, cpu, ours)
        finally:
            os.sched_setaffinity(0, ours)
