"""Checks libmm's settings beforehand: the library itself would carry on with its defaults."""

import difflib
import os
import re
import subprocess
import tempfile
from pathlib import Path

from .allocators import Allocator, preload_list
from .cli import ToolError
from .job import SHELL_SYNTAX, Command, inner_settings

NAMES = (
    "MM_MODE MM_FIT MM_FILL MM_RETAIN MM_HUGE_PAGES MM_ON_ERROR MM_LOG MM_STATS MM_LEAKS"
    " MM_PROFILE MM_SNAPSHOT MM_AT_PEAK MM_SIGNAL MM_LIMIT MM_FAIL MM_MEMBARRIER"
    " MM_CHECK MM_RECORD MM_BACKGROUND"
).split()


def meant_by(name: str) -> list[str]:
    """The known name that this one nearly is, if any."""
    prefix, stem = re.findall(r"^((?:LIB)?MM_?)?(.*)", name.upper())[0]
    stems = [known.removeprefix("MM_") for known in NAMES]
    matches = difflib.get_close_matches(stem, stems, n=1, cutoff=0.65 if prefix else 0.9)
    return [f"MM_{match}" for match in matches]


def check_name(name: str, is_for_libmm: bool) -> None:
    """A command's variables may be its own, so only those that look like ours are judged."""
    has_prefix = name.upper().startswith(("MM_", "LIBMM_"))
    if name in NAMES or not (has_prefix or is_for_libmm):
        return
    if meant := meant_by(name):
        raise ToolError(f"libmm has no setting {name}; did you mean {meant[0]}?")
    if has_prefix and is_for_libmm:
        raise ToolError(f"libmm has no setting {name}; there are: {', '.join(NAMES)}")


def check_values(library: str, settings: dict[str, str]) -> None:
    """Asks the library. The shell ends with _exit, so no report is written."""
    ours = {name: settings[name] for name in NAMES if name in settings and name != "MM_LOG"}
    if not ours:
        return
    with tempfile.TemporaryDirectory(prefix="mm-bench-") as folder:
        environment = ours | {"LD_PRELOAD": preload_list(library, Path(folder))}
        trial = subprocess.run(
            ["/bin/sh", "-c", ":"], env=environment, cwd=folder, capture_output=True
        )
    complaint = re.search(r"(MM_.*) is ignored(:.*)", trial.stderr.decode(errors="replace"))
    if complaint:
        raise ToolError(f"libmm would ignore {complaint[1]}{complaint[2]}")


def is_libmm(allocator: Allocator) -> bool:
    if "/" not in allocator.library:
        return allocator.library.startswith("libmm.so")
    return b"libmm: " in Path(allocator.library).read_bytes()


def inherited_near_misses() -> list[str]:
    """The environment also holds other programs' variables, so these are only worth a warning."""
    unknown = [name for name in os.environ if name.startswith("MM_") and name not in NAMES]
    return [
        f"libmm has no setting {name}; did you mean {meant}?"
        for name in unknown
        for meant in meant_by(name)
    ]


def check(allocator: Allocator, command: Command) -> None:
    of_command = dict(command.settings)
    for name, value in inner_settings(command):
        if (name in allocator.settings or name == "LD_PRELOAD") and name not in value:
            raise ToolError(f"the command sets {name} itself, which overrides {allocator.name!r}")
        if not SHELL_SYNTAX.search(value):
            of_command[name] = value
    if not is_libmm(allocator):
        for name in set(allocator.settings) & set(NAMES):
            raise ToolError(f"{name} is a setting of libmm, with no effect in {allocator.name!r}")
        return
    for name in [*allocator.settings, *of_command]:
        check_name(name, name in allocator.settings)
    check_values(allocator.library, dict(os.environ) | of_command | allocator.settings)
