"""Debian's programs have to do on libmm what they do without it."""

import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

from harness import ROOT, run

# Each job, and the programs in it that matter.
JOBS = {
    "bash": "bash",
    "bind": "named-checkzone",
    "chromium": "chromium",
    "clang": "clang++ opt llc",
    "gcc": "cc1plus lto1 ld words",
    "gdb": "gdb",
    "git": "git",
    "go": "with-cgo",
    "gstreamer": "gst-launch-1.0 gst-plugin-scanner",
    "gxx": "cc1plus as",
    "imagemagick": "convert",
    "java": "java",
    "lua": "lua5.4",
    "mold": "ld.mold",
    "node": "node",
    "numpy": "python3",
    "perl": "perl",
    "perl_xs": "perl",
    "php": "php",
    "prolog": "swipl",
    "protoc": "protoc grpc_cpp_plugin",
    "python": "python3",
    "ripgrep": "rg",
    "rocksdb": "ldb",
    "ruby": "ruby",
    "rustc": "rustc sets",
    "sort": "sort",
    "sqlite": "sqlite3",
    "vim": "vim.nox",
    "xz": "xz",
}
SERVERS = {
    "mariadb": "mariadbd",
    "memcached": "memcached",
    "php_fpm": "php-fpm",
    "postgres": "postgres",
    "redis": "redis-server",
}

# mold and Chromium define malloc themselves, and Go leaves without the exit handlers.
WITHOUT_STATISTICS = {"ld.mold", "chromium", "with-cgo"}


def output_of(job, **settings):
    script = ROOT / "tests/real" / ("servers.sh" if job in SERVERS else "jobs.sh")
    # Nothing is inherited, so that the user's own toolchains and settings stay out of it.
    settings |= {"PATH": "/usr/bin:/usr/sbin:/bin", "HOME": Path.cwd(), "LC_ALL": "C.UTF-8"}
    variables = [f"{name}={value}" for name, value in settings.items()]
    # Unlike Python's timeout, this one ends the job's children too.
    result = run("timeout", "-k", 20, 120, "env", "-i", *variables, "sh", script, job)
    return result.stdout, result.stderr


def processes_with(library, logs):
    """The id and the program of each process in which the loader has started the library."""
    pattern = rf"(\d+):\tcalling init: {library}\n.*?\1:\tinitialize program: (\S+)"
    for log in logs.glob("loader.*"):
        for pid, path in re.findall(pattern, log.read_text(errors="replace"), re.S):
            yield pid, re.sub(r"(?<=php-fpm).*", "", Path(path).name)


def has_allocated(pid, logs):
    log = logs / f"statistics.{pid}"
    return log.exists() and re.search(rb"allocations +[1-9]", log.read_bytes())


@pytest.fixture
def new_logs(public):
    def make():
        folder = Path(tempfile.mkdtemp(dir=public))
        if os.geteuid() == 0:
            shutil.chown(folder, "nobody")
        return folder

    return make


@pytest.mark.parametrize("job", JOBS | SERVERS)
def test_a_job_gives_the_same_results(job, library, new_logs):
    programs = set((JOBS | SERVERS)[job].split())
    expected = output_of(job)
    assert expected[0]

    # With no option libmm is silent, so the loader has to tell who got it.
    def compare(logs, **options):
        traced = {"LD_DEBUG": "files", "LD_DEBUG_OUTPUT": logs / "loader"}
        assert output_of(job, LD_PRELOAD=library, **traced, **options) == expected
        return processes_with(library, logs)

    assert programs <= {name for _, name in compare(new_logs())}

    logs = new_logs()
    processes = compare(logs, MM_STATS=1, MM_LOG=logs / "statistics.%p")
    served = {name for pid, name in processes if has_allocated(pid, logs)}
    assert programs - WITHOUT_STATISTICS <= served
