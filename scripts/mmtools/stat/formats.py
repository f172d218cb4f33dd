"""The figures as a table, as JSON, and for Prometheus."""

import json
import time
from typing import Any, Iterator, Optional

from ..cli import format_size, printable
from . import verdict
from .figures import HOLES, LAZY, LIVE, OUTSIDE, PARTS, TRIMMABLE, Reading
from .verdict import View

VERSION = 1
COLUMNS = ("live", "retained", "fragmentation", "mapped", "RSS", "threads", "system calls")
HEADING = "time    " + "".join(f"  {name:>10}" for name in COLUMNS) + "  growth"
FAMILY_COLUMNS = ("live data", "holes", "trimmable", "lazy", "outside", "RSS", "PSS")

PROMETHEUS_SIGNATURE = rb"# HELP libmm_"
JSON_SIGNATURE = rb'\{"format": "libmm-stat'
PART_KEYS = {
    LIVE: "resident_live_bytes",
    HOLES: "hole_bytes",
    TRIMMABLE: "trimmable_bytes",
    LAZY: "lazy_bytes",
    OUTSIDE: "outside_bytes",
}
METRICS = {
    "live_bytes": "Bytes that the program has from malloc.",
    "peak_bytes": "The most live bytes so far.",
    "resident_bytes": "Bytes of the heap that are in RAM.",
    "retained_bytes": "At most so many bytes are free and in RAM.",
    "free_bytes": "Bytes of the heap that are mapped and not live.",
    "mapped_bytes": "The heap's address space.",
    "live_blocks": "Blocks that the program has from malloc.",
    "system_calls": "System calls that libmm has made for memory.",
    "private_heap_bytes": "Bytes in use in private heaps.",
    "resident_live_bytes": "Live bytes that are in RAM.",
    "hole_bytes": "Free bytes in RAM that share their pages with live ones.",
    "trimmable_bytes": "Bytes in RAM that a trim would release, but for the lazy ones.",
    "lazy_bytes": "Bytes in RAM that the kernel may take at any time.",
    "outside_bytes": "Bytes in RAM that are not the heap's.",
    "fragmentation": "The share of the resident heap that is free, but cannot be released.",
    "rss_bytes": "All of the process's memory that is in RAM.",
    "pss_bytes": "The same, with each shared page divided among its processes.",
    "threads": "The process's threads.",
}
SUFFIXES = {"system_calls": "_total", "fragmentation": "_ratio"}


def clock(view: View) -> str:
    return time.strftime("%H:%M:%S", time.localtime(view.time))


def row(view: View, first: Optional[View]) -> str:
    (now,) = view.readings
    live, retained, mapped = (now.counts[f"{n}_bytes"] for n in ("live", "retained", "mapped"))
    cells = [*map(format_size, (live, retained)), f"{now.fragmentation:.1%}"]
    cells += [*map(format_size, (mapped, now.rss))]
    cells += [str(now.threads), str(now.counts["system_calls"])]
    text = "".join(f"  {cell:>{max(len(name), 10)}}" for name, cell in zip(COLUMNS, cells))
    return f"{clock(view)}{text}  {verdict.growth(first, view) if first else '-'}"


def table(view: View, first: Optional[View]) -> Iterator[str]:
    """In the total, each shared page counts once."""

    def line(start: object, cells: list[str], end: str) -> str:
        return f"{start:>8}" + "".join(f"{cell:>11}" for cell in cells) + f"  {end}"

    yield line("PID", list(FAMILY_COLUMNS), f"at {clock(view)}")
    for each in view.readings:
        parts = [format_size(each.parts[name]) if not each.reason else "-" for name in PARTS]
        sizes = [format_size(each.rss), "-" if each.pss is None else format_size(each.pss)]
        name = printable(each.name) + f" ({each.reason})" * bool(each.reason)
        yield line(each.pid, parts + sizes, name)
    whole = format_size(sum(view.parts.values()))
    sizes = ["", whole] if view.measure == "PSS" else [whole, "-"]
    growth = f"growth: {verdict.growth(first, view)}" if first else ""
    yield line("total", [*map(format_size, view.parts.values()), *sizes], growth).rstrip()


def figures_of(now: Reading) -> dict[str, Any]:
    kernels = {"rss_bytes": now.rss, "pss_bytes": now.pss, "threads": now.threads}
    if now.reason:
        return kernels
    parts = {PART_KEYS[name]: size for name, size in now.parts.items()}
    return {**now.counts, **parts, "fragmentation": now.fragmentation, **kernels}


def totals_of(view: View) -> dict[str, int]:
    totals = {PART_KEYS[name]: size for name, size in view.parts.items()}
    return totals | {f"{view.measure.lower()}_bytes": sum(totals.values())}


def as_json(view: View, first: Optional[View]) -> str:
    def of_process(now: Reading) -> dict[str, Any]:
        own: dict[str, Any] = {"release": now.release, "settings": now.settings}
        own |= {"other_allocator": now.other_allocator} if now.other_allocator else {}
        rest = {"not_read": now.reason} if now.reason else own
        return {"pid": now.pid, "name": now.name, **figures_of(now), **rest}

    name = "libmm-stat-tree" if view.is_family else "libmm-stat"
    content: dict[str, Any] = {"format": name, "version": VERSION}
    if view.is_family:
        content |= {"processes": list(map(of_process, view.readings)), "total": totals_of(view)}
    else:
        content |= of_process(view.readings[0])
    growth = verdict.growth(first, view) if first else None
    return json.dumps(content | {"time": view.time, "growth": growth})


def labels(**values: object) -> str:
    def quoted(value: object) -> str:
        return printable(str(value)).replace("\\", "\\\\").replace('"', '\\"')

    return "{" + ",".join(f'{name}="{quoted(value)}"' for name, value in values.items()) + "}"


def metric(name: str, meaning: str, series: dict[str, object]) -> Iterator[str]:
    if series:
        yield f"# HELP libmm_{name} {meaning}"
        yield f"# TYPE libmm_{name} {'counter' if name.endswith('_total') else 'gauge'}"
        yield from (f"libmm_{name}{its} {value}" for its, value in series.items())


def for_prometheus(target: str, view: Optional[View]) -> str:
    """`target` has the labels of the whole. Without a view, it is only said to be down."""
    is_up = bool(view and view.on_libmm)
    lines = [*metric("up", "Whether the figures could be read.", {target: int(is_up)})]
    if not view or not is_up:
        return "\n".join(lines)
    lines += metric("read_timestamp_seconds", "When they were read.", {target: view.time})
    each = {labels(pid=now.pid, name=now.name): figures_of(now) for now in view.readings}
    for key, meaning in METRICS.items():
        series = {its: values[key] for its, values in each.items() if values.get(key) is not None}
        lines += metric(key + SUFFIXES.get(key, ""), meaning, series)
    if view.is_family:
        lines += metric("tree_processes", "How many there are.", {target: len(view.readings)})
        for key, size in totals_of(view).items():
            lines += metric(f"tree_{key}", f"The sum of libmm_{key}, by PSS.", {target: size})
    return "\n".join(lines)
