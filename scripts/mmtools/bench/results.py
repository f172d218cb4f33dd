"""Benchmark results, their statistics, and their file format (see docs/formats.md)."""

import itertools
import json
import math
import os
import platform
import re
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Optional

from .. import location
from ..cli import ToolError, printable, read_text, require_module, write_whole
from .metrics import HEADINGS, LAZY

FORMAT = "libmm-bench"
VERSION = 3
ALWAYS_MEASURED = ("wall", "cpu", "rss", "faults")


@dataclass(frozen=True)
class Sample:
    wall: float  # seconds
    cpu: float
    rss: int  # bytes, at the peak of the largest process
    faults: int
    mean_rss: Optional[float] = None
    settled_rss: Optional[int] = None  # only in results of version 2
    printed: dict[str, float] = field(default_factory=dict)
    # Of all of a server's processes. The PSS is without lazy pages.
    peak_pss: Optional[int] = None
    peak_lazy: Optional[int] = None  # how much higher the peak is with them
    mean_pss: Optional[float] = None
    idle_pss: Optional[int] = None
    idle_lazy: Optional[int] = None

    def value(self, metric: str) -> Optional[float]:
        value: Optional[float] = (
            getattr(self, metric) if metric in HEADINGS else self.printed.get(metric)
        )
        return value


@dataclass(frozen=True)
class Ratio:
    """A geometric mean over the rounds, and its 95% confidence interval."""

    value: float
    low: float
    high: float

    @property
    def is_noise(self) -> bool:
        return self.low <= 1 <= self.high


def ratio_of(per_round: list[float], left_out: int = 0) -> Ratio:
    """Without so many rounds at each extreme; the interval is then Tukey and McLaughlin's."""
    logs = sorted(math.log(ratio) for ratio in per_round)
    end = len(logs) - left_out
    kept = logs[left_out:end]
    mean = statistics.fmean(kept)
    winsorised = kept[:1] * left_out + kept + kept[-1:] * left_out
    error = statistics.stdev(winsorised) * math.sqrt(len(logs)) / len(kept)
    quantile = float(require_module("scipy.special").stdtrit(len(kept) - 1, 0.975))
    margin = min(quantile * error, 50)
    return Ratio(math.exp(mean), math.exp(mean - margin), math.exp(mean + margin))


