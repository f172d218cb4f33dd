"""Notices when the work of a process that is being sampled is done by its children."""

import re
from typing import Iterator

from .. import proc
from ..cli import printable

MOST_NAMED = 6

# A parent that only hands out the work runs so much less than its children.
TIMES_AS_BUSY = 10


def activity_under(pid: int) -> dict[int, tuple[int, int]]:
    """Ticks of CPU time, and how often it has been switched out, for work too short to tick."""
    statuses = proc.everyone()

    def switches(each: int) -> int:
        return sum(map(int, re.findall(rb"switches:\s*(\d+)", proc.read_proc(f"{each}/status"))))

    family = proc.with_descendants([pid], statuses)
    return {each: (statuses[each].ticks, switches(each)) for each in family}


def hint(pid: int, before: dict[int, tuple[int, int]], has_samples: bool) -> Iterator[str]:
    work = {
        each: (ticks - before.get(each, (0, 0))[0], switches - before.get(each, (0, 0))[1])
        for each, (ticks, switches) in activity_under(pid).items()
    }
    own_ticks, _ = work.pop(pid, (0, 0))
    busy = sorted((each for each in work if any(work[each])), key=work.__getitem__, reverse=True)
    if busy and (not has_samples or sum(work[e][0] for e in busy) > TIMES_AS_BUSY * own_ticks):
        names = ", ".join(f"{printable(proc.name_of(e))}[{e}]" for e in busy[:MOST_NAMED])
        more = f" and {len(busy) - MOST_NAMED} more" * (len(busy) > MOST_NAMED)
        yield f"its children are not sampled, and these were busy: {names}{more}"
        yield f"try `mm-profile --pid {busy[0]}`; `mm-stat --tree {pid} 5` shows which one grows"
