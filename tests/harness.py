"""What the pytest files share."""

import os
import re
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILD = Path(os.environ.get("MM_TEST_BUILD", ROOT / "build"))
PROGRAMS = ROOT / "tests/programs"
LIBRARY = ROOT / "libmm.so"
WITH_LIBMM = (f"-L{ROOT}", "-lmm", f"-Wl,-rpath,{ROOT}")
MM_RUN, MM_BENCH, MM_REPORT = (ROOT / f"scripts/mm-{name}" for name in ("run", "bench", "report"))
MM_CHECK = ROOT / "scripts/mm-check"
FOUND = 23


def environment(**settings):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("MM_", "MAKE", "MFLAGS"))}
    return inherited | {key: str(value) for key, value in settings.items()}


def run(*command, status=0, input="", timeout=600, cwd=None, **settings):
    """Runs a command with extra environment variables, and checks its exit status."""
    result = subprocess.run(
        [str(word) for word in command],
        env=environment(**settings),
        input=input,
        cwd=cwd,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
    )
    assert status in (None, result.returncode), result.stdout[-3000:] + result.stderr[-3000:]
    return result


def preloaded(*command, **settings):
    return run(*command, LD_PRELOAD=LIBRARY, **settings)


SHORT_BENCH = (MM_BENCH, "-n", "2", "--only", "glibc,libmm")


def bench(*arguments, status=0, **details):
    result = run(*SHORT_BENCH, *arguments, status=status, **details)
    assert "Traceback" not in result.stderr
    return result


def check(*arguments, status=FOUND, **details):
    result = run(MM_CHECK, *arguments, status=status, timeout=120, **details)
    assert "Traceback" not in result.stderr
    return result


def without_share(report):
    return re.sub(r"; (\d+% of [\d,]+ blocks? guarded|no blocks to guard)", "", report)


def summary(result):
    return without_share(result.stderr.splitlines()[-1])


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "waited for a minute"
        time.sleep(0.01)


def listed_scenarios(*command):
    """The name of each scenario, and the variables that it needs."""
    for line in run(*command, "--list").stdout.splitlines():
        name, *needs = line.split()
        yield name, dict(need.split("=") for need in needs)


def assert_one_line_error(result, *parts):
    assert result.returncode != 0
    assert len(result.stderr.splitlines()) == 1, result.stderr
    assert all(part in result.stderr for part in parts), result.stderr
