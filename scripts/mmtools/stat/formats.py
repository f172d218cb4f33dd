"""A process's figures as a table's row, as JSON, and for Prometheus."""

import dataclasses
import json
import time
from typing import Optional

from ..cli import format_size, printable
from ..remote import Process
from . import verdict
from .figures import Figures

VERSION = 1
COLUMNS = ("live", "retained", "fragmentation", "mapped", "RSS", "threads", "system calls")
HEADING = "time    " + "".join(f"  {name:>10}" for name in COLUMNS) + "  growth"

PROMETHEUS_SIGNATURE = rb"# HELP libmm_"
JSON_SIGNATURE = rb'\{"format": "libmm-stat"'
METRICS = {
    "live_bytes": "Bytes that the program has from malloc.",
    "peak_bytes": "The most live bytes so far.",
    "resident_bytes": "Bytes of the heap that are in RAM.",
    "retained_bytes": "At most so many bytes are free and in RAM.",
    "free_bytes": "Bytes of the heap that are mapped and not live.",
    "mapped_bytes": "The heap's address space.",
    "live_blocks": "Blocks that the program has from malloc.",
    "system_calls": "System calls that libmm has made for memory.",
    "resident_live_bytes": "At most so many of the live bytes are in RAM.",
    "fragmentation": "The share of the resident heap that is free, but cannot be released.",
    "private_heap_bytes": "Bytes in use in private heaps.",
    "rss_bytes": "All of the process's memory that is in RAM.",
    "threads": "The process's threads.",
}
SUFFIXES = {"system_calls": "_total", "fragmentation": "_ratio"}


def row(now: Figures, first: Optional[Figures]) -> str:
    cells = [*map(format_size, (now.live_bytes, now.retained_bytes)), f"{now.fragmentation:.1%}"]
    cells += [*map(format_size, (now.mapped_bytes, now.rss_bytes))]
    cells += [str(now.threads), str(now.system_calls)]
    text = "".join(f"  {cell:>{max(len(name), 10)}}" for name, cell in zip(COLUMNS, cells))
    growth = verdict.growth(first, now)[0] if first else "-"
    return f"{time.strftime('%H:%M:%S', time.localtime(now.time))}{text}  {growth}"


def as_json(process: Process, now: Figures, first: Optional[Figures]) -> str:
    heading = {"format": "libmm-stat", "version": VERSION, "pid": process.pid, "name": process.name}
    growth = {"growth": verdict.growth(first, now)[0] if first else None}
    return json.dumps(heading | dataclasses.asdict(now) | growth)


def for_prometheus(process: Process, now: Figures) -> str:
    name = printable(process.name).replace("\\", "\\\\").replace('"', '\\"')
    lines = []
    for field, meaning in METRICS.items():
        metric = f"libmm_{field}{SUFFIXES.get(field, '')}"
        kind = "counter" if metric.endswith("_total") else "gauge"
        lines += [f"# HELP {metric} {meaning}", f"# TYPE {metric} {kind}"]
        lines.append(f'{metric}{{pid="{process.pid}",name="{name}"}} {getattr(now, field)}')
    return "\n".join(lines)
