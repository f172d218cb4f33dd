"""mm-stat: looks at its target once or again and again, or gives it an order."""

import argparse
import itertools
import shlex
import signal
import time
from typing import Iterator, Optional

from .. import launch, proc
from ..cli import ToolError, check_replaceable, plural, printable, write_whole
from ..remote import Ended, Process, Refused
from . import arguments, figures, formats, orders, targets, verdict
from .arguments import TOOL
from .verdict import View

SECONDS_TO_WAKE = 2


def family_of(given: argparse.Namespace) -> targets.Family:
    if given.unit is not None:
        return targets.of_unit(given.unit)
    return targets.Tree(given.pid) if given.tree else targets.Cgroup(given.cgroup)


def words_for(given: argparse.Namespace) -> list[str]:
    if given.pid:
        return ["--tree"] * given.tree + [str(given.pid)]
    return ["--cgroup", given.cgroup] if given.unit is None else ["--unit", given.unit]


def looks(given: argparse.Namespace) -> Iterator[View]:
    words = printable(shlex.join(words_for(given)))
    target = family_of(given) if given.is_family else Process(given.pid)
    due = time.monotonic()
    for number in itertools.islice(itertools.count(), given.count if given.interval else 1):
        time.sleep(max(due - time.monotonic(), 0))
        if isinstance(target, Process):
            readings = [figures.read(target)]
        else:
            readings = targets.read_all(target, is_first=number == 0)
        yield View(readings, round(time.time(), 3), words, given.is_family)
        due = max(due + (given.interval or 0), time.monotonic())


class Output:
    def __init__(self, given: argparse.Namespace) -> None:
        self.given = given
        self.first: Optional[View] = None
        self.last: Optional[View] = None
        self.target = formats.labels(target=" ".join(words_for(given)).removeprefix("--"))
        if not given.is_family:
            self.target = formats.labels(pid=given.pid)
        if given.output:
            signature = formats.JSON_SIGNATURE if given.json else formats.PROMETHEUS_SIGNATURE
            check_replaceable(given.output, signature)

    def put(self, text: str) -> None:
        if self.given.output:
            write_whole(self.given.output, f"{text}\n".encode())
        else:
            print(text, flush=True)

    def show(self, view: View) -> None:
        first = self.first
        self.first, self.last = first or view, view
        if self.given.json:
            self.put(formats.as_json(view, first))
        elif self.given.prometheus:
            self.put(formats.for_prometheus(self.target, view))
        elif view.is_family:
            self.put("\n" * bool(first) + "\n".join(formats.table(view, first)))
        else:
            self.put(f"{formats.HEADING}\n" * (not first) + formats.row(view, first))

    def withdraw(self) -> None:
        """A collector would go on showing the last figures as today's."""
        if self.given.prometheus and self.given.output:
            self.put(formats.for_prometheus(self.target, None))

    def conclude(self) -> None:
        first, last = self.first, self.last
        if not first or not last or self.given.json or self.given.prometheus:
            return
        print("", *verdict.account(last), *hint_at_children(last), sep="\n")
        print(verdict.of_moment(last) if last is first else verdict.of_period(first, last))


def hint_at_children(view: View) -> Iterator[str]:
    pids = [] if view.is_family else proc.with_descendants([view.readings[0].pid], proc.everyone())
    if len(pids) > 1:
        others = plural(len(pids) - 1, "descendant")
        yield f"This leaves out its {others}; `mm-stat --tree {pids[0]}` shows them too."


def watch(given: argparse.Namespace) -> None:
    output = Output(given)
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    try:
        for view in looks(given):
            output.show(view)
    except (KeyboardInterrupt, ToolError) as error:
        output.withdraw()
        if isinstance(error, ToolError) and not (isinstance(error, Ended) and output.first):
            raise
        if isinstance(error, Ended):
            launch.say(TOOL, str(error))
    output.conclude()


def give_orders(given: argparse.Namespace) -> None:
    given_to = []
    errors: list[ToolError] = []
    for pid in family_of(given).members() if given.is_family else [given.pid]:
        try:
            given_to.append(orders.give(pid, given.trim, given.retain, given.is_family))
        except (Ended, Refused) as error:
            errors.append(error)
    missed = [each for each in errors if isinstance(each, Refused) and each.may_be_on_libmm]
    if not given_to:
        raise next(iter(missed + errors), ToolError("it has no process"))
    seconds = SECONDS_TO_WAKE if given.wait is None else given.wait
    orders.wait_for(given_to, seconds, given.is_family)
    print(*orders.outcome(given_to, given.retain, "PSS" if given.is_family else "RSS"), sep="\n")
    if missed:
        raise ToolError(f"{plural(len(missed), 'process')} could not be asked: {missed[0]}")


def main() -> None:
    given = arguments.parse()
    (give_orders if given.is_order else watch)(given)
