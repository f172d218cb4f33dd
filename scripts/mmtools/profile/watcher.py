"""The library sees the RSS only at its samples, but pages are touched at other times too."""

import bisect
import os
import resource
import time
from collections import defaultdict
from pathlib import Path

from . import recording
from .recording import Moment, Recording

MOST_MOMENTS = 512


def note(moments: list[Moment], size: int) -> None:
    now = time.monotonic()
    step = (now - moments[0].seconds) / MOST_MOMENTS if moments else 0
    if len(moments) < 2 or now - moments[-2].seconds > step:
        moments.append(Moment(now, size))
    else:
        moments[-1] = Moment(now, max(size, moments[-1].size))
    if len(moments) > 2 * MOST_MOMENTS:
        pairs = zip(moments[1::2], moments[2::2])
        moments[1:] = [max(pair, key=lambda moment: moment.size) for pair in pairs]


def merged(own: list[Moment], watched: list[Moment]) -> list[Moment]:
    """The library repeats a reading for a while, and dates it at the end of a step. Among the
    watched ones it would look like a drop, so there it counts only for a peak that they missed."""
    if not watched:
        return own
    fresh = [now for before, now in zip([Moment(0, 0), *own], own) if now.size != before.size]

    def tells_more(moment: Moment) -> bool:
        after = bisect.bisect(watched, moment)
        return after == 0 or all(moment.size > each.size for each in watched[after - 1:after + 1])

    return sorted([*watched, *filter(tells_more, fresh)])


class Watcher:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.ended: set[str] = set()
        self.moments: dict[str, list[Moment]] = defaultdict(list)

    def poll(self) -> None:
        try:
            names = set(filter(recording.FILE_NAME.fullmatch, os.listdir(self.folder)))
        except OSError:
            return
        for name in names - self.ended:
            pid, _, number = name.partition(".")
            try:
                pages = int(Path(f"/proc/{pid}/statm").read_bytes().split()[1])
            except (OSError, IndexError):
                pages = 0
            if pages == 0 or f"{pid}.{int(number) + 1}" in names:
                self.ended.add(name)
            else:
                note(self.moments[name], pages * resource.getpagesize())

    def still_running(self) -> list[int]:
        self.poll()
        return sorted(int(name.partition(".")[0]) for name in self.moments.keys() - self.ended)

    def complete(self, its: Recording) -> None:
        watched = [Moment(at - its.start, size) for at, size in self.moments[its.path.name]]
        its.rss = merged(its.rss, watched)
        if its.live and watched:
            its.live.append(Moment(max(watched[-1], its.live[-1]).seconds, its.live[-1].size))
