"""One run of a job on one allocator: its processes, its clock, and what it used."""

import contextlib
import hashlib
import os
import re
import shutil
import signal
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Optional

from ..cli import ToolError
from ..proc import read_proc
from . import metrics, pss
from .allocators import Allocator, preload_list
from .family import Family, Supervisor
from .job import Command, Job
from .results import Sample
from .steering import Steering

# A child inherits its parent's peak RSS, so the command is started by GNU time, which is tiny. The
# shell in between sets the allocator for the command alone, and notes its process id.
LAUNCHER = 'echo $$ >"$1"; while shift; [ "$1" != -- ]; do export "$1"; done; shift; exec "$@"'
CANNOT_RUN = (126, 127)  # a shell's statuses for a command that it could not start

READY_SECONDS = 60  # without --timeout
SHUTDOWN_SECONDS = 5
# A system call that a stop cannot interrupt still is its caller's time, but one thread that
# cannot be stopped must not hold up the turns.
SETTLE_SECONDS = 1
FEWEST_READINGS = 3  # the first may be of the launcher
# For PSS the kernel walks the page tables, which must leave the CPUs to the server and its load.
READING_SHARE = 0.1

OWN_RESOURCES = "with --turns, each copy needs its own port and files: use {n}"


@dataclass(frozen=True)
class Contender:
    row: str
    job: Job
    allocator: Allocator
    number: int  # what {n} stands for
    preloads: bool = True

    @property
    def place(self) -> str:
        return f"{'on' if self.row == self.allocator.name else 'in'} {self.row}"


@dataclass(frozen=True)
class Outcome:
    sample: Sample
    output_digest: str
    status: int
    left_running: list[str]  # the names of the processes that the timed command did not wait for


