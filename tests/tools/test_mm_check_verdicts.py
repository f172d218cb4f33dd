"""mm-check on the habits of real programs: threads, coroutines, signals, C++ and LeakSanitizer."""

import contextlib
import ctypes
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harness import FOUND, MM_CHECK, check, environment, run, summary, without_share

CLEAN = "mm-check: no errors and no leaks"


@pytest.fixture
def habit(build):
    return build("check_kinds.c", "-O1", "-fno-optimize-sibling-calls")


@pytest.mark.parametrize(
    "name",
    """result_of_thread argument_of_thread argument_of_iso_thread stack_without_guard held_by_epoll
    held_by_timer held_as_signal_stack ignored_object while_disabled in_root_region
    suppressed_by_program turned_off checked_early joiner_cancelled""".split(),
)
def test_a_block_is_lost_only_once_it_is_dropped(habit, name):
    if name == "held_by_timer" and not Path("/proc/self/timers").exists():
        pytest.skip("the kernel does not list timers")
    assert summary(check(habit, name, status=0)).startswith(CLEAN)
    assert "found 1 leak" in summary(check(habit, name, "lose"))


@pytest.mark.parametrize("mode", [(), ("--no-guard",)], ids=["guards", "zones"])
@pytest.mark.parametrize(
    "name",
    [
        "parked_fibers",
        "tiny_stack",
        "stream_locked_at_exit",
        "large_handler",
        "checks_beside_sleeper",
    ],
)
def test_a_correct_program_is_left_to_run(habit, name, mode):
    assert without_share(check(*mode, habit, name, status=0).stderr) == f"{CLEAN} (1 process)\n"


def test_a_program_asks_for_its_leaks_and_its_sleepers_sleep_on(habit):
    result = check(habit, "asks_for_leaks", status=0)
    assert result.stdout == "010\n"
    assert "1 lost block suppressed" in summary(result)
    assert "hide_block" in check(habit, "asks_for_leaks", "lose").stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("loses", [False, True])
def test_a_process_that_is_told_to_end_is_checked(habit, number, loses):
    process = subprocess.Popen(
        [MM_CHECK, "--strict", habit, "busy_until_signal", *["lose"] * loses],
        env=environment(),
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
    )
    assert process.stdout.readline() == "ready\n"
    process.send_signal(number)
    report = process.communicate(timeout=60)[1]
    assert process.returncode == (FOUND if loses else 128 + number), report
    assert ("found 1 leak of 1234 bytes" if loses else CLEAN) in report


