"""What a run's recordings become: a few lines on the terminal, a page, and a file for pprof."""

import sys
from pathlib import Path
from typing import Iterator

from ..cli import check_replaceable, format_size, printable, require_module, write_whole
from ..snapshot.page import SIGNATURE
from . import model, page, pprof
from .recording import Recording

MOST_IN_DETAIL = 12
SITES_SHOWN = 5


def pprof_beside(output: Path) -> Path:
    return output.with_name(f"{output.name.removesuffix('.html')}.pb")


def check_outputs(output: Path) -> None:
    require_module("plotly")
    check_replaceable(output, SIGNATURE)
    if output.is_file() or not output.exists():
        check_replaceable(pprof_beside(output), pprof.SIGNATURE)


def summary(largest: model.Profile, processes: int, tool: str) -> Iterator[str]:
    recording = largest.recording
    among = f", the largest of {processes} processes," * (processes > 1)
    rss = f", with an RSS of {format_size(recording.most_rss)}" * (recording.most_rss > 0)
    yield (
        f"{tool}: {recording.name}[{recording.pid}]{among} peaked at"
        f" {format_size(recording.peak.size)} live{rss}"
    )
    sites = sorted(largest.sites.items(), key=lambda pair: -pair[1].peak)
    for site, figures in sites[:SITES_SHOWN]:
        share = figures.peak / max(recording.peak.size, 1)
        name, place, _ = model.describe(site)
        if share >= 0.005:
            yield f"  {format_size(figures.peak):>10} {share:4.0%}  {name}  {place}"
    yield from (f"{tool}: {caveat}" for caveat in model.caveats(largest))


def write(recordings: list[Recording], output: Path, tool: str) -> None:
    """Children that went straight on to exec have nothing to show."""
    recordings = [each for each in recordings if each.sites] or recordings[:1]
    profiles = model.name_all(recordings[:MOST_IN_DETAIL])
    content = page.render(profiles, recordings[MOST_IN_DETAIL:])
    check_outputs(output)
    write_whole(output, content.encode(errors="replace"))
    lines = [*summary(profiles[0], len(recordings), tool), f"{tool}: wrote {output}"]
    if output.is_file():
        write_whole(pprof_beside(output), pprof.encode(profiles[0]))
        lines[-1] += f", and {pprof_beside(output)} for pprof"
    print("\n".join(map(printable, lines)), file=sys.stderr)
