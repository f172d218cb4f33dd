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
            functions |= {re.sub(r"<.*", "", frame.function.partition("(")[0]).rpartition(":")[2]}
        if any(name.startswith(("__libc_start_", "_start")) for name in functions):
            functions |= {"(below main)"}
        if functions & {"clone3", "__clone3"}:  # under Valgrind, libc does without it
            functions |= {"clone", "__clone"}
        is_optional = frame.is_inlined or is_ours(frame)
        return Names(frame, functions, paths_of(frame.module), is_optional)

    def of_stack(self, stack: Stack) -> list[Names]:
        return [self.known[frame] for call in stack.calls for frame in call]
