"""What a run's recordings become: a few lines on the terminal, a page, and a file for pprof."""

import sys
from pathlib import Path
from typing import Optional

from ..cli import check_replaceable, printable, require_module, write_whole
from ..snapshot.page import SIGNATURE
from . import model, page, pprof, summary
from .growth import Period
from .recording import Recording

MOST_IN_DETAIL = 12


def pprof_beside(output: Path) -> Path:
    return output.with_name(f"{output.name.removesuffix('.html')}.pb")


def check_outputs(output: Path) -> None:
    require_module("plotly")
    check_replaceable(output, SIGNATURE)
    if output.is_file() or not output.exists():
        check_replaceable(pprof_beside(output), pprof.SIGNATURE)


def write(
    recordings: list[Recording], output: Path, tool: str, period: Optional[Period] = None
) -> None:
    """Children that went straight on to exec have nothing to show."""
    recordings = [each for each in recordings if each.sites] or recordings[:1]
    profiles = model.name_all(recordings[:MOST_IN_DETAIL])
    content = page.render(profiles, recordings[MOST_IN_DETAIL:], period)
    check_outputs(output)
    write_whole(output, content.encode(errors="replace"))
    lines = [*summary.lines(profiles[0], len(recordings), tool, period), f"{tool}: wrote {output}"]
    if output.is_file():
        write_whole(pprof_beside(output), pprof.encode(profiles[0]))
        lines[-1] += f", and {pprof_beside(output)} for pprof"
    print("\n".join(map(printable, lines)), file=sys.stderr)
