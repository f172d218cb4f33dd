"""What each site's live bytes did between two moments, and how well the samples tell."""

import math
from typing import NamedTuple, Optional

from ..cli import ToolError
from .recording import Figures, Recording

DEVIATIONS = 2  # for about 95%

# A smaller fall at the end is no clean-up worth a word.
LEAST_CLEAN_UP = 0.1

# Sizes within this share of one another are level.
LEVEL = 0.01


class Period(NamedTuple):
    """In the steps of the sites' histories; 0 is the start, before anything was allocated."""

    first: int
    last: int


class Estimate(NamedTuple):
    value: float
    variance: float

    @property
    def margin(self) -> float:
        return DEVIATIONS * math.sqrt(max(self.variance, 0))

    @property
    def is_noise(self) -> bool:
        return abs(self.value) <= self.margin


def estimate_of(figures: Figures, measure: int) -> Estimate:
    values = figures.peak, figures.end, figures.allocated, figures.calls
    return Estimate(values[measure], figures.variances[measure])


def steps_in(recording: Recording) -> int:
    return max((len(figures.history) for _, figures in recording.sites), default=1) or 1


def seconds_at(recording: Recording, step: int) -> float:
    return min(step * recording.step, recording.seconds)


def period_in(recording: Recording, start: Optional[float], end: Optional[float]) -> Period:
    """The nearest that the recording can tell, and at least one step."""
    if not recording.step:
        raise ToolError(f"{recording.path} has no history of its sites; make a new recording")
    steps = steps_in(recording)
    first = min(round((start or 0) / recording.step), steps)
    is_to_end = end is None or end >= recording.seconds
    last = steps if end is None or is_to_end else round(end / recording.step)
    return Period(first, min(max(last, first + 1), steps))


def during(period: Period, figures: Figures) -> Estimate:
    """The error comes from the samples that are live at just one end. They are among those that
    came or went meanwhile, and among those that are live at either end. page.js does the same."""
    history, noise = (0, *figures.history), (0, *figures.noise)
    if period.last >= len(history):
        return Estimate(0, 0)
    before, after = history[period.first], history[period.last]
    moved = noise[period.last] - noise[period.first] if figures.noise else 0
    return Estimate(after - before, min(moved, figures.coarsest * (before + after)))


def clean_up_of(recording: Recording) -> Optional[tuple[float, int]]:
    """When the live bytes began their last fall, to a process's exit, and how far they fell."""
    moments = recording.live
    if not recording.has_exited or not moments:
        return None
    coarsest = max((figures.coarsest for _, figures in recording.sites), default=0)

    def is_about(size: int, top: int) -> bool:
        return size >= top - max(top * LEVEL, Estimate(0, 2 * coarsest * top).margin)

    top = moments[-1].size
    for moment in reversed(moments):
        if not is_about(moment.size, top):
            break
        top = max(top, moment.size)
    fall = top - moments[-1].size
    if fall < LEAST_CLEAN_UP * top or is_about(moments[-1].size + fall // 2, top):
        return None
    return next(m.seconds for m in reversed(moments) if is_about(m.size, top)), fall
