"""One reading of one process."""

import re
import time
from dataclasses import dataclass, field
from typing import Optional

from .. import probe, proc
from ..remote import Process

# Of the RSS. The first four are the heap's, as the probe names them.
LIVE, HOLES, TRIMMABLE, LAZY, OUTSIDE = PARTS = ("live", "holes", "trimmable", "lazy", "outside")

# As in mm_stats, and one more.
COUNTS = """live_bytes peak_bytes resident_bytes retained_bytes free_bytes mapped_bytes live_blocks
    system_calls private_heap_bytes""".split()


@dataclass
class Reading:
    """A process that has no figures of libmm's has only a reason, and is all outside the heap."""

    pid: int
    name: str
    time: float
    rss: int
    pss: Optional[int]  # if the kernel tells
    threads: int
    parts: dict[str, int]  # which add up to the RSS
    shares: dict[str, int]  # the same, with a page that several have divided among them
    counts: dict[str, int] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)
    release: str = ""
    other_allocator: str = ""
    knows_residency: bool = True
    reason: str = ""

    @property
    def fragmentation(self) -> float:
        return round(self.parts[HOLES] / max(self.rss - self.parts[OUTSIDE], 1), 4)


def completed(heap: dict[str, int], whole: int) -> dict[str, int]:
    """Pages that have only been read look resident, and the process goes on meanwhile."""
    parts, rest = {}, whole
    for name in reversed(heap):
        parts[name] = min(heap[name], rest)
        rest -= parts[name]
    return {name: parts.get(name, 0) for name in PARTS} | {OUTSIDE: rest}


def of_kernel(pid: int, folder: str, answer: dict[str, str]) -> Optional[Reading]:
    """None if the process has ended."""
    status = proc.read_proc(f"{folder}/status")
    rollup = proc.sizes_in(proc.read_proc(f"{folder}/smaps_rollup"))
    # The count in the status may lag.
    rss = rollup.get("Rss") or proc.sizes_in(status).get("VmRSS")
    if rss is None:
        return None
    threads = re.search(rb"^Threads:\s*(\d+)", status, re.MULTILINE)
    heap = {name: int(answer.get(name, 0)) for name in PARTS[:-1]}
    shared = {name: int(answer.get(f"shared_{name}", 0)) for name in heap}
    own = sum(heap.values()) - sum(shared.values())
    weight = 1.0
    if "Pss_Anon" in rollup and rollup["Anonymous"] > own:
        weight = min(max((rollup["Pss_Anon"] - own) / (rollup["Anonymous"] - own), 0), 1)
    shares = {name: round(heap[name] - (1 - weight) * shared[name]) for name in heap}
    return Reading(
        pid=pid,
        name=proc.name_of(pid),
        time=round(time.time(), 3),
        rss=rss,
        pss=rollup.get("Pss"),
        threads=int(threads[1]) if threads else len(proc.numbers_in(f"/proc/{pid}/task")),
        parts=completed(heap, rss),
        shares=completed(shares, rollup.get("Pss", rss)),
    )


def read(process: Process) -> Reading:
    answer, knows_residency = probe.counts_and_pages(process)
    reading = of_kernel(process.pid, process.folder, answer)
    if not reading:
        raise process.ended()
    reading.name = process.name
    reading.counts = {name: int(answer[name]) for name in COUNTS}
    reading.settings = {name: value for name, value in answer.items() if name.isupper()}
    reading.release, reading.other_allocator = answer["release"], probe.other_allocator(answer)
    reading.knows_residency = knows_residency
    return reading
