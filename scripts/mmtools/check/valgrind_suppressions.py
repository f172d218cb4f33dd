"""Valgrind's suppressions: reading, matching and writing them."""

import os
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Iterator, Optional

from .. import symbols
from ..symbols import Frame
from .log import Finding, Stack
from .names import Namer, Names, is_ours, linker_names
from .request import LEAK_KINDS
from .valgrind_flags import kinds

ACCESS_SIZES = (1, 2, 4, 8, 16, 32)
MOST_LINES = 24  # that older Valgrinds take
OTHER_KINDS = re.compile(
    r"value\d+|cond|jump|param|overlap|mempool|user|coremem|fishyvalue|realloczero"
    r"|bad(align|size)|alignmismatch|fd\w+"
)
LINE = re.compile(r"(fun|obj|src) *: *(.+)", re.IGNORECASE)

# Valgrind's own versions of these functions call one another.
BENEATH = {
    "realloc": {"malloc", "free"},
    **dict.fromkeys(("posix_memalign", "aligned_alloc", "valloc", "pvalloc"), {"memalign"}),
}
STRING_FUNCTIONS = frozenset(
    "memcpy memmove memset mempcpy strcpy strncpy stpcpy strcat strncat wcscpy".split()
)
ITS_LIBRARY = Frame("", "vg_replace_malloc.c", 0, "vgpreload", 0)


@dataclass(frozen=True)
class Entry:
    kind: str  # "leak", "free" or "addr"
    leak_kinds: frozenset[str]
    lines: tuple[tuple[str, str], ...]  # "fun", "obj" or "src" with a pattern, or "..." with none


def parse(lines: list[str]) -> Optional[Entry]:
    """The lines between the braces. None if it is for a check that libmm does not make."""
    tools, colon, kind = (part.strip().lower() for part in "".join(lines[1:2]).partition(":"))
    if not colon:
        raise ValueError("a suppression has a name, and then a line such as Memcheck:Leak")
    if "memcheck" not in tools.replace(" ", "").split(",") or OTHER_KINDS.fullmatch(kind):
        return None
    if not re.fullmatch(r"leak|free|sizemismatch|addr\d+", kind):
        raise ValueError(f"{lines[1]!r} is no kind of suppression")
    leak_kinds, frames = frozenset(LEAK_KINDS), []
    for line in lines[2:]:
        if line.lower().startswith("match-leak-kinds:"):
            leak_kinds = kinds(line.partition(":")[2])
        elif found := LINE.fullmatch(line):
            frames.append((found[1].lower(), found[2].replace("[", "[[]")))
        elif line == "...":
            frames.append((line, ""))
        else:
            raise ValueError(f"expected fun:, obj:, src: or ..., not {line[:60]!r}")
    if not any(pattern for _, pattern in frames):
        raise ValueError("a suppression needs a line with fun:, obj: or src:")
    return Entry(kind.rstrip("0123456789").replace("sizemismatch", "free"), leak_kinds, (*frames,))


def fits(what: str, pattern: str, names: Names) -> bool:
    frame = names.frame
    if what == "fun":
        unversioned = re.sub(r"@.*", "", pattern)
        return any(fnmatchcase(name, unversioned) for name in names.functions or ["???"])
    if what == "obj" and frame is ITS_LIBRARY:
        return not pattern.strip("*") or "valgrind" in pattern or "vgpreload" in pattern
    if what == "obj":
        return any(fnmatchcase(path, pattern) for path in names.modules or ["???"])
    file, _, line = pattern.partition(":")
    return fnmatchcase(os.path.basename(frame.file), file) and line in ("", str(frame.line))


def starts_with(stack: list[Names], lines: tuple[tuple[str, str], ...]) -> bool:
    """Follows all the ways to match at once, so no pattern takes long."""
    reached = {0}
    for what, pattern in lines:
        if what == "...":
            reached = set(range(min(reached), len(stack) + 1))
            continue
        for index in sorted(reached):
            while index < len(stack) and stack[index].is_optional and index + 1 not in reached:
                index += 1
                reached.add(index)
        reached = {i + 1 for i in reached if i < len(stack) and fits(what, pattern, stack[i])}
        if not reached:
            return False
    return True


