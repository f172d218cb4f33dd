"""Valgrind's suppressions: reading, matching and writing them."""

import itertools
import os
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Iterator, Optional

from .. import symbols
from ..symbols import Frame
from .log import Finding, Stack
from .names import STRING_FUNCTIONS, Namer, Names, is_ours, is_string_function, linker_names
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
ITS_LIBRARY = Frame("", "vg_replace_malloc.c", 0, "vgpreload", 0)


@dataclass(frozen=True)
class Entry:
    kind: str  # "leak", "free" or "addr"
    width: int  # of the access, or 0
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
    width = int(kind.removeprefix("addr")[:9]) if kind.startswith("addr") else 0
    kind = kind.rstrip("0123456789").replace("sizemismatch", "free")
    return Entry(kind, width, leak_kinds, (*frames,))


def fits(what: str, pattern: str, names: Names) -> bool:
    frame = names.frame
    if what == "fun":
        patterns = {re.sub(r"@.*", "", pattern)}
        # Valgrind names an inlined function as the debug information does. The tools here give its
        # linker's name, where a template's arguments are spelt otherwise or left out.
        bare = re.sub(r"(?<!operator)(?<!operator<)<.*|(?<=\{closure#).*", "", pattern)
        patterns |= {bare} if frame.is_inlined and bare.strip("*?") else set()
        return any(fnmatchcase(name, p) for name in names.functions or ["???"] for p in patterns)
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


def likely_writer(finding: Finding) -> Optional[Stack]:
    """Of a late write: the function that both allocated and freed the block, with its callers.
    Any other block may have been handed to code that the entry is not meant for."""

    def from_the_program(stack: Stack) -> Stack:
        calls = itertools.dropwhile(lambda call: symbols.is_library_code(call[-1]), stack.calls)
        return Stack(calls=list(calls))

    *others, allocating = map(from_the_program, finding.stacks.values())
    if not others or not allocating.calls:
        return None
    top, *callers = (call[-1] for call in allocating.calls)
    frees = [call[-1] for call in others[-1].calls]
    is_same = any((f.module, f.symbol) == (top.module, top.symbol) for f in frees[:1] if f.symbol)
    is_tail_call = bool(callers) and frees[:1] == callers[:1]
    return allocating if is_same or is_tail_call else None


def as_valgrind_sees(finding: Finding, namer: Namer) -> Iterator[list[Names]]:
    """The stacks that an entry may match."""

    def its_own(functions: frozenset[str], is_optional: bool) -> Names:
        return Names(ITS_LIBRARY, functions, frozenset(), is_optional)

    if finding.is_late:
        if writer := likely_writer(finding):
            yield [its_own(STRING_FUNCTIONS, True), *namer.of_stack(writer)]
        return
    for stack in list(finding.stacks.values())[:1]:
        frames = namer.of_stack(stack)
        if not stack.entry:
            yield frames
            if frames and is_string_function(frames[0].frame):
                yield [its_own(STRING_FUNCTIONS | frames[0].functions, False), *frames[1:]]
            continue
        beneath = frozenset(BENEATH.get(stack.entry, ()))
        callers = {"reallocarray"} if stack.entry == "realloc" else set()
        yield [its_own(namer.spellings([stack.entry]) | callers | beneath, False), *frames]
        if beneath:
            yield [its_own(beneath | {stack.entry}, False)] * 2 + frames


def names_block(entry: Entry, finding: Finding, namer: Namer) -> bool:
    """An entry that starts with the allocating function cannot have been meant for an access."""
    stack = finding.stacks["allocated"]
    is_for_blocks = entry.lines[0] == ("fun", stack.entry)
    return is_for_blocks and starts_with(namer.of_stack(stack), entry.lines[1:])


def matches(entries: list[Entry], finding: Finding, namer: Namer) -> bool:
    kind = kind_of(finding)
    fitting = [e for e in entries if e.kind == kind and finding.kind in (*e.leak_kinds, "error")]
    fitting = [e for e in fitting if finding.width in (0, e.width)]
    if finding.is_late and any(names_block(entry, finding, namer) for entry in fitting):
        return True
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


def lines_for(stack: Stack, callers: int) -> list[str]:
    """`...` stands wherever the two tools may differ: in inlined code, and in the C library."""
    lines = []
    if stack.entry:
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
    """Each entry's kind and lines. Where the size of an access is not known, each size gets one."""
    kind = kind_of(finding)
    if not kind or not finding.stacks:
        return []
    writer = likely_writer(finding) if finding.is_late else None
    if finding.is_late and not writer:
        block = finding.stacks["allocated"]
        callers_lines = lines_for(Stack(calls=block.calls), callers)
        return [["Memcheck:Addr1", f"fun:{block.entry}", *callers_lines]]
    lines = lines_for(writer or next(iter(finding.stacks.values())), callers)
    if kind == "leak":
        return [["Memcheck:Leak", f"match-leak-kinds: {finding.kind}", *lines]]
    if kind == "free":
        return [["Memcheck:Free", *lines]]
    sizes = [finding.width] if finding.width else ACCESS_SIZES
    return [[f"Memcheck:Addr{size}", *lines] for size in sizes]


def as_text(entry: list[str]) -> str:
    return "\n".join(["{", "   <insert_a_suppression_name_here>", *(f"   {e}" for e in entry), "}"])
