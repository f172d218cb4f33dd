import contextlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harness import PROGRAMS, ROOT, run
from running import Service


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Compiles a file of tests/programs, once for each set of flags."""
    built = {}

    def compile_program(source, *flags):
        if (source, flags) not in built:
            output = tmp_path_factory.mktemp("program") / Path(source).stem
            compiler = "g++" if source.endswith(".cpp") else "cc"
            command = [compiler, "-O2", "-g", "-D_GNU_SOURCE", "-fno-builtin", "-pthread"]
            subprocess.run(
                [*command, f"-I{ROOT}/src", PROGRAMS / source, *flags, "-o", output], check=True
            )
            built[source, flags] = output
        return built[source, flags]

    return compile_program


@pytest.fixture(scope="session")
def subject(build):
    """An ordinary program for the observers to watch: no libmm, and no frame pointers."""
    return build("subject.c", "-fomit-frame-pointer")


@pytest.fixture(scope="session")
def make_variant():
    """Builds targets with other compilers or flags, in a folder of their own under build/."""

    def make(name, targets, **variables):
        folder = ROOT / "build" / name
        settings = [f"{key}={value}" for key, value in variables.items()]
        paths = [folder / target for target in targets]
        run("make", "-j4", "-C", ROOT, f"BUILD={folder}", f"OUT={folder}", *settings, *paths)
        return folder

    return make


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start(build):
    started = []

    def start_service(*command, **settings):
        started.append(Service(*(command or [build("service.c")]), **settings))
        if not command:
            started[-1].do("sleep 0")
        return started[-1]

    yield start_service
    for each in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(each.pid, signal.SIGKILL)
        each.process.communicate()


@pytest.fixture
def set_gid_service(start, build):
    if os.geteuid() != 0:
        pytest.skip("only root can read such a process")
    program = Path(shutil.copy(build("service.c", str(ROOT / "libmm.a")), "set-gid")).resolve()
    os.chown(program, -1, 1)
    program.chmod(0o2755)
    service = start(program, LD_PRELOAD="")
    service.do("sleep 0")
    if "Gid:\t0\t1" not in Path(f"/proc/{service.pid}/status").read_text():
        pytest.skip("set-gid has no effect here")
    return service
