"""Benchmark results, their statistics, and their file format (see docs/formats.md)."""

import json
import math
import os
import platform
import re
import statistics
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from . import location
from .cli import ToolError, require_module, write_whole

FORMAT = "libmm-bench"
VERSION = 1
METRICS = ("wall", "cpu", "rss", "faults")


@dataclass(frozen=True)
class Sample:
    wall: float  # seconds
    cpu: float
    rss: int  # bytes, at the peak
    faults: int


@dataclass(frozen=True)
class Ratio:
    """A geometric mean over the rounds, and its 95% confidence interval."""

    value: float
    low: float
    high: float

    @property
    def is_noise(self) -> bool:
        return self.low <= 1 <= self.high


def ratio_of(per_round: list[float]) -> Ratio:
    logs = [math.log(ratio) for ratio in per_round]
    mean = statistics.fmean(logs)
    quantile = float(require_module("scipy.special").stdtrit(len(logs) - 1, 0.975))
    margin = min(quantile * statistics.stdev(logs) / math.sqrt(len(logs)), 50)
    return Ratio(math.exp(mean), math.exp(mean - margin), math.exp(mean + margin))


@dataclass
class Workload:
    name: str
    command: list[str]
    samples: dict[str, list[Sample]]  # for each allocator, one for each round

    def values(self, allocator: str, metric: str) -> list[float]:
        return [max(getattr(sample, metric), 1e-6) for sample in self.samples[allocator]]

    def typical(self, allocator: str, metric: str) -> float:
        return statistics.geometric_mean(self.values(allocator, metric))

    def paired(self, allocator: str, baseline: str, metric: str) -> list[float]:
        """Ratios within each round, which cancels the machine's drift."""
        pairs = zip(self.values(allocator, metric), self.values(baseline, metric))
        return [own / other for own, other in pairs]

    def ratio(self, allocator: str, baseline: str, metric: str) -> Ratio:
        return ratio_of(self.paired(allocator, baseline, metric))

    def fastest(self, among: list[str]) -> str:
        return min(among, key=lambda allocator: self.typical(allocator, "wall"))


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
    def ratios(workload: Workload) -> dict[str, Any]:
        others = workload.samples if baseline in workload.samples else {}
        return {
            name: {metric: asdict(workload.ratio(name, baseline, metric)) for metric in METRICS}
            for name in others
            if name != baseline
        }

    document = {
        "format": FORMAT,
        "version": VERSION,
        "machine": describe_machine(),
        "baseline": baseline,
        "workloads": [asdict(workload) | {"ratios": ratios(workload)} for workload in workloads],
    }
    write_whole(path, json.dumps(document, indent=1).encode() + b"\n")


def read_workload(entry: dict[str, Any]) -> Workload:
    samples = {
        name: [Sample(*(run[metric] for metric in METRICS)) for run in runs]
        for name, runs in entry["samples"].items()
    }
    counts = {len(runs) for runs in samples.values()}
    numbers = [x for runs in samples.values() for run in runs for x in asdict(run).values()]
    if len(counts) != 1 or min(counts) < 2 or not all(0 <= x < math.inf for x in numbers):
        raise ValueError("each allocator needs the same two or more rounds of valid numbers")
    return Workload(str(entry["name"]), [str(word) for word in entry["command"]], samples)


def load(path: Path) -> list[Workload]:
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ToolError(f"{path} is cut short, or is not JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ToolError(f"{path} does not hold results of mm-bench")
    if document.get("version") != VERSION:
        found = document.get("version")
        raise ToolError(f"{path} has format version {found!r}; this mm-bench reads up to {VERSION}")
    try:
        return [read_workload(entry) for entry in document["workloads"]]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ToolError(f"{path} is damaged: {type(error).__name__}: {error}") from None
