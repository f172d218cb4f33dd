"""What is measured in each run, and the figures that a command prints itself."""

import re
from typing import NamedTuple

from ..cli import ToolError, printable

# By their names in the results, with their headings. Only the first four are always there.
HEADINGS = {
    "wall": "wall time",
    "cpu": "CPU time",
    "rss": "RSS",
    "faults": "page faults",
    "mean_rss": "mean RSS",
    "settled_rss": "RSS after the load",  # only in results of version 2
    "peak_pss": "peak PSS",
    "peak_lazy": "+ lazy",
    "mean_pss": "mean PSS",
    "idle_pss": "idle PSS",
    "idle_lazy": "+ lazy",
}
LAZY = ("peak_lazy", "idle_lazy")  # mostly 0 on some allocator, so they have no ratios
FOR_SERVERS = {"rss": "peak_pss", "mean_rss": "mean_pss", "settled_rss": "idle_pss"}
AS_TYPED = {"time": "wall"} | {name.replace("_", "-"): name for name in HEADINGS}

NUMBER = re.compile(r"(\d{1,3}(?:,\d{3})+(?:\.\d+)?|\d*[.,]?\d+(?:[eE][-+]?\d+)?) *(\S*)")
DIGITS = set("0123456789.,")
UNITS = {"": 1, "%": 1, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1}
UNITS |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class Printed(NamedTuple):
    name: str
    pattern: re.Pattern[str]


def expected(has_server: bool, idles: bool) -> list[str]:
    """Those that a measurement will have ratios of."""
    if not has_server:
        return ["wall", "cpu", "rss", "faults", "mean_rss"]
    return ["wall", "cpu", "faults", "peak_pss", "mean_pss", *["idle_pss"] * idles]


def printed_from(text: str) -> Printed:
    name, _, pattern = text.partition("=")
    if not re.fullmatch(r"\w[\w ./%-]*", name) or not pattern:
        form = "NAME=REGEX, with a name of letters, digits, spaces and ./%-"
        raise ToolError(f"--metric takes {form}, not {printable(text)!r}")
    if name.lower() in AS_TYPED or name in HEADINGS:
        raise ToolError(f"--metric {name}: that is measured anyway; choose another name")
    try:
        return Printed(name, re.compile(pattern, re.MULTILINE))
    except re.error as error:
        raise ToolError(f"--metric {name}: the regular expression is wrong: {error}") from None


def figure_in(name: str, match: re.Match[str]) -> str:
    """A pattern that stops inside a number, with nothing to say that it means to, misreads it."""
    group = next((n for n, text in enumerate(match.groups(), 1) if text), min(match.re.groups, 1))
    (start, end), text = match.span(group), match[group] or ""
    before = re.search(r"(\d[.,]?)*\Z", match.string[:start][-40:])
    after = re.match(r"([.,]?\d)*", match.string[end:][:40])
    lost_head = before[0] if before and start == match.start() and text[:1] in DIGITS else ""
    lost_tail = after[0] if after and end == match.end() and text[-1:] in DIGITS else ""
    if lost_head or lost_tail:
        whole = lost_head + text + lost_tail
        raise ValueError(f"--metric {name} takes only {text!r} of {whole!r}; use [\\d.,]+")
    return text.strip()


def value_in(metric: Printed, outputs: list[str]) -> float:
    """The last match counts, since progress comes before the result. A ValueError says why not."""
    matches = [found for each in reversed(outputs) for found in metric.pattern.finditer(each)]
    if not matches:
        raise ValueError(f"--metric {metric.name} matches nothing in the output")
    text = figure_in(metric.name, matches[-1])
    found = NUMBER.fullmatch(text)
    if not found or found[2] not in UNITS:
        hint = "; put parentheses around it" * (not metric.pattern.groups)
        problem = f"which is no number from 0 up, with no unit or one of {' '.join(UNITS).strip()}"
        raise ValueError(f"--metric {metric.name} found {text[:40]!r}, {problem}{hint}")
    has_thousands = re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", found[1])
    value = float(found[1].replace(",", "" if has_thousands else ".")) * UNITS[found[2]]
    if value >= 1e30:
        raise ValueError(f"--metric {metric.name} found {text[:40]!r}, which is too large")
    return value
