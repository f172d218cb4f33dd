"""How many cores an allocator's locks would let a server use. See lock_meter.h."""

import csv
import os
import subprocess
from pathlib import Path
from typing import Optional

from mmtools.bench.allocators import Allocator
from mmtools.bench.table import format_rows

# It has four arenas for each core, so these are for 64. Its spinning would look like work.
JEMALLOC_SETTINGS = "narenas:256,mutex_max_spin:0"

LEGEND = (
    "A ceiling is all CPU time over the time under the hottest lock, with 64 threads and 200 ns of"
    " work for each call. It is a model: cache lines that move between cores, and the kernel's own"
    " locks, would lower it."
)


def shapes(build: Path) -> dict[str, bool]:
    """Each shape's name, and whether it is steady."""
    listing = subprocess.check_output([build / "tests/server_shapes"], text=True)
    return {name: kind == "steady" for name, kind in map(str.split, listing.splitlines())}


def hottest(build: Path, shape: str, **settings: str) -> list[str]:
    command = [str(build / "tests/server_shapes"), shape]
    # LD_PRELOAD splits at spaces, so it names the meter from the meter's own folder.
    output = subprocess.check_output(
        command, env=os.environ | settings, cwd=build / "tests", text=True
    )
    row = next(csv.DictReader(output.splitlines(), delimiter="\t"), None)
    if not row:
        return ["none", "0", "no limit"]
    return [row["lock"].partition(" #")[0], row["per 1000 calls"], f"{float(row['ceiling']):,.0f}"]


def table(build: Path, steady: dict[str, bool], jemalloc: Optional[Allocator]) -> str:
    rows = [["shape", "steady", "libmm's hottest lock", "per 1000 calls", "ceiling in cores"]]
    if jemalloc:
        rows[0] += ["jemalloc's per 1000 calls", "jemalloc's ceiling"]
    for shape, is_steady in steady.items():
        row = [shape, "yes" if is_steady else "no"]
        row += hottest(build, shape, LD_PRELOAD="./metered/libmm.so")
        if jemalloc:
            preload = f"./metered_mutexes.so:{jemalloc.library}"
            row += hottest(build, shape, LD_PRELOAD=preload, MALLOC_CONF=JEMALLOC_SETTINGS)[1:]
        rows.append(row)
    return format_rows(rows)
