"""mm-profile and its recordings. tests/full/ has the page in a browser."""

import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harness import MM_REPORT, MM_RUN, PROGRAMS, ROOT, assert_one_line_error, environment
from harness import preloaded, run

MM_PROFILE = ROOT / "scripts/mm-profile"
SAMPLE = ROOT / "tests/formats/recording-1"
HOARD = 40e6
SOURCE = (PROGRAMS / "hoarder.cpp").read_text().splitlines()
PLACE = f"hoarder.cpp:{next(n for n, line in enumerate(SOURCE, 1) if '// the hoard' in line)}"


@pytest.fixture
def hoarder(build):
    return build("hoarder.cpp")


def data_of(page="mm-profile.html"):
    return json.loads(re.search(r'application/json">(.*?)</script>', Path(page).read_text())[1])


def assert_names_the_hoard(terminal, page="mm-profile.html"):
    top = re.search(r"^ +([\d.]+) MiB ±\S+ \w+ +\d+% +(\S+) +(\S+)$", terminal, re.M)
    assert float(top[1]) * 2**20 == pytest.approx(HOARD, rel=0.1)
    assert top[2] == "shop::take_order" and top[3].endswith(PLACE)
    figures, name, place, context = max(data_of(page)["profiles"][0]["sites"])
    assert name == "shop::take_order" and place.endswith(PLACE)
    assert context[0].startswith("inlined in shop::serve")
    assert figures[0] == pytest.approx(HOARD, rel=0.1)
    return figures


