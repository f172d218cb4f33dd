"""Turns places in modules into functions, files and lines, with the system's own tools."""

import bisect
import functools
import os
import re
import shutil
import subprocess
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Iterable, NamedTuple

# They share one interface. The first two are faster, and read more compilers' debug information.
LINE_TOOLS = ("llvm-addr2line", "eu-addr2line", "addr2line")
NO_TOOLS = "names and lines need addr2line, nm and c++filt; on Debian, install binutils"

# They allocate for their callers, and so say nothing about where memory goes.
WRAPPERS = re.compile(
    r"(([\w:]+::)?operator (new|delete)\b"
    r"|_*(libc_)?(malloc|calloc|realloc|reallocarray|aligned_alloc)$"
    r"|(std::(__1::)?|__gnu_cxx::)(\w*allocator\w*<.*>::(de)?allocate|__libcpp_\w+)\b"
    r"|(de)?allocate$)"
)

LIBRARY_SOURCE = re.compile(
    r"/include/([\w-]+/)?(c\+\+|bits)/|(^|/)library/(std|core|alloc)/src/|/hashbrown-\d[^/]*/src/"
)
LIBRARY_NAME = re.compile(r"([\w:]+ )?std::|<?(\S+ as )?(std|core|alloc|hashbrown)::")
RUST_ALLOCATOR = re.compile(r"(__rustc::)?__r(ust|dl|g)_(alloc|realloc|alloc_zeroed)$")

# Rust's older scheme is C++'s with a hash at the end.
RUST_SYMBOL = re.compile(r"_R|_ZN.*17h[0-9a-f]{16}E")


class Place(NamedTuple):
    module: str
    offset: int
    symbol: str = ""  # as the process itself found it, in case the module is gone by now


class Frame(NamedTuple):
    function: str
    file: str
    line: int
    module: str
    offset: int
    is_inlined: bool = False
    symbol: str = ""  # the function, as the linker names it

    @property
    def location(self) -> str:
        if self.file:
            return f"{self.file}:{self.line}"
        return f"{self.module}+{self.offset:#x}" if self.module else f"{self.offset:#x}"


def has_tools() -> bool:
    return any(map(shutil.which, LINE_TOOLS)) and all(map(shutil.which, ("nm", "c++filt")))


def ask(command: list[str], question: str = "") -> list[str]:
    # Debian's tools would fetch debug information from the network.
    environment = dict(os.environ, DEBUGINFOD_URLS="", LC_ALL="C")
    try:
        answer = subprocess.run(
            command, input=question.encode(), capture_output=True, env=environment
        )
    except OSError:
        return []
    return answer.stdout.decode(errors="replace").splitlines()


def source_lines(module: str, offsets: list[int]) -> dict[int, list[Frame]]:
    """Innermost first. Without debug information the tools guess a name, so that is left out."""
    tool = next(filter(shutil.which, LINE_TOOLS), LINE_TOOLS[-1])
    question = "".join(f"{offset:#x}\n" for offset in offsets)
    lines = iter(ask([tool, "-a", "-f", "-i", "-e", os.path.abspath(module)], question))
    found: dict[int, list[Frame]] = defaultdict(list)
    offset = 0
    for line in lines:
        if re.fullmatch(r"0x[0-9a-f]+", line):
            offset = int(line, 16)
            continue
        place = re.fullmatch(r"(.+?):(\d+)(?::\d+)?(?: \(discr.*)?", next(lines, ""))
        if place and place[1] != "??" and (place[2] != "0" or "/" in place[1]):
            function = line.partition(" inlined at ")[0].replace("??", "")
            file = os.path.normpath(place[1])
            frame = Frame(function, file, int(place[2]), module, offset, True, function)
            found[offset].append(frame)
    return {at: [*each[:-1], each[-1]._replace(is_inlined=False)] for at, each in found.items()}


class Function(NamedTuple):
    start: int
    size: int
    names: list[str]  # the shortest, which is usually the public one, first


@functools.cache
def functions_of(module: str) -> tuple[list[int], list[Function]]:
    """From the symbol tables, which have sizes. In order, and with a list of their starts."""
    names, sizes = defaultdict(set), {}
    for table in ("--no-sort", "--dynamic") if os.path.isfile(module) else ():
        for line in ask(["nm", "-S", "--defined-only", table, os.path.abspath(module)]):
            words = line.split(maxsplit=3)
            if len(words) == 4 and words[2] in "TtWwi":
                names[int(words[0], 16)].add(words[3].partition("@")[0])
                sizes[int(words[0], 16)] = int(words[1], 16)
    starts = sorted(names)
    return starts, [Function(at, sizes[at], sorted(sorted(names[at]), key=len)) for at in starts]


def names_at(module: str, offset: int) -> list[str]:
    starts, functions = functions_of(module)
    index = bisect.bisect_right(starts, offset) - 1
    is_inside = index >= 0 and offset - starts[index] < functions[index].size
    return functions[index].names if is_inside else []


def demangled(names: Iterable[str]) -> dict[str, str]:
    """Those that need it. The option leaves out Rust's hashes, but would alter C++'s names too."""
    mangled = {name for name in names if name.startswith(("_Z", "_R"))}
    rust = set(filter(RUST_SYMBOL.match, mangled))
    found: dict[str, str] = {}
    for group, options in ((sorted(mangled - rust), ""), (sorted(rust), "--no-verbose")):
        if group:
            found.update(zip(group, ask(["c++filt", *options.split()], "\n".join(group) + "\n")))
    return found


def look_up_in(module: str, places: list[Place]) -> dict[Place, list[Frame]]:
    exists = os.path.isfile(module)
    lines = source_lines(module, sorted({place.offset for place in places})) if exists else {}

    def without_line(place: Place) -> list[Frame]:
        name = place.symbol or next(iter(names_at(module, place.offset)), "")
        return [Frame(name, "", 0, module, place.offset, symbol=name)]

    found = {place: lines.get(place.offset) or without_line(place) for place in places}
    readable = demangled(frame.symbol for frames in found.values() for frame in frames)
    return {
        place: [each._replace(function=readable.get(each.symbol, each.symbol)) for each in frames]
        for place, frames in found.items()
    }


def look_up(places: Iterable[Place]) -> dict[Place, list[Frame]]:
    """Each place's frames, the inlined ones first."""
    by_module = defaultdict(list)
    for place in set(places):
        by_module[place.module].append(place)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        answers = pool.map(look_up_in, by_module, by_module.values())
        return {place: frames for answer in answers for place, frames in answer.items()}


def is_library_code(frame: Frame) -> bool:
    """The C, C++ and Rust libraries, also where their code is a part of the program."""
    name = os.path.basename(frame.module)
    if re.match(r"(ld-linux.*|libc|libstdc\+\+|libc\+\+(abi)?|libmm(-check)?)\.so", name):
        return True
    if RUST_ALLOCATOR.match(frame.function):
        return True
    if frame.file:
        return bool(LIBRARY_SOURCE.search(frame.file))
    return bool(WRAPPERS.match(frame.function) or LIBRARY_NAME.match(frame.function))


def from_the_program(frames: list[Frame]) -> list[Frame]:
    """Drops the libraries' frames on top of a stack, and the start-up code below main."""
    own = [index for index, frame in enumerate(frames) if not is_library_code(frame)]
    own = [index for index in own if frames[index].function != "_start"]
    return frames[own[0]:own[-1] + 1] if own else frames
