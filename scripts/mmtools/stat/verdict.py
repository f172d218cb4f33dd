"""Says where a process's memory is, and where it grows."""

from ..cli import format_change, format_size
from .figures import Figures

LIVE, FREE, OUTSIDE, NONE = "live data", "free memory", "outside the heap", "none"
SMALLEST_GROWTH = 256 << 10


def parts(figures: Figures) -> dict[str, int]:
    """They add up to the RSS. Live bytes count once they have been touched."""
    live = figures.resident_live_bytes
    rest = figures.rss_bytes - figures.resident_bytes
    private = min(figures.private_heap_bytes, max(rest, 0))
    return {LIVE: live + private, FREE: figures.resident_bytes - live, OUTSIDE: rest - private}


def growth(before: Figures, after: Figures) -> tuple[str, int]:
    """The part that has grown most. Live data counts even while it only fills free memory."""
    earlier = parts(before)
    changes = {name: size - earlier[name] for name, size in parts(after).items()}
    live = after.live_bytes - before.live_bytes
    changes[LIVE] = max(changes[LIVE], live)
    if after.rss_bytes - before.rss_bytes < SMALLEST_GROWTH:
        changes[FREE] = 0
    name = max(changes, key=lambda each: changes[each])
    return (name, changes[name]) if changes[name] >= SMALLEST_GROWTH else (NONE, 0)


def advice(part: str, pid: int, size: int, private: int) -> str:
    if part == LIVE and private > size / 2:
        return "most of that is in private heaps, which mm-profile does not see"
    return {
        LIVE: f"`mm-profile --pid {pid}` shows what is being allocated",
        FREE: "MM_RETAIN bounds it, except where it lies between live blocks",
        OUTSIDE: f"stacks, files or mappings of its own, which `pmap -x {pid}` lists",
    }[part]


def of_moment(pid: int, figures: Figures) -> str:
    name, size = max(parts(figures).items(), key=lambda pair: pair[1])
    return (
        f"The largest part of the RSS, {format_size(size)}, is {name}:"
        f" {advice(name, pid, size, figures.private_heap_bytes)}."
        " Give an interval to see what grows."
    )


def of_period(pid: int, before: Figures, after: Figures) -> str:
    name, size = growth(before, after)
    period = f"In {after.time - before.time:.1f} s"
    if name == NONE:
        live = format_change(after.live_bytes - before.live_bytes)
        little = (
            f"nothing grew by {format_size(SMALLEST_GROWTH)}, and the live bytes changed by {live}"
        )
        return f"{period} {little}; a slow leak takes longer to show."
    private = after.private_heap_bytes - before.private_heap_bytes
    if name == OUTSIDE and after.threads > before.threads:
        period += f", as the threads rose from {before.threads} to {after.threads},"
    return (
        f"{period} the growth, {format_size(size)}, is {name}: {advice(name, pid, size, private)}."
    )