def kind_of(finding: Finding) -> str:
    if finding.kind != "error":
        return "leak" if finding.kind in LEAK_KINDS else ""
    return "free" if "called" in finding.stacks else "addr"


def is_late(finding: Finding) -> bool:
    """A write that was noticed afterwards, so that the writer is not known."""
    return kind_of(finding) == "addr" and "accessed" not in finding.stacks


def as_valgrind_sees(finding: Finding, namer: Namer) -> Iterator[list[Names]]:
    """The stacks that an entry may match. The best guess at an unknown writer is a function that
    allocated or freed the block."""

    def its_own(functions: frozenset[str], is_optional: bool) -> Names:
        return Names(ITS_LIBRARY, functions, frozenset(), is_optional)

    if is_late(finding):
        for stack in finding.stacks.values():
            yield [its_own(STRING_FUNCTIONS, True), *namer.of_stack(stack)]
        return
    for stack in list(finding.stacks.values())[:1]:
        frames = namer.of_stack(stack)
        if not stack.entry:
            yield frames
            continue
        beneath = frozenset(BENEATH.get(stack.entry, ()))
        callers = {"reallocarray"} if stack.entry == "realloc" else set()
        yield [its_own(namer.spellings([stack.entry]) | callers | beneath, False), *frames]
        if beneath:
            yield [its_own(beneath | {stack.entry}, False)] * 2 + frames


def matches(entries: list[Entry], finding: Finding, namer: Namer) -> bool:
    kind = kind_of(finding)
    fitting = [e for e in entries if e.kind == kind and finding.kind in (*e.leak_kinds, "error")]
    stacks = as_valgrind_sees(finding, namer) if fitting else []
    return any(starts_with(stack, entry.lines) for stack in stacks for entry in fitting)


def line_for(frame: Frame) -> str:
    """Valgrind may know a function by any one of its names."""
    names = symbols.names_at(frame.module, frame.offset) or linker_names(frame)
    if not names:
        return f"obj:{os.path.realpath(frame.module) if frame.module else '*'}"
    if len(names) == 1:
        return f"fun:{names[0]}"
    start = os.path.commonprefix(names)
    end = os.path.commonprefix([name[len(start):][::-1] for name in names])[::-1]
    return f"fun:{start}*{end}"


def lines_for(stack: Stack, callers: int, has_entry: bool) -> list[str]:
    """`...` stands wherever the two tools may differ: in inlined code, and in the C library."""
    lines = []
    if has_entry and stack.entry:
        lines.append("..." if stack.entry in BENEATH else f"fun:{stack.entry}")
    for call in stack.calls[:max(callers - 2, 1)]:
        is_libc = bool(re.match(r"libc\.so|ld-linux", os.path.basename(call[-1].module)))
        if (len(call) > 1 or is_libc or is_ours(call[-1])) and lines[-1:] != ["..."]:
            lines.append("...")
        if not is_libc and not is_ours(call[-1]):
            lines.append(line_for(call[-1]))
        if call[-1].symbol == "main":
            break
    lines = lines[:MOST_LINES]
    return lines if set(lines) - {"..."} else ["...", "obj:*/libc.so*"]


def generate(finding: Finding, callers: int) -> list[list[str]]:
    """Each entry's kind and lines. The size of an access is not known, so each size gets one."""
    kind = kind_of(finding)
    if not kind or not finding.stacks:
        return []
    stack = list(finding.stacks.values())[-1 if is_late(finding) else 0]
    lines = lines_for(stack, callers, not is_late(finding))
    if kind == "leak":
        return [["Memcheck:Leak", f"match-leak-kinds: {finding.kind}", *lines]]
    if kind == "free":
        return [["Memcheck:Free", *lines]]
    return [[f"Memcheck:Addr{size}", *lines] for size in ACCESS_SIZES]


def as_text(entry: list[str]) -> str:
    return "\n".join(["{", "   <insert_a_suppression_name_here>", *(f"   {e}" for e in entry), "}"])
