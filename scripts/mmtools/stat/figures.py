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
MOST_ARENAS, MOST_CLASSES, DEEPEST_BIN = 256, 1024, 4095
PRIVATE_HEAP_ID, HEAP_FOR_RECORDS = 0xFFFF, 32
SLOT_SIZE = 16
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
            kinds, frame = entries[1::MAP_ENTRY], -1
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


def in_caches(process: Process) -> tuple[int, int]:
    """The bytes and blocks that are free, though the heaps count them as live."""
    at = process.bearings
    sizes = process.words(at.class_sizes, 2 * at.class_count)[::2]
    total, blocks = 0, 0
    for thread in linked(process, at.newest_thread, at.thread_older):
        if not process.read(thread + at.thread_is_alive, 1)[0]:
            continue
        bins = process.words(thread + at.thread_bins, 4 * at.class_count)
        bins += process.words(thread + at.thread_outbound, 4)
        total += process.word(thread + at.thread_outbound_bytes)
        for top, floor, size in zip(bins[::4], bins[1::4], (*sizes, 0)):
            count = (top - floor) // SLOT_SIZE
            if 0 < count <= DEEPEST_BIN:
                total, blocks = total + count * size, blocks + count
    return total, blocks


def read_once(process: Process) -> Figures:
    at, word = process.bearings, process.word
    if at.class_count > MOST_CLASSES:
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
        live += word(arena + at.arena_bytes)
        blocks += word(arena + at.arena_blocks)
    cached, cached_blocks = in_caches(process)
    live, ledger = max(live - cached, 0), process.words(at.ledger_totals, 4)
    if max(live, mapped, blocks, cached, idle, private, *ledger) >> 56 or mapped < 0:
        raise Unreadable
    resident = of_huge_blocks + resident_bytes(process, spans)
    # Which pages of the smaller blocks have been touched is not known.
    resident_live = min(of_huge_blocks + max(live - in_huge_blocks, 0), resident)
    return Figures(
        live_bytes=live,
        peak_bytes=max(word(at.peak_bytes), live),
        resident_bytes=resident,
        retained_bytes=sum(ledger),
        free_bytes=max(mapped - live, 0),
        mapped_bytes=mapped,
        live_blocks=max(blocks - cached_blocks, 0),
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
