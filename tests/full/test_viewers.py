"""Profiles in pprof, and pages in a browser."""

import os
import re
from pathlib import Path

import pytest

from harness import MM_REPORT, preloaded, run

KINDS = ("inuse_space", "inuse_objects", "alloc_space", "alloc_objects")


def pprof(profile, kind):
    """For each function, its own figure and that of everything it calls."""
    unit = ["-unit=B"] if kind.endswith("space") else []
    top = run(
        "go", "tool", "pprof", "-top", "-nodefraction=0", f"-sample_index={kind}", *unit, profile
    )
    rows = re.findall(r"^ *(\d+)B? +\S+% +\S+% +(\d+)B? +\S+% +(.*)", top.stdout, re.M)
    return {name: (int(own), int(below)) for own, below, name in rows}


@pytest.mark.parametrize("steps", [["leak", "churn"], ["churn", "spike", "realloc", "leak"]])
def test_pprof_shows_the_leaking_function_within_a_tenth(subject, steps):
    preloaded(subject, *steps, MM_PROFILE="profile")
    tops = {kind: pprof("profile", kind) for kind in KINDS}
    for kind, expected in zip(KINDS, (10e6, 20000, 10e6, 20000)):
        assert tops[kind]["leak_here"][0] == pytest.approx(expected, rel=0.1)
        assert tops[kind]["leak_many"] == (0, tops[kind]["leak_here"][0])
    assert tops["alloc_space"]["churn"][0] == pytest.approx(40e6, rel=0.1)
    assert "churn" not in tops["inuse_space"] and "main" in tops["inuse_space"]


def test_pprof_finds_a_leak_in_the_midst_of_churn(subject):
    preloaded(subject, "tenth", MM_PROFILE="profile")
    assert pprof("profile", "inuse_space")["keep_a_tenth"][0] == pytest.approx(4e6, rel=0.1)


def test_pprof_adds_up_threads(subject):
    preloaded(subject, "threads", MM_PROFILE="profile", MM_MODE="core")
    assert pprof("profile", "alloc_objects")["churn"][0] == pytest.approx(4 * 400000, rel=0.1)


def test_chromium_renders_the_page_of_ten_million_blocks(build, tmp_path):
    preloaded(build("many_blocks.c"), 10_000_000, "<img src=x>", 10_000_000, MM_SNAPSHOT="heap")
    run(MM_REPORT, "heap", "-o", "page.html")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --window-size=1100,1100"
    flags += " --no-sandbox" if os.geteuid() == 0 else ""
    browser = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}/browser"]
    dom = run(*browser, "--dump-dom", (tmp_path / "page.html").as_uri()).stdout
    assert "Where did my RSS go?" in dom and "<img" not in dom
    assert 2000 < dom.count("<rect") < 4200
    assert len(set(re.findall(r'<rect[^>]* fill="(#\w+)"', dom))) >= 5
    run(*browser, "--screenshot=page.png", (tmp_path / "page.html").as_uri())
    assert Path("page.png").stat().st_size > 30000
