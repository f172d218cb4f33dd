"""The few lines that a profile gets on the terminal."""

from typing import Callable, Iterator, Optional

from ..cli import format_change, format_size
from . import growth, model
from .growth import Period
from .model import Profile
from .recording import Figures

SITES_SHOWN = 5
SMALLEST_SHARE = 0.005


def top_sites(
    profile: Profile, size_of: Callable[[Figures], float], as_text: Callable[[float], str]
) -> Iterator[str]:
    sizes = {site: size_of(figures) for site, figures in profile.sites.items()}
    whole = max(sum(size for size in sizes.values() if size > 0), 1)
    for site in sorted(sizes, key=lambda each: -sizes[each])[:SITES_SHOWN]:
        name, place, _ = model.describe(site)
        if sizes[site] / whole >= SMALLEST_SHARE:
            yield f"  {as_text(sizes[site]):>10} {sizes[site] / whole:4.0%}  {name}  {place}"


def of_change(profile: Profile, change_of: Callable[[Figures], float], what: str) -> Iterator[str]:
    changes = {site: change_of(figures) for site, figures in profile.sites.items()}
    yield f"{what} changed by {format_change(sum(changes.values()))}"
    yield from top_sites(profile, change_of, format_change)
    whole = sum(abs(change) for change in changes.values())
    for site in sorted(changes, key=lambda each: changes[each])[:SITES_SHOWN // 2]:
        name, place, _ = model.describe(site)
        if -changes[site] > whole * SMALLEST_SHARE:
            yield f"  {format_change(changes[site]):>10}       {name}  {place}"


def lines(profile: Profile, processes: int, tool: str, period: Optional[Period]) -> Iterator[str]:
    recording = profile.recording
    among = f", the largest of {processes} processes," * (processes > 1)
    label = f"{recording.name}[{recording.pid}]{among}"
    rss = f", with an RSS of {format_size(recording.most_rss)}" * (recording.most_rss > 0)
    peak = format_size(recording.peak.size)
    end = format_size(sum(figures.end for figures in profile.sites.values()))
    at_peak = list(top_sites(profile, lambda figures: figures.peak, format_size))
    at_end = list(top_sites(profile, lambda figures: figures.end, format_size))
    if period:
        chosen = period
        start, stop = (growth.seconds_at(recording, step) for step in period)
        what = f"{tool}: from {start:.2f} s to {stop:.2f} s, the live bytes of {label}"
        yield from of_change(profile, lambda figures: growth.during(chosen, figures), what)
    if recording.is_attached:
        yield f"{tool}: of what {label} allocated in {recording.seconds:.1f} s, {end} is still live"
        yield from [*at_end, f"{tool}: at most {peak} of it was live at once{rss}", *at_peak]
    else:
        yield f"{tool}: {label} peaked at {peak} live{rss}"
        yield from [*at_peak, f"{tool}: {end} was live at the end", *at_end]
    yield from (f"{tool}: {caveat}" for caveat in model.caveats(profile))
