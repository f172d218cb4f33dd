"""A chart of time against memory."""

import io
import statistics
import textwrap
import warnings
from pathlib import Path
from typing import Any

from ..cli import ToolError, check_writable, printable, require_module, write_whole
from .results import Ratio, Workload, ratio_of

FORMATS = (".png", ".svg", ".pdf")
MARKERS = "osD^vP*Xh"


def check_chart_path(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise ToolError(f"the chart's name must end in {', '.join(FORMATS)}, unlike {path}")
    check_writable(path)
    require_module("matplotlib")


def overall(workloads: list[Workload], allocator: str, baseline: str, metric: str) -> Ratio:
    paired = [workload.paired(allocator, baseline, metric) for workload in workloads]
    return ratio_of([statistics.geometric_mean(one_round) for one_round in zip(*paired)])


def draw_panel(axes: Any, title: str, workloads: list[Workload], baseline: str) -> None:
    for index, name in enumerate(workloads[0].samples):
        memory, time = (overall(workloads, name, baseline, metric) for metric in ("rss", "wall"))
        axes.errorbar(
            memory.value,
            time.value,
            xerr=[[memory.value - memory.low], [memory.high - memory.value]],
            yerr=[[time.value - time.low], [time.high - time.value]],
            fmt=MARKERS[index % len(MARKERS)],
            markersize=11 if name == "libmm" else 7,
            elinewidth=1,
            label=printable(name),
        )
    axes.set_title(textwrap.fill(printable(title)[:150], 55))
    axes.set_xlabel(printable(f"peak RSS, relative to {baseline} (lower is better)"))
    axes.set_ylabel(printable(f"wall time, relative to {baseline} (lower is better)"))
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend(loc="best", fontsize="small")


def new_figure(panels: int) -> Any:
    # Names are plain text: a $ in one must not start a formula.
    require_module("matplotlib").rcParams.update({"text.parse_math": False, "svg.fonttype": "none"})
    return require_module("matplotlib.figure").Figure((5.5 * panels, 4.4), layout="tight")


def write(path: Path, figure: Any) -> None:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=path.suffix[1:].lower(), dpi=110)
    write_whole(path, image.getvalue())


def save(path: Path, panels: dict[str, list[Workload]], baseline: str) -> None:
    """Each panel shows the geometric mean over its workloads."""
    figure = new_figure(len(panels))
    for index, (title, workloads) in enumerate(panels.items()):
        draw_panel(figure.add_subplot(1, len(panels), index + 1), title, workloads, baseline)
    write(path, figure)
