"""The services that the benchmark runs, each on a unix socket in a folder of its own."""

import contextlib
import dataclasses
import glob
import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, Callable, Iterator

from mmtools.bench.allocators import GLIBC, Allocator
from mmtools.bench.job import Command, Job
from mmtools.cli import ToolError

from workloads import PROGRAMS

IS_ROOT = os.geteuid() == 0
USER = "nobody"

# A host may take a virtual machine's free pages away, and their next touch then costs more than
# all that a service does with them. So every run starts from pages that have just been used.
WARM_UP = "dd if=/dev/zero of=/dev/null bs=2000M count=1 status=none"


@contextlib.contextmanager
def public_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="mm-service-") as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def public_copy(path: Path, folder: Path) -> Path:
    """The project may be in a home that USER cannot enter. Two libraries may have one name."""
    place = Path(tempfile.mkdtemp(dir=folder))
    copy = Path(shutil.copy(path, place))
    for each in place, copy:
        each.chmod(0o755)
    return copy


def readable(allocator: Allocator, folder: Path) -> Allocator:
    if not IS_ROOT or "/" not in allocator.library:
        return allocator
    return dataclasses.replace(allocator, library=str(public_copy(Path(allocator.library), folder)))


def fit_for_php(allocator: Allocator, crutch: Path) -> Allocator:
    if allocator.library == GLIBC:
        return allocator
    return dataclasses.replace(allocator, settings=allocator.settings | {"LD_PRELOAD": str(crutch)})


def installed(pattern: str) -> Path:
    if not (found := glob.glob(pattern)):
        raise ToolError(f"there is no {pattern}; tests/packages/bench.txt names the packages")
    return Path(max(found))


def command(*words: object) -> Command:
    return Command([str(word) for word in words])


def service(
    name: str, load: Command, server: Command, ready: Command, stale: Path, **details: Any
) -> Job:
    """`stale` is what a run may leave behind."""
    prepare = command("sh", "-c", f'rm -f "$0" && {WARM_UP}', stale)
    return Job(name, load, server=server, ready=ready, prepare=prepare, timeout=120, **details)


def postgresql(name: str, folder: Path) -> Job:
    tools, home = installed("/usr/lib/postgresql/*/bin/postgres").parent, folder / "home"
    home.mkdir()
    inside = ["env", "-C", str(home)]
    if IS_ROOT:  # which PostgreSQL refuses
        shutil.chown(home, USER)
        group = pwd.getpwnam(USER).pw_gid
        inside += ["setpriv", f"--reuid={USER}", f"--regid={group}", "--clear-groups"]
    create = [f"{tools}/initdb", "--no-sync", "-Atrust", "-Ubench", "--locale=C.UTF-8", "data"]
    fill = [f"{tools}/postgres", "--single", "-Ddata", "-cexit_on_error=on", "postgres"]
    for step in create, fill:
        with open(PROGRAMS / "events.sql") as script:
            result = subprocess.run([*inside, *step], stdin=script, capture_output=True, text=True)
        if result.returncode:
            raise ToolError(f"{step[0]} failed: {result.stderr[-500:]}")
    address = ("-h", home, "-p", 5432, "-U", "bench", "-d", "postgres")
    return service(
        name,
        command(sys.executable, PROGRAMS / "postgresql_load.py", tools / "psql", *address),
        command(*inside, tools / "postgres", "-Ddata", "-k", home, "-p5432", "-clisten_addresses="),
        command(tools / "pg_isready", *address),
        home / ".s.PGSQL.5432",
        keeps_clients=True,
    )


def php_fpm(name: str, folder: Path) -> Job:
    socket, settings = folder / "socket", folder / "fpm.conf"
    lines = ["[global]", f"error_log = {folder}/log", "[pool]", f"listen = {socket}"]
    lines += ["pm = static", "pm.max_children = 8", *[f"user = {USER}"] * IS_ROOT]
    settings.write_text("\n".join(lines) + "\n")
    page = public_copy(PROGRAMS / "catalogue.php", folder)
    # opcache leaves a file alone that has only just changed.
    os.utime(page, (1e9, 1e9))
    return service(
        name,
        command("sh", PROGRAMS / "php_load.sh", socket, page),
        command(installed("/usr/sbin/php-fpm[0-9]*"), "--nodaemonize", "--fpm-config", settings),
        command("test", "-S", socket),
        socket,
    )


def numpy_workers(name: str, folder: Path) -> Job:
    program, socket = (sys.executable, PROGRAMS / "workers.py"), folder / "socket"
    return service(
        name,
        command(*program, "load", socket),
        command(*program, "serve", socket),
        command("test", "-S", socket),
        socket,
    )


def redis(name: str, folder: Path) -> Job:
    """With save points, it would save once more on its way out."""
    socket = folder / "socket"
    return service(
        name,
        command("sh", PROGRAMS / "redis_save.sh", socket),
        command("redis-server", "--port", 0, "--unixsocket", socket, "--dir", folder, "--save", ""),
        command("redis-cli", "-s", socket, "ping"),
        folder / "dump.rdb",
    )


SERVICES: dict[str, Callable[[str, Path], Job]] = {
    "postgresql": postgresql,
    "php-fpm": php_fpm,
    "numpy-workers": numpy_workers,
    "redis-bgsave": redis,
}
