"""LeakSanitizer's suppression files: `leak:PATTERN` on each line."""

import codecs
import re
from pathlib import Path

from .cli import ToolError, printable
from .symbols import Frame

LARGEST_FILE = 1 << 20

# The other sanitizers' kinds, which projects keep in the same file.
OTHER_KINDS = re.compile(
    r"race(_top)?|mutex|thread|signal|deadlock|called_from_lib|odr_violation|interceptor_\w+"
)


def decode(content: bytes) -> str:
    if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """`*` is any text, and `^` and `$` tie it to the ends. Otherwise it may match any part."""
    first, *rest = pattern.removeprefix("^").removesuffix("$").split("*")
    start, end = "^" * pattern.startswith("^"), "$" * pattern.endswith("$")
    # Atomic groups, or a pattern with many stars would take exponential time.
    middle = "".join(f"(?>.*?{re.escape(part)})" for part in rest[:-1])
    last = f".*{re.escape(rest[-1])}" if rest else ""
    return re.compile(f"{start}{re.escape(first)}{middle}{last}{end}")


def load(path: Path) -> list[re.Pattern[str]]:
    with path.open("rb") as file:
        content = file.read(LARGEST_FILE + 1)
    if len(content) > LARGEST_FILE:
        raise ToolError(f"{path} is larger than 1 MiB, so it is hardly a suppression file")
    patterns = []
    for number, line in enumerate(decode(content).splitlines(), 1):
        # Files that were joined keep their byte order marks.
        line = re.sub(r"(^|\s)#.*", "", line.lstrip("\ufeff")).strip()
        kind, _, pattern = (part.strip() for part in line.partition(":"))
        if kind.lower() == "leak" and pattern:
            patterns.append(compile_pattern(pattern))
        elif line and not (pattern and OTHER_KINDS.fullmatch(kind.lower())):
            hint = " (Valgrind's format is not read)" if line == "{" else ""
            shown = printable(line[:60])
            raise ToolError(f"{path}, line {number}: expected leak:PATTERN, not {shown!r}{hint}")
    return patterns


def any_match(patterns: list[re.Pattern[str]], frames: list[Frame]) -> bool:
    names = {name for frame in frames for name in (frame.function, frame.file, frame.module)}
    names |= {frame.function.partition("(")[0] for frame in frames}
    return any(pattern.search(name) for pattern in patterns for name in names if name)
