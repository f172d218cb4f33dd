"""Adds up another process's counts as src/process/usage.c does, but with no lock."""

import os
import resource
import struct
import time
from dataclasses import dataclass
from typing import Iterator

from ..remote import Process, Unreadable

TRIES = 5
LONGEST_LIST = 1 << 17
MOST_ARENAS, MOST_CLASSES = 256, 1024
PRIVATE_HEAP_ID, HEAP_FOR_RECORDS = 0xFFFF, 32
LEASE = struct.Struct("<QIB51x")  # the ready slots, their size, and how many were ready at first
BIN = struct.Struct("<IH10x")  # its blocks' size and number
MAP_ROOTS, MAP_FANOUT, MAP_ENTRY, FRAME_SIZE, FRAME_MAPPED = 4096, 2048, 16, 16384, 2
MOST_LEAVES = 1 << 17
PAGES_AT_ONCE = 1 << 14
ABSENT = bytes(range(0x80))  # the top byte of such a page's entry in /proc/PID/pagemap


@dataclass
class Figures:
    """The first ones have the names and meanings of mm_stats."""

    live_bytes: int = 0
    peak_bytes: int = 0
    resident_bytes: int = 0
    retained_bytes: int = 0
    free_bytes: int = 0
    mapped_bytes: int = 0
    live_blocks: int = 0
    system_calls: int = 0
    resident_live_bytes: int = 0
    fragmentation: float = 0
    private_heap_bytes: int = 0
    rss_bytes: int = 0
    threads: int = 0
    time: float = 0


def linked(process: Process, head: int, link: int) -> Iterator[int]:
    seen: set[int] = set()
    while record := process.word(head):
        if record in seen or len(seen) == LONGEST_LIST:
            raise Unreadable
        seen.add(record)
        yield record
        head = record + link


def mapped_blocks(process: Process) -> Iterator[tuple[int, int]]:
    """Only the address map knows where they are."""
    leaves = 0
    for root, branch in enumerate(process.words(process.bearings.map_roots, MAP_ROOTS)):
        for index, leaf in enumerate(process.words(branch, MAP_FANOUT) if branch else ()):
            leaves += leaf != 0
            if leaves > MOST_LEAVES:
                raise Unreadable
            entries = process.read(leaf, MAP_FANOUT * MAP_ENTRY) if leaf else b""
            kinds, frame = entries[::MAP_ENTRY], -1
            while (frame := kinds.find(FRAME_MAPPED, frame + 1)) >= 0:
                (word,) = struct.unpack_from("<Q", entries, frame * MAP_ENTRY)
                start = ((root * MAP_FANOUT + index) * MAP_FANOUT + frame) * FRAME_SIZE
                start += (word >> 16 & 0x3FF) * 16
                yield start, start + (word >> 26) * 4096


def resident_bytes(process: Process, spans: list[tuple[int, int]]) -> int:
    page, count = resource.getpagesize(), 0
    if sum(max(end - start, 0) for start, end in spans) > 2 * process.status("VmSize"):
        raise Unreadable
    with open(f"/proc/{process.folder}/pagemap", "rb", buffering=0) as pages:
        for start, end in spans:
            last = min(-(-end // page), 1 << 48)
            for first in range(start // page, last, PAGES_AT_ONCE):
                size = 8 * min(PAGES_AT_ONCE, last - first)
                count += len(
                    os.pread(pages.fileno(), size, 8 * first)[7::8].translate(None, ABSENT)
                )
    return count * page


def signed(value: int, bits: int) -> int:
    return (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)


def in_threads(process: Process) -> tuple[int, int, int, int]:
    """What no arena or heap knows of: live bytes and blocks, cached bytes, and freed ones."""
    at = process.bearings
    live, blocks, cached, untold = 0, 0, 0, 0
    for thread in linked(process, at.newest_thread, at.thread_older):
        balance = process.word(thread + at.thread_balance)
        freed = signed(balance, 32)
        live, blocks = live - freed, blocks - signed((balance - freed) >> 32, 16)
        untold += max(freed, 0)
        bins = process.read(thread + at.thread_bins, BIN.size * at.bin_count)
        for size, count in BIN.iter_unpack(bins):
            live, blocks, cached = live - count * size, blocks - count, cached + count * size
        leases = process.read(thread + at.thread_leases, LEASE.size * at.lease_count)
        for ready, size, batch in LEASE.iter_unpack(leases):
            taken = max(batch - bin(ready).count("1"), 0)
            live, blocks = live + taken * size, blocks + taken
            cached += (batch - taken) * size
    return live, blocks, cached, untold


def read_once(process: Process) -> Figures:
    at, word = process.bearings, process.word
    if max(at.lease_count, at.bin_count) > MOST_CLASSES:
        raise Unreadable
    live = mapped = in_huge_blocks = word(at.mapped_bytes)
    blocks, idle, private = word(at.mapped_blocks), 0, 0
    of_huge_blocks = resident_bytes(process, list(mapped_blocks(process))) if blocks else 0
    spans = []
    for heap in linked(process, at.newest_heap, at.heap_older):
        if word(heap + at.heap_id) & 0xFFFFFFFF == PRIVATE_HEAP_ID:
            is_programs = not word(heap + at.heap_flags) & HEAP_FOR_RECORDS
            private += word(heap + at.heap_live_bytes) * is_programs
            continue
        count = word(heap + at.heap_live_blocks)
        live += word(heap + at.heap_live_bytes) - count * at.header_size
        blocks += count
        idle += word(heap + at.heap_idle_bytes) + word(heap + at.heap_lazy_bytes)
        for region in linked(process, heap + at.heap_regions, at.region_next):
            start, end = process.words(region + at.region_blocks, 2)
            spans.append((start, end))
            mapped += end - start
    for number in range(MOST_ARENAS):
        if not (arena := word(at.arenas + 8 * number)):
            break
        live += signed(word(arena + at.arena_bytes), 64)
        blocks += signed(word(arena + at.arena_blocks), 64)
    more_live, more_blocks, cached, untold = in_threads(process)
    live, blocks = max(live + more_live, 0), max(blocks + more_blocks, 0)
    ledger = [max(signed(total, 64), 0) for total in process.words(at.ledger_totals, 4)]
    if max(live, mapped, blocks, cached, idle, private, *ledger) >> 56 or mapped < 0:
        raise Unreadable
    resident = of_huge_blocks + resident_bytes(process, spans)
    # Which pages of the smaller blocks have been touched is not known.
    resident_live = min(of_huge_blocks + max(live - in_huge_blocks, 0), resident)
    return Figures(
        live_bytes=live,
        peak_bytes=max(word(at.peak_bytes), live),
        resident_bytes=resident,
        retained_bytes=sum(ledger) + untold,
        free_bytes=max(mapped - live, 0),
        mapped_bytes=mapped,
        live_blocks=blocks,
        system_calls=sum(process.words(at.system_calls, 5)),
        resident_live_bytes=resident_live,
        fragmentation=round(max(resident - resident_live - idle - cached, 0) / max(resident, 1), 4),
        private_heap_bytes=private,
        rss_bytes=process.status("VmRSS"),
        threads=process.status("Threads"),
        time=round(time.time(), 3),
    )


def read(process: Process) -> Figures:
    for _ in range(TRIES):
        try:
            return read_once(process)
        except Unreadable:
            time.sleep(0.01)
        except (FileNotFoundError, ProcessLookupError):
            raise process.ended() from None
    raise process.damaged()
