"""Has running processes trim, or change their retention bound, and says what came of it."""

import time
from dataclasses import dataclass
from typing import Iterator, Optional

from .. import probe, remote
from ..cli import format_size, plural
from ..remote import Ended, Process, Refused
from . import figures

AUTOMATIC = 2**64 - 1
LEAST_BOUND = 4 << 20
POLL_SECONDS = 0.02
SECONDS_AT_WORK = 60

ASLEEP = "is asleep, and will act when it next calls malloc or free"
AT_WORK = "is still at it"
DONE = ""


@dataclass
class Order:
    pid: int
    label: str
    before: int
    after: int = 0
    state: str = ASLEEP


def memory_of(process: Process, by_pss: bool) -> int:
    reading = figures.of_kernel(process.pid, process.folder, {})
    if not reading:
        raise process.ended()
    return (reading.pss if by_pss else None) or reading.rss


def give(pid: int, trims: bool, bound: Optional[int], by_pss: bool) -> Order:
    with Process(pid, writes=True) as process:
        probe.counts(process)
        if process.field(remote.REFUSAL) == remote.REFUSAL_SET_ID:
            text = f"{process.label} is set-uid or set-gid, and such a program takes no request"
            raise Refused(text, "set-uid")
        order = Order(pid, process.label, memory_of(process, by_pss))
        if bound is not None:
            process.set_field(remote.BOUND, bound)
            process.set_field(remote.CHANGES_BOUND, 1, size=4)
        if trims:
            process.set_field(remote.TRIMS, 1, size=4)
        probe.nudge(process)
        return order


def look_at(order: Order, by_pss: bool) -> None:
    try:
        with Process(order.pid) as process:
            if not process.field(remote.ORDERS):
                order.state = AT_WORK if process.field(remote.IS_OBEYING) else DONE
                order.after = memory_of(process, by_pss)
    except (Ended, Refused):
        order.state = "has ended, or has become another program"


def wait_for(orders: list[Order], seconds: float, by_pss: bool) -> None:
    start = time.monotonic()
    patience = {ASLEEP: seconds, AT_WORK: seconds + SECONDS_AT_WORK}
    waiting = orders
    while waiting:
        time.sleep(POLL_SECONDS)
        is_within = {state: time.monotonic() - start < limit for state, limit in patience.items()}
        for order in waiting:
            look_at(order, by_pss)
        waiting = [order for order in waiting if is_within.get(order.state)]


def outcome(orders: list[Order], bound: Optional[int], measure: str) -> Iterator[str]:
    what = "the automatic bound" if bound == AUTOMATIC else f"a bound of {format_size(bound or 0)}"
    for order in orders:
        fall = format_size(max(order.before - order.after, 0))
        sizes = f"its {measure} went from {format_size(order.before)} to {format_size(order.after)}"
        done = f"has {what} now, and " * (bound is not None) + f"gave back {fall}: {sizes}"
        yield f"{order.label} {order.state or done}"
    if len(orders) > 1:
        done_by = [order for order in orders if order.state == DONE]
        fall = format_size(sum(max(order.before - order.after, 0) for order in done_by))
        asleep = sum(order.state == ASLEEP for order in orders)
        rest = f"; {asleep} asleep will act on waking" * (asleep > 0)
        yield f"In all, {fall} came back from {plural(len(done_by), 'process')}{rest}."