def start_waiting(hoarder):
    process = subprocess.Popen(
        [MM_PROFILE, "--", hoarder, "wait"],
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    return process, int(process.stdout.readline())


@pytest.mark.parametrize("ending, status", [("exit", 3), ("_exit", 5), ("crash", 134)])
def test_the_peak_is_named_however_the_program_ends(hoarder, ending, status):
    figures = assert_names_the_hoard(run(MM_PROFILE, hoarder, ending, status=status).stderr)
    assert figures[1] == pytest.approx(0 if ending == "exit" else HOARD / 4, rel=0.15)
    assert figures[2:] == pytest.approx([HOARD, 100000], rel=0.1)
    account = data_of()["profiles"][0]["snapshot"]
    assert "Where did my RSS go?" in account
    assert float(re.search(r"when ([\d.]+) MiB was live", account)[1]) * 2**20 > HOARD / 5
    assert sorted(os.listdir()) == ["mm-profile.html", "mm-profile.pb"]


@pytest.mark.parametrize(
    "target, number",
    [("group", signal.SIGINT), ("tool", signal.SIGTERM), ("command", signal.SIGKILL)],
)
def test_the_peak_is_named_after_a_signal(hoarder, target, number):
    process, pid = start_waiting(hoarder)
    os.kill({"group": -process.pid, "tool": process.pid, "command": pid}[target], number)
    assert_names_the_hoard(process.communicate(timeout=60)[1])
    assert process.returncode == 128 + number


def test_mm_report_makes_the_page_when_the_tool_was_killed_too(hoarder):
    process, _ = start_waiting(hoarder)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    run(MM_PROFILE, "ls")
    assert_names_the_hoard(run(MM_REPORT, "mm-profile.recording").stderr)


def test_the_largest_of_several_processes_comes_first(hoarder, subject):
    result = run(MM_PROFILE, "-o", "all.html", f"{subject} leak fork; {hoarder}; ls")
    assert_names_the_hoard(result.stderr, "all.html")
    names = [profile["name"] for profile in data_of("all.html")["profiles"]]
    assert names[:2] == ["hoarder", "subject"] and "ls" in names


def test_the_example_prints_what_the_guide_shows():
    def shape(text):
        text = re.sub(r"(?<=\[)\d+(?=\])|[\d.,]+(?= MiB| ±)|(?<=±)[\d.,]+( [KM]iB)?", "N", text)
        return re.sub(" +", " ", text)

    def sizes(text):
        return [float(size) for size in re.findall(r"(?<!RSS of)(?<![\d.]) ([\d.]+) MiB", text)]

    example = re.search(r"```text\n(\$ cc .*?)```", (ROOT / "docs/observing.md").read_text(), re.S)[
        1
    ]
    script = " && ".join(re.findall(r"^\$ (.*)", example, re.M))
    shown = re.sub(r"^\$ .*\n", "", example, flags=re.M)
    shutil.copy(ROOT / "docs/leaky.c", ".")
    output = run("sh", "-c", script, PATH=f"{ROOT}/scripts:{os.environ['PATH']}").stderr
    assert shape(output.replace(f"{Path.cwd()}/", "")) == shape(shown)
    assert sizes(output) == pytest.approx(sizes(shown), rel=0.2)


def peaks_of(page="mm-profile.html"):
    return {name: figures[0] for figures, name, *_ in data_of(page)["profiles"][0]["sites"]}


def test_a_daemon_keeps_its_recording(build):
    os.mkfifo("go")
    os.mkfifo("done")
    command = [MM_PROFILE, "-o", "a b.html", build("profile_habits.c"), "daemon"]
    with open("terminal", "w") as file:
        subprocess.run(command, env=environment(), stderr=file, timeout=60, check=True)
    run("sh", "-c", ": >go; cat done", timeout=60)
    terminal = Path("terminal").read_text()
    assert "still running" in terminal and "hardly used" not in terminal
    assert "RSS of 0" not in terminal
    run("sh", "-c", re.search("`(.*)`", terminal)[1], PATH=f"{ROOT}/scripts:{os.environ['PATH']}")
    assert peaks_of("a b.html")["hold"] == pytest.approx(4e6, rel=0.1)


def test_neither_parent_nor_child_waits_for_the_loader_lock(build):
    if tuple(map(int, os.confstr("CS_GNU_LIBC_VERSION").split()[1].split("."))) < (2, 35):
        pytest.skip("this glibc finds modules only under its lock")
    run(MM_PROFILE, build("profile_habits.c"), "fork")
    assert peaks_of()["hold"] == pytest.approx(4e6, rel=0.1)


@pytest.mark.parametrize("habit, function", [("_Fork", "hold"), ("padded", "hold_padded")])
def test_only_what_the_process_asked_for_is_counted(build, habit, function):
    run(MM_PROFILE, build("profile_habits.c"), habit)
    assert peaks_of()[function] == pytest.approx(4e6, rel=0.1)


def test_the_smallest_thread_stack_is_enough(build):
    run(MM_PROFILE, build("profile_habits.c"), "small-stack")
    assert peaks_of()["hold"] == pytest.approx(4e6, rel=0.1)
    assert "Where did my RSS go?" in data_of()["profiles"][0]["snapshot"]


def test_the_rss_falls_with_the_live_bytes(build):
    preloaded(build("profile_habits.c"), "spike", MM_RECORD="recording")
    run(MM_REPORT, "recording", "-o", "page.html")
    readings = [size for _, size in data_of("page.html")["profiles"][0]["resident"]]
    assert max(readings) > 100e6 and readings[-1] < 20e6


def test_aligned_new_counts_what_was_asked_for(hoarder):
    run(MM_PROFILE, hoarder, "aligned", status=3)
    figures, *_ = max(data_of()["profiles"][0]["sites"])
    assert figures[0] == pytest.approx(80000 * 600, rel=0.1)


def test_plug_ins_are_told_apart_and_found_from_another_folder(build):
    os.mkdir("plug-ins")
    for name in ("one", "two"):
        flags = "-shared", "-fPIC", f"-Dhold={name}"
        shutil.copy(build("profile_habits.c", *flags), f"plug-ins/{name}.so")
    run(MM_PROFILE, build("profile_habits.c"), "plug-ins")
    peaks = peaks_of()
    assert [peaks.get("one"), peaks.get("two")] == pytest.approx([1e5, 2e5], rel=0.1)


def test_a_stripped_program_is_not_taken_for_the_c_library(build):
    terminal = run(MM_PROFILE, build("profile_habits.c", "-s"), "plain").stderr
    assert re.search(r"100%  profile_habits\+0x", terminal) and "no debug information" in terminal


def test_a_longer_run_makes_a_page_of_the_same_size(hoarder):
    for rounds in (2, 20):
        result = run(MM_PROFILE, "-o", f"{rounds}.html", hoarder, "exit", rounds, status=3)
    assert_names_the_hoard(result.stderr, "20.html")
    assert os.path.getsize("20.html") == pytest.approx(os.path.getsize("2.html"), rel=0.03)
    assert len(data_of("20.html")["profiles"][0]["live"]) <= 1025


def test_it_says_why_a_command_did_not_use_libmm(build):
    static = run(MM_PROFILE, build("many_blocks.c", "-static"), 9).stderr
    assert "statically linked" in static and not os.listdir()
    script = "import mmap; m = mmap.mmap(-1, 200 << 20); m[::4096] = bytes(51200)"
    script += "; [0] * 10**6"
    assert (
        "hardly used malloc"
        in run(MM_PROFILE, "/usr/bin/python3", "-c", script, PYTHONMALLOC="malloc").stderr
    )
    assert_one_line_error(run(MM_PROFILE, "no-such-command", status=127), "cannot run")


def test_recording_starts_no_thread_and_takes_no_signal():
    def state(**settings):
        return preloaded("grep", "-E", "Threads|SigCgt", "/proc/self/status", **settings).stdout

    assert state(MM_RECORD="folder") == state() and os.listdir("folder")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_sample_of_each_version_opens(version):
    terminal = run(MM_REPORT, SAMPLE.with_name(f"recording-{version}"), "-o", "page.html").stderr
    assert re.search(r"hoarder\[\d+\] peaked at 39\.\d MiB (±\S+ \w+ )?live", terminal)


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda data: data[:500], "cut short"),
        (lambda data: data[:-8], "cut short"),
        (lambda data: data[:16] + b"\4" + data[17:], "newer format version 4"),
        (lambda data: data[:13412] + bytes(4) + data[13416:], "damaged"),
    ],
)
def test_a_damaged_recording_is_named(damage, cause):
    Path("damaged").write_bytes(damage(SAMPLE.read_bytes()))
    assert_one_line_error(run(MM_REPORT, "damaged", status=1), cause)


