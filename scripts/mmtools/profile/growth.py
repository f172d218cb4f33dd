"""What each site's live bytes did between two moments."""

from typing import NamedTuple, Optional

from ..cli import ToolError
from .recording import Figures, Recording


class Period(NamedTuple):
    """In the steps of the sites' histories; 0 is the start, before anything was allocated."""

    first: int
    last: int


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


def during(period: Period, figures: Figures) -> float:
    history = (0, *figures.history)
    return history[period.last] - history[period.first] if period.last < len(history) else 0