def test_a_signal_is_passed_on_whichever_of_the_tools_threads_gets_it(habit):
    process = subprocess.Popen(
        [MM_CHECK, habit, "busy_until_signal"],
        env=environment(),
        text=True,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    assert process.stdout.readline() == "ready\n"
    threads = [int(task.name) for task in Path(f"/proc/{process.pid}/task").iterdir()]
    os.kill(max(threads, key=lambda thread: thread != process.pid), signal.SIGTERM)
    try:
        assert process.wait(timeout=20) == 128 + signal.SIGTERM
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def test_a_pipeline_that_ends_early_is_complete():
    check("--strict", "--no-leaks", "sh", "-c", "yes | head -1", status=0)


def test_the_program_sees_no_handler_of_ours(habit):
    check("--strict", habit, "sees_default_actions", status=128 + signal.SIGTERM)
    check(habit, "sees_default_actions", "lose")


@pytest.mark.parametrize("mode", [(), ("--no-guard",)], ids=["guards", "zones"])
@pytest.mark.parametrize(
    "name, number, top",
    [
        ("crash_by_null", signal.SIGSEGV, "crash_by_null"),
        ("crash_by_abort", signal.SIGABRT, "crash_by_abort"),
        ("crash_by_recursion", signal.SIGSEGV, "overflow_stack"),
    ],
)
def test_a_crash_shows_its_stack(habit, name, number, top, mode):
    report = check(*mode, habit, name, status=128 + number).stderr
    assert re.search(rf"crash: {number.name}.*\n.*\n  stopped at:\n +#0  {top} ", report), report
    assert "incomplete" in report


def test_adding_to_a_number_that_is_not_there(habit):
    assert "use after free" in check(habit, "sum_into_freed").stderr
    assert "overrun: write at offset 1" in check(habit, "sum_past_end", "lose").stderr


def test_a_daemon_is_waited_for(habit):
    assert "double free" in check("--wait=60", habit, "free_twice_after_parent").stderr


def test_a_shells_earlier_child_is_not_waited_for():
    script = f"sleep 600 >/dev/null 2>&1 & echo $!; exec {MM_CHECK} --wait=600 true"
    os.kill(int(run("sh", "-c", script, timeout=60).stdout), signal.SIGKILL)


@pytest.mark.parametrize("way", ["execveat", "pidfd_spawn"])
def test_a_child_is_checked_however_it_is_started(habit, way):
    if not hasattr(ctypes.CDLL(None), way):
        pytest.skip(f"this libc has no {way}")
    assert "found 1 leak" in summary(check(habit, f"by_{way}", habit, "turned_off", "lose"))


def test_a_pattern_is_looked_for_as_deep_as_leaksanitizer_would(habit):
    Path("known").write_text("leak:^deep_leak$\n")
    check("--suppress", "known", habit, "deep_leak", 26, status=0)
    check("--suppress", "known", habit, "deep_leak", 60)
    deeper = "malloc_context_size=70:suppressions=known"
    check(habit, "deep_leak", 60, status=0, LSAN_OPTIONS=deeper)


def test_lsan_options(habit):
    leak = (habit, "turned_off", "lose")
    Path("my list").write_text("leak:drop_block\n")
    check(*leak, status=9, LSAN_OPTIONS="verbosity=0,exitcode=9")
    check(*leak, status=0, LSAN_OPTIONS="detect_leaks=0")
    check(*leak, status=0, LSAN_OPTIONS="print_suppressions=0 suppressions='my list'")
    check("env", 'LSAN_OPTIONS=suppressions="my list"', *leak, status=0)
    check(habit, "sum_into_freed", LSAN_OPTIONS="exitcode=0")
    assert "missing" in check(*leak, status=1, LSAN_OPTIONS="suppressions=missing").stderr
    assert "exitcode" in check(*leak, status=1, LSAN_OPTIONS="exitcode=many").stderr


@pytest.mark.parametrize("rule", ["leak:libfirst.so", "leak:reloads.c"])
def test_a_suppression_for_a_library_that_has_been_closed(build, rule):
    shutil.copy(build("reloads.c", "-DFRAME=400", "-shared", "-fPIC"), "libfirst.so")
    Path("known").write_text(rule)
    assert "libfirst" not in summary(check(build("reloads.c"), "./libfirst.so"))
    check("--suppress", "known", build("reloads.c"), "./libfirst.so", status=0)


OPERATORS = ("check_operators.cpp", "-O0", "-w")
PAIRS = "malloc:free new:delete nothrow:delete new[]:delete[] wide:wide wide[]:wide[]".split()


@pytest.mark.parametrize("mode", [(), ("--no-guard",)], ids=["guards", "zones"])
def test_matching_operators_and_empty_arrays_are_clean(build, mode):
    pairs = [*PAIRS, "no-items:keep", "no-wide-items:keep"]
    script = "".join(f"$0 '{a}' '{b}'\n" for a, b in (pair.split(":") for pair in pairs))
    check(*mode, "sh", "-ec", script, build(*OPERATORS), status=0)


@pytest.mark.parametrize(
    "first, second, message",
    [
        ("new[]", "delete", "mismatch: delete after new[]"),
        ("new", "delete[]", "mismatch: delete[] after new "),
        ("new", "free", "mismatch: free after new "),
        ("new[]", "realloc", "mismatch: realloc after new[]"),
        ("malloc", "delete", "mismatch: delete after malloc"),
        ("wide", "free", "mismatch: free after new "),
        ("derived", "base", "size mismatch: delete of 4 bytes at offset 0 of a block of 40 bytes"),
    ],
)
def test_a_mismatch(build, first, second, message):
    result = check(build(*OPERATORS), first, second)
    assert message in result.stderr and "found 1 error (" in summary(result)


@pytest.mark.parametrize("flags", [("-DREPLACES",), ("-static-libstdc++",)])
def test_a_program_with_its_own_operators_has_no_mismatch(build, flags):
    pairs = [*PAIRS, "new:free", "no-items:keep"]
    script = "".join(f"$0 '{a}' '{b}'\n" for a, b in (pair.split(":") for pair in pairs))
    check("sh", "-ec", script, build(*OPERATORS, *flags), status=0)


def test_a_library_with_private_operators_has_no_mismatch(build):
    private = ("-DPRIVATE_OPERATORS", "-shared", "-fPIC", "-Wl,--version-script=exports")
    Path("exports").write_text("{ global: exchange_number; local: *; };")
    program = build(*OPERATORS, "-Wl,--no-as-needed", str(build(*OPERATORS, *private)))
    check(program, "library", "delete", status=0)


@pytest.mark.parametrize(
    "symbol, name",
    [
        ("_ZN4shop15Basket$LT$T$GT$4fill17h0123456789abcdefE", "shop::Basket<T>::fill"),
        ("_RNvNtCs1234_4shop5stock4fill", "shop::stock::fill"),
    ],
    ids=["legacy", "v0"],
)
def test_rusts_names_are_demangled(build, symbol, name):
    program = shutil.copy(build("check_steps.c", "-g0"), "rusty")
    run("objcopy", f"--redefine-sym=lose={symbol}", program)
    assert f"#0  {name} " in check(f"./{program}", "lose").stderr
