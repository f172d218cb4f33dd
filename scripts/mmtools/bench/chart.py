"""A chart of time against memory."""

import io
import re
import statistics
import sys
import textwrap
import warnings
from pathlib import Path
from typing import Any

from ..cli import ToolError, check_writable, cut, for_page, require_module, write_whole
from .metrics import HEADINGS
from .results import Ratio, Workload

FORMATS = (".png", ".svg", ".pdf")
MARKERS = "osD^vP*Xh"


def plain(text: str) -> str:
    """A $ in a name must not start a formula."""
    return for_page(text).replace("$", r"\$")


def check_chart_path(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise ToolError(f"the chart's name must end in {', '.join(FORMATS)}, unlike {path}")
    check_writable(path)
    require_module("matplotlib")


def overall(workloads: list[Workload], allocator: str, baseline: str, metric: str) -> Ratio:
    paired = [workload.paired(allocator, baseline, metric) for workload in workloads]
    return workloads[0].mean_of([statistics.geometric_mean(each) for each in zip(*paired)])


def views_of(workloads: list[Workload]) -> list[tuple[str, str]]:
    """The metrics of memory and of time for each panel."""
    views = [("peak_pss", "wall"), ("idle_pss", "cpu")]
    shared = [view for view in views if all(view[0] in each.metrics for each in workloads)]
    return shared or [("rss", "wall")]


def draw_panel(
    axes: Any, title: str, workloads: list[Workload], baseline: str, view: tuple[str, str]
) -> None:
    references = workloads[0].references
    for index, name in enumerate(workloads[0].samples):
        reference = references.get(name, baseline)
        memory, time = (overall(workloads, name, reference, metric) for metric in view)
        axes.errorbar(
            memory.value,
            time.value,
            xerr=[[memory.value - memory.low], [memory.high - memory.value]],
            yerr=[[time.value - time.low], [time.high - time.value]],
            fmt=MARKERS[index % len(MARKERS)],
            markersize=11 if name == "libmm" else 7,
            elinewidth=1,
            label=f" {plain(cut(name, 60))}",  # without the space, a leading _ would hide it
        )
    baseline = "the first command" if references else baseline
    axes.set_title(textwrap.fill(plain(cut(title, 150)), 55))
    across, up = ("peak RSS" if metric == "rss" else HEADINGS[metric] for metric in view)
    axes.set_xlabel(plain(f"{across}, relative to {baseline} (lower is better)"))
    axes.set_ylabel(plain(f"{up}, relative to {baseline} (lower is better)"))
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.3)
    axes.legend(
        loc="best",
        fontsize="small",
        title="Bars are 95% confidence intervals",
        title_fontsize="small",
    )


def new_figure(panels: int) -> Any:
    settings = require_module("matplotlib").rcParams
    settings["svg.fonttype"] = "none"
    figure = require_module("matplotlib.figure").Figure
    return figure((5.5 * panels, 4.4), tight_layout=True)


def encode(figure: Any, kind: str) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(image, format=kind, dpi=110)
    # An SVG has text, which its viewer draws with fonts of its own.
    if kind != "svg" and any(re.match("Glyph .* missing", str(each.message)) for each in caught):
        problem = "the chart's font lacks some letters of the names, and draws boxes for them"
        print(f"mm-bench: warning: {problem}; an .svg chart has them all", file=sys.stderr)
    return image.getvalue()


def write(path: Path, figure: Any) -> None:
    write_whole(path, encode(figure, path.suffix[1:].lower()))


def draw(panels: dict[str, list[Workload]], baseline: str) -> Any:
    """Each panel shows the geometric mean over its workloads."""
    views = [(title, view) for title, workloads in panels.items() for view in views_of(workloads)]
    figure = new_figure(len(views))
    for index, (title, view) in enumerate(views, 1):
        draw_panel(figure.add_subplot(1, len(views), index), title, panels[title], baseline, view)
    return figure


def panel_of(workloads: list[Workload]) -> dict[str, list[Workload]]:
    """The first, and those that have its rows and its kind of memory."""
    first = workloads[0]
    alike = [other for other in workloads if list(other.samples) == list(first.samples)]
    alike = [other for other in alike if other.memory == first.memory]
    return {first.name if len(alike) == 1 else f"geometric mean of {len(alike)} workloads": alike}


def save(path: Path, panels: dict[str, list[Workload]], baseline: str) -> None:
    write(path, draw(panels, baseline))


def as_svg(panels: dict[str, list[Workload]], baseline: str) -> str:
    """To stand inside a page."""
    text = encode(draw(panels, baseline), "svg").decode()
    return re.sub(r"<metadata>.*?</metadata>", "", text[text.index("<svg"):], count=1, flags=re.S)
