"""Suppression files, with LeakSanitizer's `leak:PATTERN` lines or Valgrind's entries in braces."""

import functools
import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Iterable

from ..cli import ToolError, printable, read_text
from . import valgrind_suppressions
from .log import Finding
from .names import Namer
from .request import LEAK_KINDS

# The other sanitizers' kinds, which projects keep in the same file.
OTHER_KINDS = re.compile(
    r"race(_top)?|mutex|thread|signal|deadlock|called_from_lib|odr_violation|interceptor_\w+"
)


def as_glob(pattern: str) -> str:
    """`*` is any text, and `^` and `$` tie it to the ends. Otherwise it may match any part."""
    middle = re.sub(r"([?[])", r"[\1]", pattern.removeprefix("^").removesuffix("$"))
    return "*" * (not pattern.startswith("^")) + middle + "*" * (not pattern.endswith("$"))


@dataclass
class Suppressions:
    patterns: list[str] = field(default_factory=list)
    entries: list[valgrind_suppressions.Entry] = field(default_factory=list)
    verdicts: dict[str, bool] = field(default_factory=dict)  # of the patterns, on each name

    def __bool__(self) -> bool:
        return bool(self.patterns or self.entries)

    def has_pattern_for(self, name: str) -> bool:
        if name not in self.verdicts:
            self.verdicts[name] = bool(name) and any(fnmatchcase(name, p) for p in self.patterns)
        return self.verdicts[name]

    def cover(self, finding: Finding, namer: Namer) -> bool:
        if self.patterns and finding.kind in LEAK_KINDS:
            stack = finding.stacks["allocated"]
            names = set(namer.spellings([stack.entry]))
            for each in namer.of_stack(stack):
                names |= each.functions | each.modules | {each.frame.file}
            if any(map(self.has_pattern_for, names)):
                return True
        return valgrind_suppressions.matches(self.entries, finding, namer)


def joined(parts: Iterable[Suppressions]) -> Suppressions:
    whole = Suppressions()
    for part in parts:
        whole.patterns += part.patterns
        whole.entries += part.entries
    return whole


def parse(text: str, source: str) -> Suppressions:
    found = Suppressions()
    opened_at = 0
    inside: list[str] = []
    for number, line in enumerate(text.splitlines(), 1):
        # Files that were joined keep their byte order marks.
        line = line.lstrip("\ufeff").strip()
        if line.startswith("#") or not line:
            continue
        if opened_at and line == "}":
            try:
                entry = valgrind_suppressions.parse(inside)
            except ValueError as error:
                raise ToolError(f"{source}, line {opened_at}: {printable(str(error))}") from None
            found.entries += [entry] if entry else []
            opened_at = 0
        elif opened_at and line == "{":
            break
        elif opened_at:
            inside.append(line)
        elif line == "{":
            opened_at, inside = number, []
        else:
            kind, _, pattern = (part.strip() for part in re.sub(r"\s#.*", "", line).partition(":"))
            if kind.lower() == "leak" and pattern:
                found.patterns.append(as_glob(pattern))
            elif not (pattern and OTHER_KINDS.fullmatch(kind.lower())):
                problem = f"expected leak:PATTERN or Valgrind's {{, not {printable(line[:60])!r}"
                raise ToolError(f"{source}, line {number}: {problem}")
    if opened_at:
        raise ToolError(f"{source}, line {opened_at}: this {{ has no }}")
    return found


@functools.cache
def load(path: Path) -> Suppressions:
    return parse(read_text(path), str(path))
