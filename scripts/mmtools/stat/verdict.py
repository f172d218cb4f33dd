"""Says where the memory of a process or of a family is, and where it grows."""

from dataclasses import dataclass
from typing import Iterator

from ..cli import format_change, format_size, plural, printable
from .figures import HOLES, LAZY, LIVE, OUTSIDE, PARTS, TRIMMABLE, Reading

SMALLEST_GROWTH = 256 << 10
NONE = "none"

TITLES = {
    LIVE: "live data",
    HOLES: "holes between live blocks",
    TRIMMABLE: "what a trim would release",
    LAZY: "lazy pages",
    OUTSIDE: "outside the heap",
}
FREE = (HOLES, TRIMMABLE, LAZY)
KINDS = {"live data": (LIVE,), "free memory": FREE, "outside the heap": (OUTSIDE,)}


@dataclass
class View:
    """What one look has shown."""

    readings: list[Reading]
    time: float
    words: str  # that name the same processes on mm-stat's command line
    is_family: bool

    @property
    def parts(self) -> dict[str, int]:
        each = [r.shares if self.is_family else r.parts for r in self.readings]
        return {name: sum(parts[name] for parts in each) for name in PARTS}

    @property
    def measure(self) -> str:
        has_pss = any(each.pss is not None for each in self.readings)
        return "PSS" if self.is_family and has_pss else "RSS"

    @property
    def on_libmm(self) -> list[Reading]:
        return [each for each in self.readings if not each.reason]

    def count(self, name: str) -> int:
        return sum(each.counts.get(name, 0) for each in self.readings)


def changes_between(before: View, after: View) -> dict[str, int]:
    """Live data counts even while it is untouched. What a child inherits is not new, though."""
    earlier = before.parts
    changes = {name: size - earlier[name] for name, size in after.parts.items()}
    if sum(changes.values()) < SMALLEST_GROWTH:
        changes |= dict.fromkeys(FREE, 0)
    if not after.is_family:
        changes[LIVE] = max(changes[LIVE], after.count("live_bytes") - before.count("live_bytes"))
    return changes


def largest_of(sizes: dict[str, int]) -> tuple[str, int, str]:
    """The kind of memory, its size, and the part that is most of it."""
    totals = {kind: sum(sizes[part] for part in parts) for kind, parts in KINDS.items()}
    kind = max(totals, key=lambda each: totals[each])
    return kind, totals[kind], max(KINDS[kind], key=lambda part: sizes[part])


def growth(before: View, after: View) -> str:
    kind, size, _ = largest_of(changes_between(before, after))
    return kind if size >= SMALLEST_GROWTH else NONE


def advice(part: str, view: View, most: Reading, is_private: bool) -> str:
    if part == LIVE and is_private:
        return ": most of that is in private heaps, which mm-profile does not see"
    where = f", most of all in {printable(most.name)}[{most.pid}]" * view.is_family
    return {
        LIVE: f"{where}: `mm-profile --pid {most.pid}` shows what is being allocated",
        HOLES: f" in holes between live blocks{where}: it is used again, but no trim releases it",
        TRIMMABLE: f" that is kept for reuse: `mm-stat --trim {view.words}` releases it",
        LAZY: " in lazy pages, which the kernel takes when it needs them, and"
        f" `mm-stat --trim {view.words}` at once",
        OUTSIDE: f"{where}: stacks, files or mappings of its own, which `pmap -x {most.pid}` lists",
    }[part]


def of_moment(view: View) -> str:
    kind, size, part = largest_of(view.parts)
    most = max(view.readings, key=lambda each: each.shares[part])
    is_private = view.count("private_heap_bytes") > size / 2
    return (
        f"The largest part of the {view.measure}, {format_size(size)}, is {kind}"
        f"{advice(part, view, most, is_private)}. Give an interval to see what grows."
    )


def of_period(before: View, after: View) -> str:
    kind, size, part = largest_of(changes_between(before, after))
    period = f"In {after.time - before.time:.1f} s"
    if size < SMALLEST_GROWTH or not after.readings:
        live = format_change(after.parts[LIVE] - before.parts[LIVE])
        little = f"nothing grew by {format_size(SMALLEST_GROWTH)}, and live data changed by {live}"
        return f"{period} {little}; a slow leak takes longer to show."
    earlier = {each.pid: each for each in before.readings}

    def gain(now: Reading) -> int:
        """Of a newcomer, only its share is new."""
        then = earlier.get(now.pid)
        return now.parts[part] - then.parts[part] if then else now.shares[part]

    threads = [sum(each.threads for each in view.readings) for view in (before, after)]
    if len(after.readings) > len(before.readings):
        period += f", as the processes rose from {len(before.readings)} to {len(after.readings)},"
    elif part == OUTSIDE and threads[1] > threads[0]:
        period += f", as the threads rose from {threads[0]} to {threads[1]},"
    is_private = after.count("private_heap_bytes") - before.count("private_heap_bytes") > size / 2
    what = advice(part, after, max(after.readings, key=gain), is_private)
    gained = changes_between(before, after)[LIVE]
    is_hidden = part != LIVE and gained >= SMALLEST_GROWTH
    also = f" Live data grew too, by {format_size(gained)}." * is_hidden
    return f"{period} the growth, {format_size(size)}, is {kind}{what}.{also}"


def setting_as_text(name: str, value: str) -> str:
    is_size = name in ("MM_RETAIN", "MM_LIMIT", "MM_SAMPLE", "M_TRIM_THRESHOLD") and value.isdigit()
    for shift, unit in ((30, "G"), (20, "M"), (10, "k")) if is_size else ():
        if int(value) > 0 and int(value) % (1 << shift) == 0:
            return f"{name}={int(value) >> shift}{unit}"
    return f"{name}={value}"


def remarks(view: View) -> Iterator[str]:
    groups: dict[str, int] = {}
    for each in view.on_libmm:
        settings = " ".join(setting_as_text(*pair) for pair in each.settings.items())
        line = f"libmm {each.release} with {settings}"
        groups[line] = groups.get(line, 0) + 1
    for line, count in groups.items():
        yield line + f" ({plural(count, 'process')})" * (len(groups) > 1)
    for other in sorted({each.other_allocator for each in view.on_libmm} - {""}):
        yield f"The malloc of {other} comes before libmm's, so only what reaches libmm is counted."
    if not all(each.knows_residency for each in view.on_libmm):
        yield "This kernel has no /proc/PID/pagemap, so pages count as resident once handed out."
    if view.is_family and view.readings and view.measure == "RSS":
        yield "The kernel tells no PSS, so a page that several processes share counts for each."


def account(view: View) -> Iterator[str]:
    parts = view.parts
    whole = sum(parts.values())
    for name, size in parts.items():
        yield f"  {TITLES[name]:<26}{format_size(size):>11}{size / max(whole, 1):6.0%}"
    yield f"  {view.measure:<26}{format_size(whole):>11}"
    yield from map(printable, remarks(view))
