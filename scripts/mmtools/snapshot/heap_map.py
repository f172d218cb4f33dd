"""Reduces a snapshot of any size to a bounded number of tiles, and accounts for its RSS."""

from collections import Counter
from dataclasses import dataclass, field

from .reader import Area, Cells, Snapshot

CELL = 16 * 1024
MOST_TILES = 4096
MOST_SECTIONS = 12

# What a tile can show: its label and colour.
KINDS = {
    "used": ("used blocks", "#2b5fa8"),
    "slab3": ("slabs over 75% full", "#0b6b4f"),
    "slab2": ("50 to 75%", "#35a07a"),
    "slab1": ("25 to 50%", "#86cfa9"),
    "slab0": ("under 25%", "#cdeeb9"),
    "free": ("free, resident", "#e8912d"),
    "untouched": ("used, not resident", "#b4c8ea"),
    "released": ("free, released", "#e3e3e3"),
}


def classify(run: Cells) -> dict[str, int]:
    """Splits one cell's bytes among the kinds."""
    if run.slot_size:
        return {f"slab{min(4 * run.used // run.size, 3)}": run.size}
    taken = run.size - run.free
    resident_free = max(run.resident - taken, 0)
    return {
        "used": min(taken, run.resident),
        "untouched": max(taken - run.resident, 0),
        "free": resident_free,
        "released": run.free - resident_free,
    }


@dataclass
class Tile:
    address: int
    size: int = 0
    kinds: Counter[str] = field(default_factory=Counter)


@dataclass
class Section:
    areas: list[Area]
    tiles: list[Tile]


def cut_into_tiles(areas: list[Area], tile_size: int) -> list[Tile]:
    tiles: list[Tile] = []
    for area in areas:
        address = area.start
        for run in area.runs:
            kinds = classify(run)
            left = run.repeats
            while left:
                if not tiles or tiles[-1].size >= tile_size:
                    tiles.append(Tile(address))
                count = min(left, -((tiles[-1].size - tile_size) // run.size))
                for kind, size in kinds.items():
                    tiles[-1].kinds[kind] += size * count
                tiles[-1].size += run.size * count
                address += run.size * count
                left -= count
    return tiles


def lay_out(snapshot: Snapshot) -> tuple[int, list[Section]]:
    """Returns the bytes in a tile, and the sections. Many areas share a few sections."""
    total = sum(area.size for area in snapshot.areas)
    tile_size = CELL
    while tile_size * MOST_TILES < total:
        tile_size *= 2
    share = max(-(-len(snapshot.areas) // MOST_SECTIONS), 1)
    groups = [snapshot.areas[slice(i, i + share)] for i in range(0, len(snapshot.areas), share)]
    return tile_size, [Section(areas, cut_into_tiles(areas, tile_size)) for areas in groups]


@dataclass(frozen=True)
class Share:
    label: str
    colour: str
    size: int
    advice: str


def account_for_rss(snapshot: Snapshot) -> list[Share]:
    """Within a cell, the resident pages are credited to live blocks first."""
    live = in_slabs = free = overhead = 0
    for run in snapshot.runs():
        resident_live = min(run.used, run.resident)
        resident_free = min(run.free, run.resident - resident_live)
        live += run.repeats * resident_live
        in_slabs += run.repeats * (resident_free if run.slot_size else 0)
        free += run.repeats * (0 if run.slot_size else resident_free)
        overhead += run.repeats * (run.resident - resident_live - resident_free)
    overhead += int(snapshot.heading["rss-address-map"])
    files = int(snapshot.heading["rss-files"])
    other = max(int(snapshot.heading["rss"]) - live - in_slabs - free - overhead - files, 0)
    return [
        Share(
            "Live blocks",
            KINDS["used"][1],
            live,
            "The program holds these. MM_PROFILE shows which code allocated them.",
        ),
        Share(
            "Free slots in slabs",
            KINDS["slab1"][1],
            in_slabs,
            "Small blocks that outlive their neighbours keep these slabs in use.",
        ),
        Share(
            "Free blocks",
            KINDS["free"][1],
            free,
            "Kept for reuse, or too small to release. See MM_RETAIN and malloc_trim.",
        ),
        Share("Bookkeeping", "#8a63b8", overhead, "Headers, slab ends and the address map."),
        Share("Files", "#8d8d8d", files, "Code, libraries, mapped files and shared memory."),
        Share(
            "Other memory",
            "#c4c4c4",
            other,
            "Stacks, static data, private heaps, and what the program maps itself.",
        ),
    ]
