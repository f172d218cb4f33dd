"""Functions' names: which are only wrappers of malloc, and how to show a long one."""

import os
import re
from collections import defaultdict
from typing import Iterable

from ..cli import cut
from ..symbols import Frame

Stack = tuple[Frame, ...]

LONGEST = 100
LONGEST_WHOLE = 40
WRAPPER = re.compile(
    r"(\w*?)((?:m|c|(?<!p)re)alloc(?!at)|memalign|strn?dup|memdup)(\w*)", re.IGNORECASE
)
# What follows in the name of a wrapper, rather than of a function that says what it allocates.
VARIANT = re.compile(
    r"(\d+|_?(n|array|zero(ed)?|usable|internal|impl|aligned|clear|checked|safe|or_\w+|ex|f))*",
    re.IGNORECASE,
)
OPERATOR = re.compile(
    r"\boperator(\(\)|\[\]|<=>|<<=?|>>=?|->\*?|[<>]=?|[-+*/%^&|~!=,]{1,2}| [\w: *&]+(\[\])?)"
)


def is_one_word(letters: str) -> bool:
    """Unlike the mAlloc of itemAlloc."""
    return letters.islower() or letters[0].isupper()


def find_wrappers(stacks: Iterable[Stack]) -> set[str]:
    """By its name alone, a function may also be one that allocates for itself."""
    callers = defaultdict(set)
    certain = set()
    for stack in stacks:
        for frame, caller in zip(stack[:8], stack[1:]):
            found = WRAPPER.fullmatch(frame.function.partition("(")[0].rpartition(":")[2])
            if found and is_one_word(found[2]) and VARIANT.fullmatch(found[3][:40]):
                callers[frame.function].add(caller.function or caller.offset)
                is_glued = found[1][-1:].islower() and found[2].islower()
                if len(found[1]) <= (2 if is_glued else 4) or not frame.file:
                    certain.add(frame.function)
    return certain | {name for name, its in callers.items() if len(its) > 1}


def name_of(frame: Frame) -> str:
    return frame.function or f"{os.path.basename(frame.module)}+{frame.offset:#x}"


def without_brackets(text: str) -> str:
    kept, depth = [], 0
    for letter in text.replace("->", ""):
        depth += letter in "<("
        kept += [letter] * (depth == 0)
        depth -= letter in ">)" and depth > 0
    return "".join(kept)


def shortened(name: str) -> str:
    """Without template arguments, parameters and the return type. The method always stays."""
    short = re.sub(r"\(anonymous namespace\)::|\[abi:\w+\]| \[clone [^]]*\]", "", name)
    if short.startswith("("):
        return name[:LONGEST]
    operators: list[str] = []

    def set_aside(found: re.Match[str]) -> str:
        operators.append(found[0])
        return f"\0{len(operators) - 1}\0"

    short = OPERATOR.sub(set_aside, short.replace("\0", ""))
    short = re.sub(r"^<([^<> ]+)(.*?)( as .*)?>::", r"\1\2::", short)  # Rust's <Type as Trait>::
    short = re.sub(r" (const|volatile|&&?)(?=$|[ :])", "", without_brackets(short))
    short = short.rstrip(" :").rpartition(" ")[2].replace("::::", "::")
    short = re.sub(r"\0(\d+)\0", lambda found: operators[int(found[1])], short) or name
    return short if len(short) <= LONGEST else f"...{short[-LONGEST:]}"


def told_apart(names: Iterable[str]) -> dict[str, str]:
    """Shortened, but with what sets each apart from the others that would look the same."""
    groups = defaultdict(list)
    for name in set(names):
        groups[shortened(name)].append(name)
    labels = {}
    for short, group in groups.items():
        tokens = [re.findall(r"\w+|\W", name) for name in group]
        start = len(os.path.commonprefix(tokens))
        end = len(os.path.commonprefix([each[start:][::-1] for each in tokens]))
        for name, own in zip(group, tokens):
            if len(group) == 1 or len(name) <= LONGEST_WHOLE:
                labels[name] = short if len(group) == 1 else name
                continue
            middle = "".join(own[start:len(own) - end])
            labels[name] = f"{short} <…{cut(middle, LONGEST_WHOLE)}…>" if middle else short
    return labels
