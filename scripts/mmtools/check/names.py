"""All the names that a suppression may know a frame by."""

import functools
import os
import re
from typing import Iterable, NamedTuple

from .. import symbols
from ..symbols import Frame
from .log import Stack

# What a compiler adds to the name of a function that it has cloned, split or renamed.
CLONE_SUFFIX = re.compile(r"(\.(isra|constprop|part|cold|lto_priv|llvm|localalias)(\.\d+)?)+$")

# glibc has a version of each string function for each kind of processor.
STRING_VERSION = re.compile(r"__[a-z]+(_chk)?(_l)?_(s?sse|avx|evex|erms|generic|a?simd|sve)")

# Valgrind stands in for these with its own.
STRING_FUNCTIONS = frozenset(
    """memcpy memmove memset mempcpy memchr memrchr rawmemchr memcmp bcmp strcpy strncpy stpcpy
    stpncpy strcat strncat strlen strnlen strcmp strncmp strcasecmp strncasecmp strchr index
    strchrnul strrchr rindex strstr strspn strcspn strpbrk wcscpy wcslen wcsnlen wcscmp wcsncmp
    wcschr wcsrchr wmemchr wmemcmp""".split()
)

# Brackets in an operator's name open nothing.
NAME_PART = re.compile(r"operator(?:\(\)|\[\]|[^\w\s(]+)|::|->|.", re.DOTALL)


class Names(NamedTuple):
    frame: Frame
    functions: frozenset[str]
    modules: frozenset[str]
    is_optional: bool  # the other tools may not have this frame


def linker_names(frame: Frame) -> list[str]:
    aliases = [] if frame.is_inlined else symbols.names_at(frame.module, frame.offset)
    return [name for name in (frame.symbol, *aliases) if name]


def is_ours(frame: Frame) -> bool:
    return bool(re.match(r"libmm(-check)?\.so", os.path.basename(frame.module)))


def is_in_libc(stack: Stack) -> bool:
    return any(os.path.basename(top.module).startswith("libc.so") for top in stack.places[:1])


def is_string_function(frame: Frame) -> bool:
    """They have no names unless libc's debug information is installed."""
    is_libcs = os.path.basename(frame.module).startswith("libc.so")
    return is_libcs and (not frame.symbol or bool(STRING_VERSION.match(frame.symbol)))


def bare_name(function: str) -> str:
    """Without its scope, its template's arguments and its parameters."""
    name, depth = "", 0
    for part in NAME_PART.findall(function.replace("(anonymous namespace)", "")):
        if part == "(" and depth == 0 and name:
            break
        depth += (part in "<(") - (part in ">)")
        if depth == 0 and part not in ">)":
            name = "" if part in ("::", " ") and name != "operator" else name + part
    return "{closure#" if name == "{{closure}}" else name


@functools.cache
def paths_of(module: str) -> frozenset[str]:
    module = module.removesuffix(" (replaced)")
    return frozenset({module, os.path.realpath(module)} if module else ())


class Namer:
    def __init__(self, stacks: Iterable[Stack]) -> None:
        stacks = list(stacks)
        frames = {frame for stack in stacks for call in stack.calls for frame in call}
        linked = {frame: linker_names(frame) for frame in frames}
        entries = {stack.entry for stack in stacks}
        self.readable = symbols.demangled(entries.union(*linked.values()))
        self.known = {frame: self.names_of(frame, names) for frame, names in linked.items()}

    def spellings(self, names: Iterable[str]) -> frozenset[str]:
        found = {each for name in names for each in (name, self.readable.get(name, name))}
        found |= {CLONE_SUFFIX.sub("", name) for name in found}
        return frozenset(found | {name.partition("(")[0] for name in found}) - {""}

    def names_of(self, frame: Frame, linked: list[str]) -> Names:
        functions = self.spellings(linked)
        if frame.is_inlined:
            functions |= {bare_name(frame.function)}
        if any(name.startswith(("__libc_start_", "_start")) for name in functions):
            functions |= {"(below main)"}
        if functions & {"clone3", "__clone3"}:  # under Valgrind, libc does without it
            functions |= {"clone", "__clone"}
        is_optional = frame.is_inlined or is_ours(frame)
        return Names(frame, functions, paths_of(frame.module), is_optional)

    def of_stack(self, stack: Stack) -> list[Names]:
        return [self.known[frame] for call in stack.calls for frame in call]
