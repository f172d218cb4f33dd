"""Checks libmm's settings beforehand: the library itself would carry on with its defaults."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

from ..cli import ToolError
from ..programs import SHELL_SYNTAX
from ..variables import NAMES, meant_by
from .allocators import Allocator, preload_list
from .job import Command, inner_settings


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
