"""Where the library is, and its version."""

import re
from pathlib import Path

# `make install` rewrites these two lines.
LIBRARY_FROM_HERE = "../../libmm.so"
VERSION = ""

HERE = Path(__file__).resolve().parent


def library() -> Path:
    return (HERE / LIBRARY_FROM_HERE).resolve()


def helper(name: str) -> Path:
    """Installed, these are in a folder of their own, since only the tools use them."""
    return library().parent / ("libmm" if VERSION else "") / name


def check_library() -> Path:
    return helper("libmm-check.so")


def version() -> str:
    if VERSION:
        return VERSION
    header = (HERE / "../../src/mm.h").read_text()
    return str(re.findall(r'#define MM_VERSION "(.*)"', header)[0])
