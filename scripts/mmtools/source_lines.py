"""Adds file and line to each module+offset in libmm's messages and leak reports."""

import os
import re
import shutil
import subprocess
from collections import defaultdict

from .cli import ToolError

PLACE = re.compile(r"(?:^\s+#\d+ +\S+ \(|called from )(.+)\+(0x[0-9a-f]+)\)?\s*$")


def look_up(module: str, offsets: list[str]) -> dict[str, str]:
    """Leaves out the offsets that have no line, as in a module built without -g."""
    if not os.path.isfile(module):
        return {}
    command = ["addr2line", "--functions", "--demangle", f"--exe={module}"]
    answer = subprocess.run(
        command, input="\n".join(offsets), capture_output=True, text=True, errors="replace"
    ).stdout.splitlines()
    return {
        offset: f"{function} at {line.partition(' (discriminator')[0]}"
        for offset, function, line in zip(offsets, answer[::2], answer[1::2])
        if not line.startswith("??") and not line.endswith(":?")
    }


def extend(line: str, location: str) -> str:
    function, _, place = location.rpartition(" at ")
    if f" {function} " in line:
        location = f"at {place}"
    return f"{line} {location}" if place else line


def annotate(report: str) -> str:
    if not shutil.which("addr2line"):
        raise ToolError("this needs addr2line; on Debian, install binutils")
    lines = [(line, PLACE.search(line)) for line in report.splitlines()]
    offsets = defaultdict(set)
    for _, place in lines:
        if place:
            offsets[place[1]].add(place[2])
    known = {module: look_up(module, sorted(wanted)) for module, wanted in offsets.items()}
    return "".join(
        f"{extend(line, known[place[1]].get(place[2], '')) if place else line}\n"
        for line, place in lines
    )
