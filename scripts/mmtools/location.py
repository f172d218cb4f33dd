"""Where the library is, and its version."""

import re
from pathlib import Path

# `make install` rewrites these two lines.
LIBRARY_FROM_HERE = "../../libmm.so"
VERSION = ""

HERE = Path(__file__).resolve().parent


def library() -> Path:
    return (HERE / LIBRARY_FROM_HERE).resolve()


def check_library() -> Path:
    """Installed, it is in a folder of its own, since nothing links with it."""
    folder = library().parent
    return folder / "libmm/libmm-check.so" if VERSION else folder / "libmm-check.so"


def version() -> str:
    if VERSION:
        return VERSION
    header = (HERE / "../../src/mm.h").read_text()
    return str(re.findall(r'#define MM_VERSION "(.*)"', header)[0])
