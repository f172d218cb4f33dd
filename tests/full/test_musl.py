"""The scenarios and the tools, on a libmm that is built for musl."""

import json
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import MM_CHECK, MM_RUN, PROGRAMS, ROOT
from harness import assert_one_line_error, environment, listed_scenarios, run

NOT_ON_MUSL = {
    # Its sbrk never grows.
    "main_thread_allocates_from_the_break",
    "the_program_calls_sbrk_itself",
    "the_break_comes_down_by_itself",
    "the_break_is_as_in_the_textbook",
    "trimming_puts_the_break_back",
    # After a raw clone, its abort signals the parent.
    "a_child_takes_over_without_fork_handlers",
    # In 1.2.3, any child of fork with threads hangs once its first one has ended.
    "the_background_thread_keeps_no_child_alive",
}


@pytest.fixture(scope="module")
def folder(make_variant):
    make_variant("musl", ["libmm.so.1", "libmm.a"], CC="musl-gcc")
    # The scenarios need the kernel's headers, and the library must not.
    machine = run("gcc", "-print-multiarch").stdout.strip()
    headers = f"-idirafter /usr/include -idirafter /usr/include/{machine}"
    return make_variant("musl", ["tests/scenarios"], CC="musl-gcc", CPPFLAGS=headers)


@pytest.fixture(scope="module")
def tools(folder, tmp_path_factory):
    prefix = tmp_path_factory.mktemp("musl")
    variant = ("CC=musl-gcc", f"BUILD={folder}", f"OUT={folder}")
    run("make", "-C", ROOT, "install", f"PREFIX={prefix}", *variant)
    return prefix / "bin"


def compile_for_musl(source, *flags):
    run("musl-gcc", "-D_GNU_SOURCE", "-fno-builtin", f"-I{ROOT}/src", PROGRAMS / source, *flags)
    return Path("a.out").resolve()


@pytest.mark.parametrize("mode", ["fast", "core"])
def test_scenarios(folder, mode):
    def outcome(scenario):
        name, needs = scenario
        settings = {"MM_MODE": mode} | needs
        return name, run(folder / "tests/scenarios", name, status=None, timeout=120, **settings)

    listed = dict(listed_scenarios(folder / "tests/scenarios"))
    assert NOT_ON_MUSL < set(listed)
    with ThreadPoolExecutor(2) as pool:
        outcomes = dict(pool.map(outcome, (s for s in listed.items() if s[0] not in NOT_ON_MUSL)))
    failed = {
        name: each.stderr for name, each in outcomes.items() if each.returncode not in (0, 77)
    }
    skipped = [name for name, each in outcomes.items() if each.returncode == 77]
    assert not failed and len(skipped) < len(outcomes) / 10


def test_a_signal_handler_exits_from_inside_malloc(folder):
    run(folder / "tests/scenarios", "a_signal_handler_exits_from_inside_malloc")


def test_a_static_program_has_libmm_and_its_options(folder):
    program = compile_for_musl("many_blocks.c", "-static", folder / "libmm.a")
    assert "statistics (core mode" in run(program, 1000, MM_STATS=1, MM_MODE="core").stderr


def test_mm_run_works_and_says_what_does_not(tools):
    program = compile_for_musl("check_steps.c")
    report = run(
        tools / "mm-run", "--stats", "--signal=USR2", "--snapshot=heap", program, "keep"
    ).stderr
    assert re.match(r"libmm: a.out\[\d+\]: statistics", report)
    run(tools / "mm-report", "heap")
    for option in ("--check", "--leaks", "--profile=file", "--record=file"):
        result = run(tools / "mm-run", option, program, "lose", "exit", status=7)
        assert_one_line_error(result, "is ignored: it needs glibc")
    assert not Path("file").exists()
    for tool in ("mm-check", "mm-profile", "mm-bench"):
        assert_one_line_error(run(tools / tool, program, status=1), "glibc", "musl")


def test_a_program_for_the_other_libc_is_refused(tools):
    program = compile_for_musl("check_steps.c")
    assert_one_line_error(run(tools / "mm-run", shutil.which("ls"), status=125), "built for glibc")
    assert_one_line_error(run(MM_RUN, program, status=125), "built for musl")
    assert_one_line_error(run(MM_CHECK, program, "lose", status=1), "built for musl")
    assert "incomplete" in run(MM_CHECK, "sh", "-c", f"{program} lose; true").stderr


def test_mm_stat_reads_it(folder, tools):
    program = compile_for_musl("service.c", "-include", "libc/libc.h", f"-L{folder}", "-lmm")
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with subprocess.Popen([program], env=environment(LD_LIBRARY_PATH=folder), **pipes) as service:
        print("leak 10", file=service.stdin, flush=True)
        live = int(service.stdout.readline())
        figures = json.loads(run(tools / "mm-stat", "--json", service.pid).stdout)
        assert figures["live_bytes"] == pytest.approx(live, abs=8192)
        assert_one_line_error(run(tools / "mm-profile", "--pid", service.pid, status=1), "musl")
