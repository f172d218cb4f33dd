"""What has changed from one profile to another."""

import sys
from pathlib import Path
from typing import Optional

from ..cli import check_replaceable, printable, require_module, write_whole
from ..profile import model, page, pprof_reader, summary
from ..profile.growth import Period
from ..profile.model import Profile
from ..profile.names import Stack
from ..profile.pprof_reader import Samples
from ..profile.recording import Figures, Moment, Recording
from ..snapshot.page import SIGNATURE

TOOL = "mm-report"
BETWEEN = Period(1, 2)


def as_profile(before: Samples, after: Samples, measure: str, paths: list[Path]) -> Profile:
    """A history of two steps, with the other figures from the second."""

    def value(samples: Samples, name: str, stack: Stack) -> int:
        return samples.values.get(name, {}).get(stack, 0)

    def mean_size(samples: Samples, stack: Stack) -> float:
        calls = max(value(samples, "alloc_objects", stack), 1)
        return max(value(samples, "alloc_space", stack) / calls, 1)

    def coarseness(samples: Samples, stack: Stack) -> float:
        return max(samples.period - mean_size(samples, stack), 0)

    def variance(samples: Samples, name: str, stack: Stack) -> float:
        return value(samples, name, stack) * coarseness(samples, stack)

    stacks = {}
    for stack in before.values[measure].keys() | after.values[measure].keys():
        history = value(before, measure, stack), value(after, measure, stack)
        live, allocated, calls = (
            value(after, name, stack) for name in ("inuse_space", "alloc_space", "alloc_objects")
        )
        peak = max(value(after, "peak_space", stack), live)
        first, second = (variance(each, measure, stack) for each in (before, after))
        stacks[stack] = Figures(peak, live, allocated, calls, history)._replace(
            variances=(
                *(size * coarseness(after, stack) for size in (peak, live, allocated)),
                calls * coarseness(after, stack) / mean_size(after, stack),
            ),
            noise=(0, first + second),
            coarsest=max(before.period, after.period),
        )
    top = Moment(0, round(sum(each.peak for each in stacks.values())))
    recording = Recording(paths[1], 0, [after.program], True, False, 0, 0, top)
    recording.has_margins = before.period > 0 and after.period > 0
    recording.compared = [str(path) for path in paths]
    return model.from_stacks(recording, stacks)


def compare(paths: list[Path], output: Optional[Path]) -> None:
    if output:
        require_module("plotly")
        check_replaceable(output, SIGNATURE)
    before, after = map(pprof_reader.load, paths)
    profiles = []
    for measure, words in ("inuse_space", "live bytes"), ("peak_space", "bytes at the peak"):
        if measure in before.values and measure in after.values:
            profiles.append(as_profile(before, after, measure, paths))
            what = f"From {paths[0]} to {paths[1]}, the {words}"
            for line in summary.of_change(profiles[-1], BETWEEN, what):
                print(printable(line))
    if output:
        write_whole(output, page.render(profiles[:1], [], BETWEEN).encode(errors="replace"))
        print(f"{TOOL}: wrote {output}", file=sys.stderr)
