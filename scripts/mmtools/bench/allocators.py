"""The allocators that a benchmark compares."""

import ctypes.util
import os
import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from .. import location
from ..cli import ToolError
from ..programs import require_glibc

GLIBC = "libc.so.6"

# name: the library's name without "lib" and ".so", and its settings
PEERS: dict[str, tuple[str, dict[str, str]]] = {
    "glibc": ("c", {}),
    "glibc-huge": ("c", {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}),
    "mimalloc": ("mimalloc", {}),
    "mimalloc-huge": ("mimalloc", {"MIMALLOC_LARGE_OS_PAGES": "1"}),
    "jemalloc": ("jemalloc", {}),
    "tcmalloc": ("tcmalloc_minimal", {}),
}


@dataclass(frozen=True)
class Allocator:
    name: str
    library: str  # a path, or a name that the loader finds
    settings: dict[str, str] = field(default_factory=dict)


def preload_list(library: str, folder: Path, others: str = "") -> str:
    if " " in library or ":" in library:  # LD_PRELOAD splits at both
        (folder / "allocator.so").symlink_to(library)
        library = f"{folder}/allocator.so"
    return ":".join(filter(None, [library, others]))


def installed() -> dict[str, Allocator]:
    require_glibc(location.library())
    found = {"libmm": Allocator("libmm", str(location.library()))}
    for name, (stem, settings) in PEERS.items():
        library = GLIBC if stem == "c" else ctypes.util.find_library(stem)
        if library:
            found[name] = Allocator(name, library, settings)
    return found


def named(name: str, known: dict[str, Allocator]) -> Allocator:
    if name not in known:
        problem = "is not installed" if name in PEERS else "is not a known allocator"
        raise ToolError(f"{name!r} {problem}; there are: {', '.join(known)}")
    return known[name]


def from_description(text: str, known: dict[str, Allocator]) -> Allocator:
    """Reads "[NAME or FILE.so] [VARIABLE=value ...]". With settings alone, libmm is meant."""
    try:
        words = [text] if os.path.isfile(text) else shlex.split(text)
    except ValueError as error:
        raise ToolError(f"cannot read the allocator {text!r}: {error}") from None
    settings = dict(word.split("=", 1) for word in words if re.match(r"[A-Za-z_]\w*=", word))
    libraries = [word for word in words if word.partition("=")[0] not in settings]
    if len(libraries) > 1 or not words:
        raise ToolError(f"an allocator is one library and its settings, not {text!r}")
    which = libraries[0] if libraries else "libmm"
    if Path(which).is_file() and which not in known:
        base = Allocator(which, str(Path(which).absolute()))
    elif "/" in which:
        raise ToolError(f"{which}: no such library")
    else:
        base = Allocator(which, which) if ".so" in which else named(which, known)
    name = text if libraries else f"libmm {text}"
    return Allocator(name, base.library, base.settings | settings)
