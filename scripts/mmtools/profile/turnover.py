"""Tells growth from turnover in an attached profile, which sees no free of an older block."""

from . import growth
from .model import Profile
from .names import Stack
from .recording import END, Figures

# A site that has freed less of what it allocated shows no sign of turning over by itself.
LEAST_FREED = 0.02

# The true change is read a moment apart from the samples, so it need cover only so much of them.
LEAST_SHARE = 0.9

# A sample is never a slot, so it is not rounded up as the older block that it replaces was.
MOST_ROUNDING = 1 / 8
LARGEST_SLOT = 60 << 10


def rounding_lost(figures: Figures) -> float:
    """By how much the sampling itself may have lowered the true change."""
    size = figures.allocated / max(figures.calls, 1)
    if not 0 < size <= LARGEST_SLOT:
        return 0
    share_sampled = 1 / (1 + max(figures.variances[END], 0) / (figures.end * size))
    return MOST_ROUNDING * share_sampled * figures.end


def frees_nothing(figures: Figures) -> bool:
    return figures.end > (1 - LEAST_FREED) * figures.allocated


def remarks(profile: Profile) -> dict[Stack, str]:
    """For the sites that have more than the true change leaves room for. Those that free the least
    have the first claim on it."""
    if not profile.recording.is_attached or not profile.recording.has_margins:
        return {}
    sites = {site: figures for site, figures in profile.sites.items() if figures.end > 0}
    kept = {site: figures.end / max(figures.allocated, 1) for site, figures in sites.items()}
    room = max(profile.recording.true_change + sum(map(rounding_lost, sites.values())), 0.0)
    found = {}
    for site in sorted(sites, key=lambda each: (-round(kept[each], 1), sites[each].end)):
        live = growth.estimate_of(sites[site], END)
        least = max(live.value - live.margin, 0) * LEAST_SHARE
        if least <= room or live.is_noise:
            room = max(room - least, 0)
        elif frees_nothing(sites[site]):
            found[site] = "turnover, or offset by frees of older blocks"
        else:
            found[site] = "mostly turnover" if room > live.margin else "turnover, not growth"
    return found
