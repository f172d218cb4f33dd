"""A command and every process that it starts, to be stopped, continued and ended as one.

Most stay in the command's process group. Those that leave it, as daemons and `timeout` do, are
found in /proc; this process adopts orphans, so that none gets away.
"""

import contextlib
import os
import resource
import select
import signal
import subprocess
import tempfile
import time
from typing import IO, Optional

from ..proc import Status, numbers_in, read_proc, status_of
from ..programs import adopt_orphans

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)

# Outlives a SIGKILL of this process. Then it ends the groups on the last line that it was sent, and
# removes their files.
UNDERTAKER = 'while read -r line; do groups=$line; done; kill -s KILL -- $groups; rm -rf -- "$0"'


class Supervisor:
    """Starts families, and sees to it that none outlives the `with` block, however that ends."""

    def __enter__(self) -> "Supervisor":
        self.families: list[Family] = []
        self.announced = b""
        self.scratch = tempfile.mkdtemp(prefix="mm-bench-")
        self.undertaker = subprocess.Popen(
            ["/bin/sh", "-c", UNDERTAKER, self.scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            bufsize=0,
        )
        adopt_orphans()
        self.handlers = {
            number: signal.signal(number, self.interrupt)
            for number in ENDING_SIGNALS
            if signal.getsignal(number) != signal.SIG_IGN
        }
        self.rest = Family(self, adopts=True)
        return self

    def interrupt(self, number: int, _frame: object) -> None:
        for each in self.handlers:  # a second Ctrl-C must not cut the clean-up short
            signal.signal(each, signal.SIG_IGN)
        raise SystemExit(128 + number)

    def __exit__(self, *_exception: object) -> None:
        for family in [*self.families, self.rest]:
            family.end()
        self.undertaker.communicate()
        for number, handler in self.handlers.items():
            signal.signal(number, handler)

    def start(
        self, command: list[str], streams: list[IO[bytes]], adopts: bool = False
    ) -> "Family":
        """Of families that run at the same time, only one may adopt: see Family.belongs."""
        family = Family(self, adopts)
        family.started = time.perf_counter()  # first, since the command may displace us
        family.leader = subprocess.Popen(
            command, stdin=streams[0], stdout=streams[1], stderr=streams[2], start_new_session=True
        )
        family.members[family.leader.pid] = family.leader.pid
        self.families.append(family)
        self.announce()
        return family

    def announce(self) -> None:
        groups = {group for each in [*self.families, self.rest] for group in each.members.values()}
        line = " ".join(f"-{group}" for group in sorted(groups)).encode() + b"\n"
        if line != self.announced and self.undertaker.stdin:
            self.announced = line
            with contextlib.suppress(BrokenPipeError):
                self.undertaker.stdin.write(line)


class Family:
    def __init__(self, supervisor: Supervisor, adopts: bool) -> None:
        self.supervisor = supervisor
        self.leader: Optional[subprocess.Popen[bytes]] = None
        self.started = 0.0
        self.adopts = adopts
        self.members: dict[int, int] = {}  # the process group of each process
        self.strangers = numbers_in("/proc")
        self.status: Optional[int] = None  # the leader's, once it has ended
        # What the members that have ended used, with the children that they waited for.
        self.cpu = 0.0
        self.faults = 0
        self.largest_orphan = 0

    def belongs(self, pid: int, status: Status) -> bool:
        if status.parent in self.members or (self.leader and status.session == self.leader.pid):
            return True
        # Nothing tells where a daemon came from, except whose turn it was.
        others = [each for each in self.supervisor.families if each is not self]
        sessions = [each.leader.pid for each in others if each.leader]
        is_claimed = status.session in sessions or any(pid in each.members for each in others)
        return self.adopts and status.parent == os.getpid() and not is_claimed

    def refresh(self) -> None:
        present = numbers_in("/proc")
        self.strangers &= present
        found = {pid: status_of(str(pid)) for pid in present - self.strangers}
        statuses = {pid: status for pid, status in found.items() if status}
        self.members = {pid: statuses[pid].group for pid in self.members if pid in statuses}
        while joining := {
            pid: status.group
            for pid, status in statuses.items()
            if pid not in self.members and self.belongs(pid, status)
        }:
            self.members |= joining
        # One whose parent is ending may be ours to adopt a moment later.
        self.strangers |= {
            pid
            for pid, status in statuses.items()
            if pid not in self.members and status.parent in self.strangers - {os.getpid()}
        }
        self.supervisor.announce()

    def send(self, number: int) -> None:
        for group in set(self.members.values()):
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(group, number)

    def threads(self) -> list[tuple[int, int]]:
        return [(pid, thread) for pid in self.members for thread in numbers_in(f"/proc/{pid}/task")]

    def is_working(self) -> bool:
        """Whether a thread runs or waits for a CPU, which does not depend on the machine's load."""
        statuses = (status_of(f"{pid}/task/{thread}") for pid, thread in self.threads())
        return any(status and status.state == "R" for status in statuses)

    def reap(self) -> None:
        for pid in list(self.members):
            try:
                reaped, status, usage = os.wait4(pid, os.WNOHANG)
            except ChildProcessError:
                continue
            if not reaped:
                continue
            self.cpu += usage.ru_utime + usage.ru_stime
            self.faults += usage.ru_minflt + usage.ru_majflt
            if self.leader and pid == self.leader.pid:
                self.status = self.leader.returncode = os.waitstatus_to_exitcode(status)
            else:
                self.largest_orphan = max(self.largest_orphan, usage.ru_maxrss * 1024)

    def wait(self, seconds: float) -> bool:
        """Returns whether the leader has ended."""
        if not self.leader or self.status is not None:
            return True
        try:
            descriptor = os.pidfd_open(self.leader.pid)
        except (AttributeError, OSError):  # some Pythons lack it, as do older kernels
            return self.await_signal(self.leader.pid, seconds)
        try:
            return bool(select.select([descriptor], [], [], seconds)[0])
        finally:
            os.close(descriptor)

    @staticmethod
    def await_signal(pid: int, seconds: float) -> bool:
        """A thread of a library's may take the signal instead, so this also looks now and then."""
        deadline = time.monotonic() + seconds
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
        try:
            while not os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                if (left := deadline - time.monotonic()) <= 0:
                    return False
                signal.sigtimedwait([signal.SIGCHLD], min(left, 0.001))
            return True
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def is_alive(self) -> bool:
        self.refresh()
        self.reap()
        self.refresh()
        return bool(self.members)

    def followers(self) -> list[int]:
        return [pid for pid in self.members if not self.leader or pid != self.leader.pid]

    def resident_sizes(self) -> list[int]:
        fields = (read_proc(f"{pid}/statm").split() for pid in self.followers())
        return [int(each[1]) * resource.getpagesize() for each in fields if each]

    def end(self, grace: float = 0) -> None:
        """Kills every member; with `grace`, only after they had that long to follow a SIGTERM."""
        deadline = time.monotonic() + grace
        for pid in self.followers() if grace else []:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGTERM)
        # One that has become another user's cannot be killed, so the wait has an end.
        while self.is_alive() and time.monotonic() < deadline + 10:
            if time.monotonic() >= deadline:
                self.send(signal.SIGKILL)
            time.sleep(0.002)
        if self in self.supervisor.families:
            self.supervisor.families.remove(self)
