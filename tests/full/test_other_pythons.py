"""The tools on the oldest Python that they support, and on one that is older."""

import os
import shutil

import pytest

from harness import FOUND, MM_BENCH, MM_CHECK, MM_REPORT, MM_RUN, ROOT, assert_one_line_error, run

MM_PROFILE, MM_STAT = ROOT / "scripts/mm-profile", ROOT / "scripts/mm-stat"
MODULES = ("scipy", "matplotlib-base", "plotly")


def python(version, *packages):
    """From conda-forge, whose Pythons also lack os.pidfd_open."""
    folder = ROOT / f"build/python-{version}"
    if not (folder / "bin/python").exists():
        if not shutil.which("micromamba"):
            pytest.skip("other Pythons are installed with micromamba, which is not here")
        run(
            "micromamba",
            "create",
            "-y",
            "-p",
            folder,
            "-c",
            "conda-forge",
            f"python={version}",
            *packages,
        )
    return folder / "bin/python"


def test_every_tool_runs_on_3_9(build):
    old, steps = python("3.9", *MODULES), build("check_steps.c")
    with open("known", "w") as file:
        file.write("leak:l*o*s*e")
    outputs = ("--suppress=known", "--json=a.json", "--junit=a.xml")
    assert (
        "suppressed" in run(old, MM_CHECK, *outputs, steps, "lose", "overrun", status=FOUND).stderr
    )
    run(old, MM_CHECK, "--xml=yes", "--xml-file=b.xml", "--gen-suppressions=all", steps, "lose")
    run(old, MM_PROFILE, "--keep", build("hoarder.cpp"), status=3)
    run(old, MM_REPORT, "mm-profile.recording", "--from=0")
    run(old, MM_REPORT, "mm-profile.pb", "mm-profile.pb")
    script = f"{old} {MM_STAT} $$ && {old} {MM_PROFILE} --pid $$ --seconds 0.1; exit $?"
    result = run(MM_RUN, "sh", "-c", script, status=None)
    assert "fragmentation" in result.stdout or "ptrace_scope" in result.stderr
    for method in [], ["--turns"]:
        options = ("-n2", "--only=glibc,libmm", "--html=bench.html", "--markdown=bench.md")
        assert "Leanest" in run(old, MM_BENCH, *method, *options, steps, "keep").stdout


@pytest.mark.parametrize(
    "tool", [MM_BENCH, MM_CHECK, MM_PROFILE, MM_REPORT, MM_STAT], ids=os.path.basename
)
def test_an_older_python_gets_one_line(tool):
    assert_one_line_error(run(python("3.8"), tool, "--help", status=1), tool.name, "Python 3.9")
