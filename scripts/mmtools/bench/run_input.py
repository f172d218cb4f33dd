"""The standard input of the runs: each must be able to read the same."""

import contextlib
import fcntl
import os
import shutil
import sys
import tempfile
import termios
from pathlib import Path
from typing import Iterator, Optional

from ..cli import ToolError


def has_unread_input() -> bool:
    try:
        return not os.isatty(0) and any(fcntl.ioctl(0, termios.FIONREAD, bytes(4)))
    except OSError:
        return False


@contextlib.contextmanager
def repeatable(name: Optional[str]) -> Iterator[Optional[Path]]:
    """A pipe can be read only once, so it is saved to a file."""
    if name is None:
        try:
            yield None
        finally:
            if has_unread_input():
                hint = "hint: the runs got no input; --input - gives each of them what is piped in"
                print(hint, file=sys.stderr)
    elif name != "-" and Path(name).is_file():
        yield Path(name)
    else:
        with (
            open(0 if name == "-" else name, "rb", closefd=name != "-") as source,
            tempfile.NamedTemporaryFile(prefix="mm-bench-") as saved,
        ):
            if name != "-" and Path(name).is_char_device() and name != os.devnull:
                raise ToolError(f"{name} is not a file or a pipe, which every run could read")
            shutil.copyfileobj(source, saved)
            saved.flush()
            yield Path(saved.name)
