"""The few lines that a profile gets on the terminal."""

import re
from typing import Callable, Iterator, Optional

from ..cli import format_change, format_size
from . import growth, model, turnover
from .growth import Estimate, Period
from .model import Profile
from .names import Stack
from .recording import CALLS, END, PEAK

SITES_SHOWN = 5
SMALLEST_SHARE = 0.005
NOISE_LEGEND = "~ means within the noise of the sampling"


def format_count(count: float) -> str:
    return f"{count:,.0f}"


def format_margin(size: float) -> str:
    return re.sub(r"(?<=\d\d)\.\d", "", format_size(size))


def with_margin(
    profile: Profile, estimate: Estimate, as_text: Callable[[float], str] = format_size
) -> tuple[str, str]:
    as_margin = format_count if as_text is format_count else format_margin
    return as_text(estimate.value), f"±{as_margin(estimate.margin)}" * profile.recording.has_margins


def in_words(
    profile: Profile, estimate: Estimate, as_text: Callable[[float], str] = format_size
) -> str:
    return " ".join(filter(None, with_margin(profile, estimate, as_text)))


def total_of(estimates: dict[Stack, Estimate]) -> Estimate:
    return Estimate(*map(sum, zip(Estimate(0, 0), *estimates.values())))


def rows(
    profile: Profile,
    shown: list[tuple[Stack, Estimate, str]],
    as_text: Callable[[float], str],
    remarks: Optional[dict[Stack, str]] = None,
) -> Iterator[str]:
    """Each of `shown` ends with its share, or a mark in the place of that."""
    described = model.describe(site for site, _, _ in shown)
    for site, estimate, share in shown:
        value, margin = with_margin(profile, estimate, as_text)
        name, place, _, difference = described[site]
        remark = f"({remarks[site]})" if remarks and site in remarks else ""
        words = "  ".join(filter(None, (name, place, difference, remark)))
        yield f"  {value:>10} {margin:<{8 * bool(margin)}} {share:>4}  {words}"


def estimates_of(profile: Profile, measure: int) -> dict[Stack, Estimate]:
    return {site: growth.estimate_of(figures, measure) for site, figures in profile.sites.items()}


def top_sites(profile: Profile, measure: int) -> Iterator[str]:
    """Of what is still live, turnover comes after growth."""
    estimates = estimates_of(profile, measure)
    whole = max(total_of(estimates).value, 1)
    remarks = turnover.remarks(profile) if measure == END else {}
    largest = sorted(estimates, key=lambda each: -estimates[each].value)
    if remarks:
        others = [site for site in largest if site in remarks][:SITES_SHOWN // 2]
        slow = {
            site: "too few samples to be sure, but none was freed; sample for longer"
            for site in largest
            if estimates[site].is_noise and turnover.frees_nothing(profile.sites[site])
        }
        grown = [site for site in largest if site not in remarks and not estimates[site].is_noise]
        grown += slow
        remarks = {**remarks, **slow}
        largest = grown[:SITES_SHOWN - len(others)] + others
    smallest = 0 if remarks else whole * SMALLEST_SHARE
    chosen = [site for site in largest[:SITES_SHOWN] if estimates[site].value > smallest]
    shown = [(site, estimates[site], f"{estimates[site].value / whole:.0%}") for site in chosen]
    return rows(profile, shown, format_count if measure == CALLS else format_size, remarks)


def of_change(profile: Profile, period: Period, what: str) -> Iterator[str]:
    """Real gains, real losses, and then the largest changes that may be neither."""
    changes = {site: growth.during(period, figures) for site, figures in profile.sites.items()}
    total = total_of(changes)
    is_noise = total.is_noise and total.margin > 0
    yield f"{what} changed by {in_words(profile, total, format_change)}{' ~' * is_noise}"
    ranked = sorted(changes, key=lambda each: -abs(changes[each].value))
    real = [site for site in ranked if not changes[site].is_noise]
    gained = sum(max(changes[site].value, 0) for site in real)
    smallest = SMALLEST_SHARE * sum(abs(changes[site].value) for site in real)
    seen = [site for site in ranked if abs(changes[site].value) > smallest]
    gains = [s for s in seen if changes[s].value > changes[s].margin][:SITES_SHOWN]
    losses = [s for s in seen if -changes[s].value > changes[s].margin][:SITES_SHOWN // 2]
    noise = [s for s in seen if changes[s].is_noise][:SITES_SHOWN // 2]
    shown = [(site, changes[site], f"{changes[site].value / gained:.0%}") for site in gains]
    shown += [(site, changes[site], "~" * (site in noise)) for site in losses + noise]
    yield from rows(profile, shown, format_change)
    yield from [f"  ({NOISE_LEGEND})"] * (is_noise or bool(noise))


def of_period(profile: Profile, period: Period, tool: str, label: str) -> Iterator[str]:
    start, stop = (growth.seconds_at(profile.recording, step) for step in period)
    what = f"{tool}: from {start:.2f} s to {stop:.2f} s, the live bytes of {label}"
    yield from of_change(profile, period, what)
    clean_up = growth.clean_up_of(profile.recording)
    if clean_up and stop > clean_up[0]:
        before = int(clean_up[0] / profile.recording.step) * profile.recording.step
        yield (
            f"{tool}: that range includes the clean-up at exit, which freed"
            f" {format_size(clean_up[1])}; --to {before:.3f} leaves it out"
        )


def lines(profile: Profile, processes: int, tool: str, period: Optional[Period]) -> Iterator[str]:
    recording = profile.recording
    among = f", the largest of {processes} processes," * (processes > 1)
    label = f"{recording.name}[{recording.pid}]{among}"
    rss = f", with an RSS of {format_size(recording.most_rss)}" * (recording.most_rss > 0)
    at_peak = Estimate(recording.peak.size, total_of(estimates_of(profile, PEAK)).variance)
    peak, end = in_words(profile, at_peak), in_words(profile, total_of(estimates_of(profile, END)))
    if period:
        yield from of_period(profile, period, tool, label)
    if recording.is_attached:
        if recording.has_margins:
            change = format_change(recording.true_change)
            yield f"{tool}: by libmm's own count, the live bytes of {label} changed by {change}"
        yield f"{tool}: of what {label} allocated in {recording.seconds:.1f} s, {end} is still live"
        yield from top_sites(profile, END)
        yield f"{tool}: at most {peak} of it was live at once{rss}"
        yield from top_sites(profile, PEAK)
    else:
        yield f"{tool}: {label} peaked at {peak} live{rss}"
        yield from top_sites(profile, PEAK)
        yield f"{tool}: {end} was live at the end"
        yield from top_sites(profile, END)
    calls = in_words(profile, total_of(estimates_of(profile, CALLS)), format_count)
    yield f"{tool}: of its {calls} allocations, most came from"
    yield from top_sites(profile, CALLS)
    yield from (f"{tool}: {caveat}" for caveat in model.caveats(profile))
