"""Profiles know their error: margins, noise, turnover, and what a range includes."""

import re
import time
from pathlib import Path

import pytest

from harness import MM_REPORT, MM_RUN, ROOT, run, wait_until
from running import MIB, MM_PROFILE, figures, finish, start_sampling

UNITS = {"B": 1, "KiB": 1024, "MiB": MIB}
ROW = re.compile(r"^ +([-+]?[\d.]+) (\w+) ±([\d.]+) (\w+) +(\d+%|~|) +(\S+)(.*)", re.M)


@pytest.fixture
def service(build):
    return build("service.c")


def rows(text):
    """Each site's name, size, margin, share or mark, and the rest of its line."""
    return [
        (name, float(size) * UNITS[unit], float(margin) * UNITS[its_unit], share, rest)
        for size, unit, margin, its_unit, share, name, rest in ROW.findall(text)
    ]


def at_the_end(text):
    return {name: row for name, *row in rows(text.partition("at the end")[2])}


def test_the_truth_lies_within_the_margin_and_finer_sampling_narrows_it(service):
    margins = []
    for flags in ([], ["--sample=4k"], ["--sample=1"]):
        text = run(MM_PROFILE, *flags, service, input="cache 300\nleak 8\n").stderr
        for name, truth in (("cache_put", 30 * MIB), ("leak_sessions", 8 * MIB)):
            size, margin, *_ = at_the_end(text)[name]
            assert abs(size - truth) <= 1.5 * margin + 0.06 * MIB
        margins.append(at_the_end(text)["cache_put"][1])
    assert margins[0] > 3 * margins[1] > margins[2] == 0
    assert re.search(r"most came from\n +314,5\d\d ±0 +\d+% +cache_put", text), text
    assert "256M" in run(MM_PROFILE, "--sample=0", "true", status=2).stderr


def test_a_leak_comes_before_a_cache_that_turns_over(service):
    lines = "cache 300\nsleep 1500\n" + "cache 30\nleak 1\nsleep 20\n" * 8
    run(MM_PROFILE, "--keep", service, input=lines)
    text = run(MM_REPORT, "mm-profile.recording", "--from=1.2").stderr.partition("peaked")[0]
    first, *others = rows(text)
    assert first[0] == "leak_sessions" and first[3] == "100%"
    assert all(share == "~" for _, _, _, share, _ in others) and "clean-up" not in text


def test_a_range_with_the_clean_up_at_exit_says_so(service):
    run(MM_PROFILE, "--keep", service, input="sleep 200\nburst 40\nsleep 400\nburst 0\n")
    text = run(MM_REPORT, "mm-profile.recording", "--from=0.1").stderr
    earlier = re.search(r"includes the clean-up at exit.* --to (\S+)", text)[1]
    text = run(MM_REPORT, "mm-profile.recording", "--from=0.1", "--to", earlier).stderr
    assert "clean-up" not in text
    assert rows(text)[0][:2] == ("load_burst", pytest.approx(40 * MIB, 0.1))


@pytest.mark.parametrize("kind", ["named", "plain"])
def test_two_profiles_of_the_same_heap_differ_only_by_noise(service, kind):
    for name, turnover in ("a", 200), ("b", 230):
        tool = (MM_PROFILE, "-o", f"{name}.html")
        tool = tool if kind == "named" else (MM_RUN, f"--profile={name}.pb")
        run(*tool, service, input=f"cache {turnover}\n")
    assert {share for _, _, _, share, _ in rows(run(MM_REPORT, "a.pb", "b.pb").stdout)} == {"~"}


@pytest.mark.parametrize("sample", ["profile-1.pb", "named-profile-1.pb", "named-profile-2.pb"])
def test_the_sample_of_each_profile_opens(service, sample):
    run(MM_PROFILE, service, input="leak 5\n")
    text = run(MM_REPORT, ROOT / "tests/formats" / sample, "mm-profile.pb").stdout
    assert re.search(r"-(19|20)\.\d MiB .* load_burst", text), text


def test_an_attached_profile_tells_turnover_from_growth(start):
    service = start()
    service.do("cache 30")
    tool = start_sampling(service)
    service.do("cache 40")
    service.do("leak 5")
    text = finish(tool)
    change = float(re.search(r"own count.* changed by \+([\d.]+) MiB", text)[1])
    assert 5 <= change < 8
    still_live = rows(text.partition("at most")[0])
    leak, cache = (row for row in still_live if row[0] != "prealloc_buffers")
    assert leak[0] == "leak_sessions" and "turnover" not in leak[4]
    assert cache[0] == "cache_put" and cache[1] > 3 * leak[1] and "turnover" in cache[4]


def test_a_fine_sampling_does_not_take_a_small_leak_for_turnover(start):
    service = start()
    service.do("cache 30")
    tool = start_sampling(service, "--sample=1")
    service.do("cache 60")
    service.do("leak 1")
    first = rows(finish(tool).partition("at most")[0])[0]
    assert first[0] == "leak_sessions" and "turnover" not in first[4]


def test_an_idle_parent_names_its_busy_children(start):
    service = start()
    for line in ("idler 0", "worker 10"):
        service.do(line)
    wait_until(lambda: figures("--tree", service.pid)["total"]["resident_live_bytes"] > 30 * MIB)
    time.sleep(0.2)
    idler, worker = Path(f"/proc/{service.pid}/task/{service.pid}/children").read_text().split()
    text = run(MM_PROFILE, "--pid", service.pid, "--seconds=0.5").stderr
    assert f"service[{worker}]" in text and idler not in text
