"""LSAN_OPTIONS, and the same from a program's __lsan_default_options."""

import os
import re
from pathlib import Path
from typing import NamedTuple, Optional

from ..cli import ToolError, printable
from .request import FOUND

SETTING = re.compile(r"""(\w+)=(?:"([^"]*)"|'([^']*)'|([^\s:,]*))""")


class LsanOptions(NamedTuple):
    suppressions: Optional[Path]
    status: int
    detects_leaks: bool
    depth: int


def parse(texts: list[str], executable: str = "") -> LsanOptions:
    """The last value counts. A relative path may also be from the program's folder."""
    values = {name: "".join(value) for text in texts for name, *value in SETTING.findall(text)}

    def number(name: str, default: int) -> int:
        if not re.fullmatch(r"-?[0-9]{1,9}", values.get(name, "0")):
            raise ToolError(f"LSAN_OPTIONS: {name} takes a number, not {printable(values[name])!r}")
        return int(values.get(name, default))

    path = Path(values["suppressions"]) if values.get("suppressions") else None
    if path and not path.exists() and (beside := Path(executable).parent / path).exists():
        path = beside
    detects = values.get("detect_leaks", "1").lower() not in ("0", "no", "false")
    return LsanOptions(path, number("exitcode", FOUND), detects, number("malloc_context_size", 0))


def inherited(executable: str = "") -> LsanOptions:
    return parse([os.getenv("LSAN_OPTIONS", "")], executable)
