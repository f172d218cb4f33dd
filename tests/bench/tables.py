"""The benchmark's results as Markdown tables, and its chart of time against size."""

import statistics
from pathlib import Path
from typing import Callable

from mmtools.bench import chart
from mmtools.bench.results import Ratio, Workload, ratio_of
from mmtools.bench.table import format_ratio, format_rows

from workloads import SIZES, SWEPT, call_name

MEAN = "geometric mean"


def mean_of(paired: list[list[float]]) -> Ratio:
    return ratio_of([statistics.geometric_mean(one_round) for one_round in zip(*paired)])


def against_glibc(workloads: list[Workload]) -> str:
    def cell(group: list[Workload], name: str) -> str:
        time, rss = (chart.overall(group, name, "glibc", what).value for what in ("wall", "rss"))
        return f"{time:.2f} / {rss:.2f}"

    names = [name for name in workloads[0].samples if name != "glibc"]
    rows = [["time / RSS", "glibc", *names]]
    for workload in workloads:
        seconds, rss = (workload.typical("glibc", what) for what in ("wall", "rss"))
        row = [workload.name, f"{seconds:.2f} s / {rss / 2**20:.0f} MiB"]
        rows.append(row + [cell([workload], name) for name in names])
    rows.append([MEAN, "1 / 1", *(cell(workloads, name) for name in names)])
    return format_rows(rows)


def against_the_best(
    workloads: list[Workload], ours: str, peers: list[str], with_cpu: bool = False
) -> str:
    def row(title: str, rival: str, pairs: list[tuple[Workload, str]]) -> list[str]:
        metrics = ("wall", "cpu") if with_cpu else ("wall",)
        paired = [[w.paired(ours, peer, metric) for w, peer in pairs] for metric in metrics]
        paired.append([w.paired(ours, "glibc", "rss") for w, _ in pairs])
        return [title, rival, *(format_ratio(mean_of(each)) for each in paired)]

    def against(peer: str) -> float:
        return mean_of([w.paired(ours, peer, "wall") for w in workloads]).value

    cpu = ["CPU time against it"] if with_cpu else []
    rows = [[f"{ours} on", "fastest peer", "time against it", *cpu, "RSS against glibc"]]
    fastest = [(workload, workload.fastest(peers)) for workload in workloads]
    rows += [row(workload.name, peer, [(workload, peer)]) for workload, peer in fastest]
    best = max(peers, key=against)
    rows.append(row(MEAN, "each workload's", fastest))
    rows.append(row(MEAN, f"overall: {best}", [(workload, best) for workload in workloads]))
    return format_rows(rows)


def figures(
    title: str, workloads: list[Workload], show: Callable[[Workload, str], str]
) -> list[list[str]]:
    names = list(workloads[0].samples)
    return [[title, *names], *([w.name, *(show(w, name) for name in names)] for w in workloads)]


def calls(workloads: list[Workload], peers: list[str]) -> str:
    def nanoseconds(workload: Workload, name: str) -> str:
        value = workload.typical(name, "wall") * 1e9
        return f"{value:,.{int(value < 100)}f}"

    rows = figures("nanoseconds", workloads, nanoseconds)
    paired = [w.paired("libmm", w.fastest(peers), "wall") for w in workloads]
    rows[0].append("libmm against the fastest")
    for row, ratios in zip(rows[1:], paired):
        row.append(format_ratio(ratio_of(ratios)))
    means = [chart.overall(workloads, "libmm", name, "wall").value for name in workloads[0].samples]
    rows.append([f"libmm against it, {MEAN}", *(f"{mean:.2f}" for mean in means)])
    rows[-1].append(format_ratio(mean_of(paired)))
    return format_rows(rows)


def memory(workloads: list[Workload]) -> str:
    return format_rows(
        figures("resident MiB", workloads, lambda w, name: f"{w.typical(name, 'rss') / 2**20:.1f}")
    )