class Run:
    """Files in `folder` are named after a command's role: subject, load, ready or prepare."""

    def __init__(
        self, supervisor: Supervisor, contender: Contender, folder: Path, traced: bool
    ) -> None:
        self.supervisor, self.contender, self.folder = supervisor, contender, folder
        self.job, self.traced = contender.job, traced
        self.role = "load" if self.job.server else "subject"  # of the timed command
        self.server: Optional[Family] = None
        self.timed: Optional[Family] = None
        self.steering = Steering()
        self.wall = 0.0
        self.since = 0.0  # when the clock was last read
        self.readings: list[tuple[float, int]] = []  # of RSS or PSS, by the run's own time
        self.next_reading = 0.0
        self.peak = pss.Pss(0, 0)
        self.idle: Optional[pss.Pss] = None
        self.left_running: list[str] = []

    def fail(self, problem: str, role: Optional[str] = None) -> ToolError:
        errors = (self.folder / f"{role}.errors").read_bytes() if role else b""
        if role and not errors and (self.job.server or role == "prepare"):
            errors = (self.folder / f"{role}.output").read_bytes()
        lines = errors[-2000:].decode(errors="replace").splitlines()[-5:]
        return ToolError("\n  ".join([f"{self.contender.place}, {problem}", *lines]))

    def allocator_settings(self, own: dict[str, str]) -> dict[str, str]:
        allocator = self.contender.allocator
        settings = own | allocator.settings
        if self.contender.preloads:
            others = settings.get("LD_PRELOAD", os.environ.get("LD_PRELOAD", ""))
            settings["LD_PRELOAD"] = preload_list(allocator.library, self.folder, others)
        if self.traced:
            settings |= {"LD_DEBUG": "bindings", "LD_DEBUG_OUTPUT": f"{self.folder}/trace"}
        return settings

    def launch(self, role: str, command: Command) -> Family:
        gnu_time = shutil.which("time")
        if not gnu_time:
            raise ToolError("this needs GNU time; on Debian, install the package time")
        if role == "subject":
            command = replace(command, settings=self.allocator_settings(command.settings))
        if self.job.has_numbers:
            command = command.numbered(self.contender.number)
        stem = self.folder / role
        words = [] if self.job.cpu is None else ["taskset", "-c", str(self.job.cpu)]
        words += [gnu_time, "-f", "%M", "-o", f"{stem}.time", "/bin/sh", "-c", LAUNCHER, "sh"]
        words += [f"{stem}.pid", *(f"{key}={value}" for key, value in command.settings.items())]
        words += ["--", *command.words]
        source = self.job.input if role == self.role and self.job.input else Path(os.devnull)
        with open(source, "rb") as given, open(f"{stem}.output", "wb") as output:
            with open(f"{stem}.errors", "wb") as errors:
                streams: list[IO[bytes]] = [given, output, errors]
                return self.supervisor.start(words, streams, adopts=role == "subject")

    def ending_signal(self, role: str) -> Optional[int]:
        found = re.search(r"terminated by signal (\d+)", (self.folder / f"{role}.time").read_text())
        return int(found[1]) if found else None

    def how_it_ended(self, role: str, family: Family) -> str:
        number = self.ending_signal(role) or max(-(family.status or 0), 0)
        if number:
            return f"was ended by signal {number} ({signal.strsignal(number)})"
        return f"exited with status {family.status}"

    def check_server(self, when: str, may_end: bool = False) -> None:
        """A daemon lives on after its command has ended, and a load may shut its server down."""
        if self.server and (not (self.server.is_alive() or may_end) or self.server.status):
            problem = f"the server {self.how_it_ended('subject', self.server)} {when}"
            if self.job.in_turns and not self.job.subject.has_number:
                problem += f"; {OWN_RESOURCES}"
            raise self.fail(problem, "subject")

    def prepare(self, command: Command) -> None:
        family = self.launch("prepare", command)
        started = time.monotonic()
        while not family.wait(0.05):
            family.refresh()
            if self.job.timeout and time.monotonic() - started > self.job.timeout:
                raise self.fail(f"--prepare took more than {self.job.timeout:g} s", "prepare")
        # What it left in the background may be what the run needs, so that lives to the end.
        family.is_alive()
        if family.status:
            raise self.fail(f"--prepare {self.how_it_ended('prepare', family)}", "prepare")
        if not family.members:
            family.end()

    def has_launched_server(self) -> bool:
        """--ready may succeed sooner, if it asks the server nothing."""
        path = self.folder / "subject.pid"
        pid = path.read_text().strip() if path.exists() else ""
        return bool(pid) and LAUNCHER.encode() not in read_proc(f"{pid}/cmdline")

    def await_server(self, ready: Command) -> None:
        seconds = self.job.timeout or READY_SECONDS
        deadline = time.monotonic() + seconds
        while True:
            probe = self.launch("ready", ready)
            while not probe.wait(0.02) and time.monotonic() < deadline:
                self.check_server("before it was ready")
                self.watch_memory()
            probe.end()
            self.check_server("before it was ready")
            self.watch_memory()
            if probe.status == 0 and self.has_launched_server():
                return
            if probe.status in CANNOT_RUN:
                raise self.fail("the command of --ready cannot be run", "ready")
            if time.monotonic() >= deadline:
                raise self.fail(f"the server was not ready after {seconds:g} s", "ready")
            time.sleep(0.01)

    def set_up(self) -> None:
        """Everything that is not timed."""
        if self.job.prepare:
            self.prepare(self.job.prepare)
        if self.job.server and self.job.ready:
            self.server = self.launch("subject", self.job.server)
            self.await_server(self.job.ready)

    def families(self) -> list[Family]:
        return [family for family in (self.timed, self.server) if family]

    def is_working(self) -> bool:
        return any(family.is_working() for family in self.families())

    def stop(self) -> float:
        """Returns the moment from which nothing ran."""
        for family in self.families():
            family.send(signal.SIGSTOP)
        moment = first = time.perf_counter()
        while self.is_working() and moment < first + SETTLE_SECONDS:
            time.sleep(0.00002)
            moment = time.perf_counter()
        for family in self.families():  # for those that have left the group meanwhile
            family.refresh()
            family.send(signal.SIGSTOP)
        return moment

    def resume(self, cpu: int) -> None:
        with self.steering.towards(cpu, self.families()):
            self.since = time.perf_counter()  # first, since what wakes up may displace us
            for family in self.families():
                family.send(signal.SIGCONT)

    def advance(self, seconds: float, stops: bool) -> bool:
        """Lets it run for that long, and then stops it or not. Returns whether it has ended."""
        if not self.timed:
            self.timed = self.launch(self.role, self.job.command)
            self.since = self.timed.started
        has_ended = self.timed.wait(seconds)
        now = self.stop() if stops and not has_ended else time.perf_counter()
        self.wall += now - self.since
        self.since = now
        if has_ended:
            self.end_timed_command()
            return True
        if self.job.timeout and self.wall > self.job.timeout:
            raise self.fail(f"{self.job.command.label} took more than {self.job.timeout:g} s")
        if not stops:
            self.timed.refresh()
        self.check_server("under the load", may_end=True)
        size = self.watch_memory() if self.server else max([0, *self.timed.resident_sizes()])
        if size:
            self.readings.append((self.wall, size))
        return False

    def read_pss(self) -> pss.Pss:
        """The peaks with and without lazy pages may come at different moments, and both count."""
        assert self.server
        self.server.refresh()
        now = pss.of_processes(self.server.followers())
        held = max(self.peak.held, now.held)
        self.peak = pss.Pss(held, max(sum(self.peak), sum(now)) - held)
        return now

    def watch_memory(self) -> int:
        """The server's PSS, or 0 if it is too soon to read it again."""
        if time.monotonic() < self.next_reading:
            return 0
        started, cpu = time.monotonic(), time.thread_time()
        held = self.read_pss().held
        self.next_reading = started + (time.thread_time() - cpu) / READING_SHARE
        return held

    def read_idle(self) -> None:
        now = self.read_pss()
        self.idle = now if now.held else None

    def mean_memory(self, peak: int) -> float:
        """A run that was too short for a few readings counts with its peak."""
        if len(self.readings) < FEWEST_READINGS:
            return peak
        points = [(0, self.readings[0][1]), *self.readings, (self.wall, self.readings[-1][1])]
        area = sum((t2 - t1) * (a + b) / 2 for (t1, a), (t2, b) in zip(points, points[1:]))
        return min(area / self.wall, peak)

    def printed_figures(self) -> dict[str, float]:
        paths = [self.folder / f"{self.role}.{stream}" for stream in ("output", "errors")]
        texts = [path.read_text(errors="replace") for path in paths] if self.job.printed else []
        try:
            return {each.name: metrics.value_in(each, texts) for each in self.job.printed}
        except ValueError as error:
            raise self.fail(str(error), self.role) from None

    def largest_rss(self, family: Family) -> int:
        kib = 0
        with contextlib.suppress(IndexError, ValueError):  # GNU time was killed too
            kib = int((self.folder / "subject.time").read_text().split()[-1])
        return max(kib * 1024, family.largest_orphan)

    def end_timed_command(self) -> None:
        assert self.timed
        if self.server:
            self.read_pss()
        if self.job.keeps_clients:
            self.timed.reap()
            return
        left = self.timed.followers() if self.timed.is_alive() else []
        names = (read_proc(f"{pid}/comm") for pid in left)
        self.left_running = sorted(
            {name.decode(errors="replace").strip() for name in names if name}
        )
        self.timed.end()

    def finish(self) -> Outcome:
        assert self.timed
        status = self.timed.status or 0
        self.check_server("under the load", may_end=True)
        is_ignored = self.job.ignores_failure and status > 0 and status not in CANNOT_RUN
        if status and (not is_ignored or self.ending_signal(self.role)):
            ending = self.how_it_ended(self.role, self.timed)
            raise self.fail(f"{self.job.command.label} {ending}", self.role)
        subject = self.server or self.timed
        if self.job.keeps_clients:
            self.timed.end()
        subject.end(SHUTDOWN_SECONDS)
        rss = self.largest_rss(subject)
        sample = Sample(self.wall, subject.cpu, rss, subject.faults, printed=self.printed_figures())
        if self.server:
            held, lazy = self.peak
            sample = replace(sample, peak_pss=held, peak_lazy=lazy, mean_pss=self.mean_memory(held))
        else:
            sample = replace(sample, mean_rss=self.mean_memory(rss))
        if self.idle:
            sample = replace(sample, idle_pss=self.idle.held, idle_lazy=self.idle.lazy)
        digest = hashlib.sha256()
        with open(self.folder / f"{self.role}.output", "rb") as output:
            if self.job.reports:
                reported: dict[str, Any] = {self.job.reports: float(output.read())}
                sample = replace(sample, **reported)
            while part := output.read(1 << 20):
                digest.update(part)
        return Outcome(sample, digest.hexdigest(), status, self.left_running)