@pytest.mark.parametrize("kind, cause", [("program", "an executable"), ("notes", "another kind")])
def test_no_output_replaces_a_file_of_the_users(kind, cause):
    content = Path(shutil.which("true")).read_bytes() if kind == "program" else b"my notes\n"
    Path("file").write_bytes(content)
    Path("file").chmod(0o755 if kind == "program" else 0o644)
    attempts = [
        run(MM_RUN, "--profile", "file", "true", status=125),
        run(MM_RUN, "--snapshot", "file", "true", status=125),
        preloaded("true", MM_PROFILE="file"),
        preloaded("true", MM_SNAPSHOT="file"),
        run(MM_PROFILE, "-o", "file", "true", status=1),
        run(MM_REPORT, ROOT / "tests/formats/snapshot-1.txt", "-o", "file", status=1),
    ]
    assert all(cause in attempt.stderr for attempt in attempts)
    assert Path("file").read_bytes() == content and os.listdir() == ["file"]


def test_our_own_files_and_empty_ones_are_replaced():
    for name in ("profile", "heap", "page.html"):
        Path(name).touch()
    for _ in range(2):
        assert not run(MM_RUN, "--profile", "profile", "--snapshot", "heap", "ls").stderr
        run(MM_REPORT, "heap", "-o", "page.html")
        run(MM_PROFILE, "-o", "page.html", "ls")
    assert Path("heap").stat().st_size and Path("profile").stat().st_size


@pytest.mark.parametrize("content", [b"\x7fELF\2\1", b"#!/bin/sh\n", b"PK\3\4\0\0"])
def test_no_log_is_appended_to_a_binary(content):
    Path("file").write_bytes(content)
    report = run(MM_RUN, "--log", "file", "--stats", "true").stderr
    assert "MM_LOG: cannot write" in report and "statistics" in report
    assert Path("file").read_bytes() == content


def test_the_log_can_be_standard_output():
    result = run(MM_RUN, "--log", "stdout", "--stats", "ls")
    assert "statistics" in result.stdout and not result.stderr and not os.listdir()


def test_mm_run_names_a_near_miss():
    warnings = run(MM_RUN, "true", MM_LEAK=1, MM_HUGEPAGES=1, MM_CHARSET=1, MM_FIT="best").stderr
    assert sorted(re.findall(r"setting (\w+); did you mean (\w+)", warnings)) == [
        ("MM_HUGEPAGES", "MM_HUGE_PAGES"),
        ("MM_LEAK", "MM_LEAKS"),
    ]


def test_the_user_is_told_when_the_program_takes_the_signal():
    settings = dict(MM_SIGNAL="USR2", MM_SNAPSHOT="heap")
    script = "trap : USR2; x=$(seq 9999); kill -KILL $$"
    assert "taken over signal" in preloaded("bash", "-c", script, status=-9, **settings).stderr
    assert not preloaded("ls", **settings).stderr


def test_install_packages_waits_for_the_lock(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, text in {
        "apt-get": '[ -e locked ] && rm locked && echo "E: Could not get lock" >&2 && exit 100\n'
        'echo "$*" >>calls',
        "dpkg-query": "exit 1",
        "sudo": '"$@"',
    }.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    Path("locked").touch()
    Path("list").write_text("some-package\n")
    path = f"{tmp_path}/bin:{os.environ['PATH']}"
    assert "Waiting" in run(ROOT / "scripts/install-packages", "list", PATH=path).stdout
    assert re.fullmatch(r".*update\n.*install .*some-package\n", Path("calls").read_text())
