"""Benchmark results as text."""

from ..cli import format_size, printable
from .metrics import HEADINGS, LAZY
from .results import ALWAYS_MEASURED, Ratio, Workload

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
    return f"Against the fastest other, {printable(fastest)}: {figure}, {meaning}."


def best(workload: Workload, word: str, metric: str) -> str:
    first, *others = sorted(workload.samples, key=lambda row: workload.typical(row, metric))
    value = workload.typical(first, metric)
    figure = f"{value:.3f} s" if metric == "wall" else f"{format_size(value)} at the peak"
    close = [row for row in others if workload.ratio(row, first, metric).is_noise]
    level = f"; within the noise of it: {', '.join(close)}" * bool(close)
    return printable(f"{word}: {first} ({figure}){level}.")


def pss_legend(workload: Workload) -> str:
    if workload.memory == "rss":
        return ""
    idle = f" Idle is {workload.idle_seconds:g} s after the load." * (workload.idle_seconds > 0)
    return f"PSS is of all the server's processes, less lazy pages: the kernel can take them.{idle}"


def conclusions(workload: Workload) -> list[str]:
    lines = [pss_legend(workload), verdict(workload), best(workload, "Fastest", "wall")]
    lines.append(best(workload, "Leanest", workload.memory))
    return [printable(f"Warning: {each}") for each in workload.warnings] + list(filter(None, lines))


def heading_of(workload: Workload) -> str:
    rounds = len(next(iter(workload.samples.values())))
    method = " in turns" if workload.in_turns else ""
    reference = (
        "the first command on the same allocator" if workload.references else workload.baseline
    )
    return printable(f"{workload.name}: {rounds} rounds{method}, ratios to {reference}")


def title_of(workload: Workload, metric: str) -> str:
    higher = " (higher is better)" * (metric in workload.higher_is_better)
    return printable(HEADINGS.get(metric, metric) + higher)


def cell_of(workload: Workload, row: str, metric: str) -> str:
    """The later metrics have no column of their own for the figure, so it comes first."""
    if metric in LAZY:
        return format_size(workload.typical(row, metric))
    reference = workload.reference(row)
    ratio = format_ratio(workload.ratio(row, reference, metric), digits_for(workload, metric))
    if metric in ALWAYS_MEASURED:
        return "1" if row == reference else ratio
    is_zero, is_against_zero = (
        not any(sample.value(metric) for sample in workload.samples[each])
        for each in (row, reference)
    )
    value = 0 if is_zero else workload.typical(row, metric)
    figure = f"{value:,.0f}" if round(value) >= 1000 else f"{value:.4g}"
    figure = format_size(value) if metric in HEADINGS else figure
    return figure if row == reference or is_zero or is_against_zero else f"{figure}: {ratio}"


def rows_of(workload: Workload) -> list[list[str]]:
    metrics = [each for each in workload.figures if each in (*workload.metrics, *LAZY)]
    is_server = workload.memory != "rss"
    first = "command" if workload.references else "allocator"
    rows = [[first, "time", "CPU" if is_server else "peak RSS"]]
    rows[0] += [title_of(workload, each) for each in metrics]
    for name in workload.samples:
        row = [printable(name), f"{workload.typical(name, 'wall'):.3f} s"]
        cpu, rss = (workload.typical(name, each) for each in ("cpu", "rss"))
        row.append(f"{cpu:.3f} s" if is_server else format_size(rss))
        rows.append(row + [cell_of(workload, name, each) for each in metrics])
    return rows


def as_text(workloads: list[Workload]) -> str:
    parts = []
    for workload in workloads:
        parts += [heading_of(workload), format_rows(rows_of(workload))]
        parts.append("\n".join([*[LEGEND] * (workload is workloads[-1]), *conclusions(workload)]))
    return "\n\n".join(parts)
