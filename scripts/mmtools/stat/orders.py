"""Has running processes trim, or change their retention bound, and says what came of it."""

import re
import time
from dataclasses import dataclass
from typing import Iterator, Optional

from .. import probe, proc, remote
from ..cli import format_size, plural
from ..remote import Ended, Process, Refused
from . import figures

AUTOMATIC = 2**64 - 1
LEAST_BOUND = 4 << 20
POLL_SECONDS = 0.02
SECONDS_AT_WORK = 60
MOST_SLEEPERS_NAMED = 3

ASLEEP = "is asleep, and will act when it next allocates"
AT_WORK = "is still at it"
DONE = ""


@dataclass
class Order:
    pid: int
    label: str
    beacon: int
    bound: Optional[int]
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
        order = Order(pid, process.label, process.beacon, bound, memory_of(process, by_pss))
        status = proc.read_proc(f"{process.folder}/status")
        has_filter = re.search(rb"^Seccomp:\s*[12]", status, re.MULTILINE)
        given = remote.ORDER_GIVEN_IN_SANDBOX if has_filter else remote.ORDER_GIVEN
        if bound is not None:
            process.set_field(remote.BOUND, bound)
            process.set_field(remote.CHANGES_BOUND, given, size=4)
        if trims:
            process.set_field(remote.TRIMS, given, size=4)
        probe.nudge(process)
        return order


def look_at(order: Order, by_pss: bool) -> None:
    try:
        with Process(order.pid) as process:
            has_forgotten = order.bound is not None and process.field(remote.BOUND) == 0
            if process.beacon != order.beacon or has_forgotten:
                raise process.ended()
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
    asleep = sum(order.state == ASLEEP for order in orders)
    for order in orders:
        if order.state == ASLEEP and asleep > MOST_SLEEPERS_NAMED:
            continue
        fall = format_size(max(order.before - order.after, 0))
        sizes = f"its {measure} went from {format_size(order.before)} to {format_size(order.after)}"
        done = f"has {what} now, and " * (bound is not None) + f"gave back {fall}: {sizes}"
        yield f"{order.label} {order.state or done}"
    if len(orders) > 1:
        done_by = [order for order in orders if order.state == DONE]
        fall = format_size(max(sum(order.before - order.after for order in done_by), 0))
        rest = f"; {asleep} asleep will act on waking" * (asleep > 0)
        yield f"In all, {fall} came back from {plural(len(done_by), 'process')}{rest}."
