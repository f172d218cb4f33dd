"""Benchmark results as text."""

from ..cli import format_size, printable
from .results import METRICS, Ratio, Workload

LEGEND = "Ratios are geometric means with 95% confidence intervals; ~ means within the noise."


def format_ratio(ratio: Ratio, digits: int = 2) -> str:
    value, low, high = (f"{number:.{digits}f}" for number in (ratio.value, ratio.low, ratio.high))
    return f"{value} ({low}-{high}){' ~' if ratio.is_noise else ''}"


def digits_for(workload: Workload, metric: str) -> int:
    return 3 if workload.in_turns and metric in ("wall", "cpu") else 2


def format_rows(rows: list[list[str]]) -> str:
    """A table that is also valid Markdown. The first row is the heading."""
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    lines = [" | ".join(cell.ljust(width) for cell, width in zip(row, widths)) for row in rows]
    lines.insert(1, " | ".join("-" * width for width in widths))
    return "\n".join(f"| {line} |" for line in lines)


def verdict(workload: Workload) -> str:
    peers = [name for name in workload.samples if not name.startswith("libmm")]
    if "libmm" not in workload.samples or not peers:
        return ""
    fastest = workload.fastest(peers)
    ratio = workload.ratio("libmm", fastest, "wall")
    meaning = "libmm is faster" if ratio.value < 1 else "libmm is slower"
    if ratio.is_noise:
        meaning = "the difference is within the noise"
    figure = format_ratio(ratio, digits_for(workload, "wall"))
    return f"Against the fastest other, {printable(fastest)}: {figure}, {meaning}.\n"


def format_workload(workload: Workload, baseline: str) -> str:
    rows = [["allocator", "time", "peak RSS", "wall time", "CPU time", "RSS", "page faults"]]
    for name in workload.samples:
        row = [printable(name), f"{workload.typical(name, 'wall'):.3f} s"]
        row.append(format_size(workload.typical(name, "rss")))
        for metric in METRICS:
            ratio = workload.ratio(name, baseline, metric)
            cell = format_ratio(ratio, digits_for(workload, metric))
            row.append("1" if name == baseline else cell)
        rows.append(row)
    rounds = len(workload.samples[baseline])
    method = " in turns" if workload.in_turns else ""
    heading = printable(f"{workload.name}: {rounds} rounds{method}, ratios to {baseline}")
    return f"{heading}\n\n{format_rows(rows)}\n\n{verdict(workload)}"