@dataclass
class Workload:
    name: str
    command: list[str]
    samples: dict[str, list[Sample]]  # for each row, one for each round
    in_turns: bool = False
    # A row is an allocator; or with several commands, a command on one, with its own reference.
    references: dict[str, str] = field(default_factory=dict)
    higher_is_better: list[str] = field(default_factory=list)
    baseline: str = ""
    warnings: list[str] = field(default_factory=list)  # that put the figures in doubt
    idle_seconds: float = 0

    def reference(self, row: str) -> str:
        return self.references.get(row, self.baseline)

    @property
    def figures(self) -> list[str]:
        """Those that every run has."""
        samples = [sample for row in self.samples.values() for sample in row]
        names = [*HEADINGS, *samples[0].printed]
        return [name for name in names if all(each.value(name) is not None for each in samples)]

    @property
    def memory(self) -> str:
        """The metric for the peak."""
        return "peak_pss" if "peak_pss" in self.figures else "rss"

    @property
    def metrics(self) -> list[str]:
        """The figures that are compared. One process's RSS says little about a server."""
        left_out = LAZY if self.memory == "rss" else (*LAZY, "rss")
        return [name for name in self.figures if name not in left_out]

    def values(self, allocator: str, metric: str) -> list[float]:
        return [sample.value(metric) or 1e-6 for sample in self.samples[allocator]]

    def typical(self, allocator: str, metric: str) -> float:
        if metric in LAZY:
            return statistics.fmean(each.value(metric) or 0 for each in self.samples[allocator])
        reference = self.reference(allocator)
        if not self.in_turns or reference not in self.samples:
            return statistics.geometric_mean(self.values(allocator, metric))
        # So that these figures rank the rows as their ratios do.
        own = self.mean_of(self.values(reference, metric)).value
        return own * self.ratio(allocator, reference, metric).value

    def paired(self, allocator: str, baseline: str, metric: str) -> list[float]:
        """Ratios within each round, which cancels the machine's drift."""
        pairs = zip(self.values(allocator, metric), self.values(baseline, metric))
        return [own / other for own, other in pairs]

    def mean_of(self, per_round: list[float]) -> Ratio:
        """When the whole machine stalls, the copy whose turn it is pays for all of it."""
        return ratio_of(per_round, len(per_round) // 10 if self.in_turns else 0)

    def ratio(self, allocator: str, baseline: str, metric: str) -> Ratio:
        return self.mean_of(self.paired(allocator, baseline, metric))

    def widest_margin(self) -> float:
        """Half the widest interval in time, of two rows that are not plainly far apart."""
        compared = [pair for pair in self.references.items() if pair[0] != pair[1]]
        pairs = compared or list(itertools.combinations(self.samples, 2))
        ratios = (self.ratio(one, other, "wall") for one, other in pairs)
        close = (ratio for ratio in ratios if ratio.low < 1.05 and ratio.high > 1 / 1.05)
        return max((ratio.high / ratio.value - 1 for ratio in close), default=0)

    def fastest(self, among: list[str]) -> str:
        return min(among, key=lambda allocator: self.typical(allocator, "wall"))


def usual_baseline(names: list[str]) -> str:
    return "glibc" if "glibc" in names else names[0]


def describe_machine() -> dict[str, Any]:
    def find(path: str, pattern: str) -> str:
        found = re.search(pattern, Path(path).read_text()) if Path(path).exists() else None
        return found[1] if found else "unknown"

    return {
        "cpu": find("/proc/cpuinfo", r"model name\s*: (.*)"),
        "cores": len(os.sched_getaffinity(0)),
        "kernel": platform.release(),
        "libc": " ".join(platform.libc_ver()),
        "huge_pages": find("/sys/kernel/mm/transparent_hugepage/enabled", r"\[(.*)\]"),
        "libmm": location.version(),
    }


def save(path: Path, workloads: list[Workload], baseline: str) -> None:
    def as_json(workload: Workload) -> dict[str, Any]:
        pairs = ((name, workload.references.get(name, baseline)) for name in workload.samples)
        ratios = {
            name: {each: asdict(workload.ratio(name, other, each)) for each in workload.metrics}
            for name, other in pairs
            if name != other and other in workload.samples
        }
        return {k: v for k, v in asdict(workload).items() if k != "baseline"} | {"ratios": ratios}

    document = {
        "format": FORMAT,
        "version": VERSION,
        "machine": describe_machine(),
        "baseline": baseline,
        "workloads": [as_json(workload) for workload in workloads],
    }
    write_whole(path, json.dumps(document, indent=1).encode() + b"\n")


class Damaged(Exception):
    """Names a field, and what is wrong with it."""


KINDS: dict[Any, str] = {dict: "an object", list: "a list", str: "text", (int, float): "a number"}


def field_of(parent: Any, where: str, key: str, kind: Any) -> Any:
    if not isinstance(parent, dict):
        raise Damaged(f"{where} should be an object")
    name = f"{where}.{key}".lstrip(".")
    if key not in parent:
        raise Damaged(f"{name} is missing")
    if not isinstance(parent[key], kind) or isinstance(parent[key], bool):
        raise Damaged(f"{name} should be {KINDS[kind]}, not {json.dumps(parent[key])[:40]}")
    return parent[key]


def optional_field(parent: Any, where: str, key: str, kind: Any) -> Any:
    return kind() if parent.get(key) is None else field_of(parent, where, key, kind)


def figure_of(parent: Any, where: str, key: str) -> Any:
    value = field_of(parent, where, key, (int, float))
    if not 0 <= value < 1e30:
        raise Damaged(f"{where}.{key} is out of range: {str(value)[:40]}")
    return value


def read_sample(entry: Any, where: str) -> Sample:
    figures = {name: figure_of(entry, where, name) for name in ALWAYS_MEASURED}
    figures |= {n: figure_of(entry, where, n) for n in HEADINGS if entry.get(n) is not None}
    printed = optional_field(entry, where, "printed", dict)
    return Sample(
        **figures, printed={n: figure_of(printed, f"{where}.printed", n) for n in printed}
    )


def read_workload(entry: Any, where: str, baseline: str) -> Workload:
    name, command = field_of(entry, where, "name", str), field_of(entry, where, "command", list)
    samples: dict[str, list[Sample]] = {}
    for allocator in field_of(entry, where, "samples", dict):
        runs = field_of(entry["samples"], f"{where}.samples", allocator, list)
        place = f"{where}.samples.{allocator}"
        samples[allocator] = [read_sample(run, f"{place}[{i}]") for i, run in enumerate(runs)]
        expected = len(next(iter(samples.values())))
        if len(runs) != max(expected, 2):
            wanted = "2 or more" if expected < 2 else f"{expected} like the first"
            raise Damaged(f"{place} should have {wanted} rounds, not {len(runs)}")
    if not samples:
        raise Damaged(f"{where}.samples names no allocator")
    references = optional_field(entry, where, "references", dict)
    if any(row not in samples or str(other) not in samples for row, other in references.items()):
        raise Damaged(f"{where}.references names a row that has no samples")
    if references and len(references) < len(samples):
        raise Damaged(f"{where}.references leaves a row out")
    higher = [str(each) for each in optional_field(entry, where, "higher_is_better", list)]
    if set(higher) & set(HEADINGS):
        raise Damaged(f"{where}.higher_is_better should name printed metrics only")
    return Workload(
        name,
        [str(word) for word in command],
        samples,
        entry.get("in_turns") is True,
        {row: str(other) for row, other in references.items()},
        higher,
        baseline if baseline in samples else usual_baseline(list(samples)),
        [str(each) for each in optional_field(entry, where, "warnings", list)],
        figure_of(entry, where, "idle_seconds") if "idle_seconds" in entry else 0,
    )


def load(path: Path) -> list[Workload]:
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise ToolError(f"{path} is cut short, or is not JSON: see {place}") from None
    except (ValueError, RecursionError):
        raise ToolError(f"{path} is not JSON") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ToolError(f"{path} does not hold results of mm-bench: its format is not {FORMAT!r}")
    try:
        found = field_of(document, "", "version", (int, float))
        if found not in range(1, VERSION + 1):
            raise ToolError(
                f"{path} has format version {found}; this mm-bench reads up to {VERSION}"
            )
        baseline = optional_field(document, "", "baseline", str)
        entries = field_of(document, "", "workloads", list)
        return [
            read_workload(entry, f"workloads[{i}]", baseline) for i, entry in enumerate(entries)
        ]
    except Damaged as damage:
        raise ToolError(printable(f"{path} is damaged: {damage}")) from None
