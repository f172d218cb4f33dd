"""Which processes mm-stat is to look at, each time that it looks."""

import os
import subprocess
from pathlib import Path
from typing import Iterator, Union

from .. import proc
from ..cli import ToolError, printable
from ..remote import Ended, Process, Refused
from . import figures
from .figures import Reading

CGROUP_ROOTS = ("/sys/fs/cgroup", "/sys/fs/cgroup/unified", "/sys/fs/cgroup/systemd")
SYSTEMCTL_SECONDS = 10


class Tree:
    """A process and its descendants. One that has lost its parent still belongs."""

    outlasts_members = False

    def __init__(self, pid: int) -> None:
        status = proc.status_of(str(pid))
        if not status:
            raise Ended(f"there is no process {pid}: it has ended, or is in another container")
        self.label = f"{printable(proc.name_of(pid))}[{pid}]"
        self.started_at = {pid: status.started_at}

    def members(self) -> list[int]:
        statuses = proc.everyone()
        alive = [
            pid
            for pid, time in self.started_at.items()
            if pid in statuses and statuses[pid].started_at == time
        ]
        own = proc.with_descendants([os.getpid()], statuses)
        found = [pid for pid in proc.with_descendants(alive, statuses) if pid not in own]
        self.started_at = {pid: statuses[pid].started_at for pid in found}
        return found


class Cgroup:
    """With the groups below it. It may be empty or gone for a while, as when a service restarts."""

    outlasts_members = True

    def __init__(self, name: str, label: str = "") -> None:
        self.label = printable(label or name)
        candidates = [Path(name), *(Path(root, name.lstrip("/")) for root in CGROUP_ROOTS)]
        folders = [each for each in candidates if (each / "cgroup.procs").is_file()]
        if not folders:
            raise Ended(f"there is no cgroup {printable(name)}; /proc/PID/cgroup names a process's")
        self.folder = folders[0]

    def members(self) -> list[int]:
        pids: set[int] = set()
        for folder, _, _ in os.walk(self.folder):
            try:
                pids.update(map(int, Path(folder, "cgroup.procs").read_bytes().split()))
            except OSError:
                continue
        return sorted(pids - {0, os.getpid()})


Family = Union[Tree, Cgroup]


def of_unit(name: str) -> Cgroup:
    command = ["systemctl", "show", "--property=ControlGroup", "--value", "--", name]
    try:
        done = subprocess.run(command, capture_output=True, timeout=SYSTEMCTL_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        raise ToolError("--unit needs systemctl, which does not answer; try --cgroup") from None
    if done.returncode != 0:
        raise ToolError(f"systemctl: {printable(os.fsdecode(done.stderr).strip())}")
    if not done.stdout.strip():
        raise Ended(f"the unit {printable(name)} is not running, or there is none of that name")
    return Cgroup(os.fsdecode(done.stdout).strip(), name)


def read_each(family: Family) -> Iterator[tuple[Reading, list[Refused]]]:
    for pid in family.members():
        try:
            with Process(pid) as process:
                yield figures.read(process), []
        except Refused as error:
            if reading := figures.of_kernel(pid, str(pid), {}):
                reading.reason = error.in_short
                yield reading, [error]
        except Ended:
            continue


def read_all(family: Family, is_first: bool) -> list[Reading]:
    """At first, some member has to have figures."""
    found = list(read_each(family))
    readings = [reading for reading, _ in found]
    if not readings and (is_first or not family.outlasts_members):
        raise Ended(f"{family.label} has no process{' left' * (not is_first)}")
    if is_first and all(each.reason for each in readings):
        errors = [error for _, errors in found for error in errors]
        raise max(errors, key=lambda error: error.may_be_on_libmm)
    return readings