def services(workloads: list[Workload]) -> str:
    """With and without lazy pages, since only some allocators have them."""

    def whole_peaks(workload: Workload, name: str) -> list[int]:
        return [(each.peak_pss or 1) + (each.peak_lazy or 0) for each in workload.samples[name]]

    def paired(workload: Workload, name: str, metric: str, other: str) -> list[float]:
        if metric != "whole peak":
            return workload.paired(name, other, metric)
        return [a / b for a, b in zip(whole_peaks(workload, name), whole_peaks(workload, other))]

    def ratios(group: list[Workload], name: str) -> list[str]:
        means = (mean_of([paired(w, name, *each) for w in group]) for each in compared.values())
        cells = zip(compared.values(), means)
        return ["1" if name == other else format_ratio(mean) for (_, other), mean in cells]

    names = list(workloads[0].samples)
    fast = "jemalloc" if "jemalloc" in names else "glibc"
    sizes = {"peak MiB": "peak_pss", "+ lazy": "peak_lazy"}
    compared = {f"CPU / {fast}": ("cpu", fast), "peak / glibc": ("peak_pss", "glibc")}
    compared["peak + lazy / glibc"] = ("whole peak", "glibc")
    if all("idle_pss" in workload.metrics for workload in workloads):
        sizes |= {f"MiB after {workloads[0].idle_seconds:g} s": "idle_pss", "+ lazy ": "idle_lazy"}
        compared["idle / glibc"] = ("idle_pss", "glibc")
    rows = [["PSS and CPU time", "allocator", "wall s", "CPU s", *sizes, *compared]]
    for workload in workloads:
        for name in names:
            row = [f"{workload.typical(name, each):.2f}" for each in ("wall", "cpu")]
            row += [f"{workload.typical(name, each) / 2**20:.1f}" for each in sizes.values()]
            rows.append([workload.name, name, *row, *ratios([workload], name)])
    rows += [[MEAN, name, *[""] * (2 + len(sizes)), *ratios(workloads, name)] for name in names]
    return format_rows(rows)


def longest_calls(workloads: list[Workload]) -> str:
    """The machine's own pauses only add, so the range is shown and not a mean."""

    def cell(workload: Workload, name: str) -> str:
        runs = [sample.printed for sample in workload.samples[name]]
        times, counts = (sorted(run[figure] for run in runs) for figure in ("longest", "slow"))
        return f"{times[0] * 1e3:.2f}-{times[-1] * 1e3:.2f} / {counts[0]:.0f}-{counts[-1]:.0f}"

    title = "longest call in ms / calls over 1 ms; best to worst round"
    return format_rows(figures(title, workloads, cell))


def costs(title: str, workloads: list[Workload], names: list[str], baseline: str) -> str:
    rows = [[title, *names]]
    for label, group in [*((each.name, [each]) for each in workloads), (MEAN, workloads)]:
        ratios = (chart.overall(group, name, baseline, "wall") for name in names)
        rows.append([label, *(format_ratio(ratio, 3) for ratio in ratios)])
    return format_rows(rows)


def draw_calls(path: Path, workloads: list[Workload]) -> None:
    by_name = {workload.name: workload for workload in workloads}
    figure = chart.new_figure(len(SWEPT))
    for index, kind in enumerate(SWEPT):
        axes = figure.add_subplot(1, len(SWEPT), index + 1)
        sizes = [size for size in SIZES if call_name(kind, size) in by_name]
        for name, marker in zip(workloads[0].samples, chart.MARKERS):
            times = [by_name[call_name(kind, size)].typical(name, "wall") * 1e9 for size in sizes]
            width = 3 if name == "libmm" else 1
            axes.loglog(sizes, times, marker=marker, markersize=4, linewidth=width, label=name)
        axes.set_xticks(sizes, [call_name(kind, size).split()[1] for size in sizes])
        axes.set_xticks([], minor=True)
        axes.set(title=kind, xlabel="bytes", ylabel="nanoseconds for malloc and free")
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.yaxis.set_minor_formatter("")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(fontsize="small")
    chart.write(path, figure)
