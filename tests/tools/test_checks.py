"""MM_CHECK and MM_LEAKS=lost on ordinary programs: what they find, and what they leave alone."""

import re
import signal
from pathlib import Path

import pytest

from harness import FOUND, LIBRARY, MM_CHECK, preloaded, run

PATIENCE = 60
OVERRUN = "overrun: write at offset 48 of a block of 48 bytes"
MODES = ("on", "guard")


@pytest.fixture(scope="module")
def roots(build):
    return build("checked_roots.c")


@pytest.fixture(scope="module")
def library(build):
    return build("checked_roots.c", "-DAS_LIBRARY", "-shared", "-fPIC")


@pytest.fixture(scope="module")
def blocks(build):
    return build("checked_blocks.c")


def alone(*command, **settings):
    return preloaded(*command, timeout=PATIENCE, **settings).stderr


def checked(mode, *command, **details):
    flags = ["--guard" if mode == "guard" else "--no-guard"]
    return run(MM_CHECK, *flags, "--", *command, timeout=PATIENCE, **details)


def lost(mode, *command):
    """The bytes and blocks of each leak, and whether it is a direct one."""
    report = alone(*command, MM_LEAKS="lost", MM_CHECK=mode)
    assert "leaks" in report and "error" not in report
    leaks = re.findall(r"(\d+) bytes in (\d+) blocks?, lost (with)?", report)
    return [(int(size), int(count), not indirect) for size, count, indirect in leaks]


THE_BLOCK = [(1234, 1, True)]
ROOTS = [
    "in_global",
    "in_global interior",
    "in_thread_local",
    "in_other_thread_local",
    "in_library_local LIBRARY",
    "in_key",
    "in_key late",
    "in_mapping",
    "in_break",
    "in_private_heap",
    "in_private_heap huge",
    "in_usable_part",
    "in_protected_block",
    "in_protected_mapping",
    "in_register",
    "on_other_stack",
    "on_other_stack spins",
    "on_other_stack allocates",
    "on_other_stack masked",
    "on_other_stack deaf",
    "on_other_stack deaf spins",
    "after_main_has_ended",
    "after_stack_is_replaced",
]


@pytest.mark.parametrize("mode", ("off", *MODES))
@pytest.mark.parametrize("case", ROOTS)
def test_a_root_keeps_a_block_until_it_is_cleared(roots, library, case, mode):
    words = [library if word == "LIBRARY" else word for word in case.split()]
    assert lost(mode, roots, *words) == []
    assert lost(mode, roots, *words, "lose") == THE_BLOCK


@pytest.mark.parametrize("mode", MODES)
def test_mm_check_knows_the_same_roots(roots, library, mode):
    script = "".join(f'"$0" {case.replace("LIBRARY", "$1")} $2\n' for case in ROOTS)
    checked(mode, "sh", "-ec", script, roots, library)
    report = checked(mode, "sh", "-ec", script, roots, library, "lose", status=FOUND).stderr
    assert f"{1234 * len(ROOTS)} bytes in {len(ROOTS)} blocks" in report.splitlines()[-1]


@pytest.mark.parametrize("mode", ("off", *MODES))
@pytest.mark.parametrize(
    "case",
    [f"in_freed_block {size}" for size in (64, 100_000, 50_000_000)]
    + ["in_ended_thread", "in_ended_main"],
)
def test_dead_memory_is_no_root(roots, case, mode):
    assert lost(mode, roots, *case.split()) == THE_BLOCK


@pytest.mark.parametrize("mode", ("off", *MODES))
def test_a_list_and_a_cycle_have_one_direct_leak_which_comes_first(roots, mode):
    head, *rest = lost(mode, roots, "in_list")
    assert head == (24, 1, True) and not any(direct for _, _, direct in rest)
    head, *rest = lost(mode, roots, "in_list", "cycle")
    assert head[1:] == (1, True) and not any(direct for _, _, direct in rest)
    assert sum(count for _, count, _ in rest) == 1000


def test_only_a_thread_that_cannot_be_stopped_is_mentioned(roots):
    for word in ("masked", "deaf"):
        report = alone(roots, "on_other_stack", word, MM_LEAKS="lost")
        assert ("could not be stopped" in report) == (word == "deaf")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "case",
    "shapes zeroes growth refusals little_address_space forks under_loader_lock".split(),
)
def test_a_correct_program_has_no_findings(blocks, case, mode):
    assert lost(mode, blocks, case) == []


@pytest.mark.parametrize("mode", (*MODES, "sample"))
@pytest.mark.parametrize(
    "setting", ["MM_STATS=1", "MM_FILL=junk", "MM_FILL=zero", "MM_LIMIT=64M", "MM_PROFILE=heap"]
)
def test_checks_go_with_the_other_observers(blocks, setting, mode):
    settings = dict([setting.split("=")], MM_CHECK=mode)
    assert "error" not in alone(blocks, "shapes", *["roomy"] * (mode == "sample"), **settings)
    case = "recurring_overrun" if mode == "sample" else "many"
    assert "at offset 48 of a block of 48" in alone(blocks, case, 1, status=None, **settings)


def test_sampling_finds_a_bug_that_recurs(blocks):
    report = alone(blocks, "recurring_overrun", MM_CHECK="sample", status=-signal.SIGSEGV)
    assert "overrun: read at offset 48" in report and "recurring_overrun" in report


def test_300000_live_blocks_are_guarded(blocks):
    report = alone(blocks, "many", 300_000, MM_CHECK="guard", status=None)
    if "without the guard markers" in report:
        pytest.skip("the kernel has no guard markers")
    assert OVERRUN in report and "accessed at" in report


@pytest.mark.parametrize("count", [100, 30_000])
def test_an_older_kernel_guards_what_it_can_and_says_so(blocks, count):
    command = ("env", f"LD_PRELOAD={LIBRARY}", "MM_CHECK=guard", blocks, "many", count)
    report = run(blocks, "without_markers", *command, status=None).stderr
    assert OVERRUN in report
    assert report.count("without the guard markers") == (count > 100)
    assert ("accessed at" in report) == (count == 100)


@pytest.mark.parametrize("mode", MODES)
def test_a_program_may_reuse_every_descriptor(blocks, mode):
    assert OVERRUN in checked(mode, blocks, "own_descriptors", status=FOUND).stderr
    assert Path("own").read_bytes() == b""


@pytest.mark.parametrize(
    "how", ["sigaction", "signal", "early", "altstack", "heap", "vfork", "forked"]
)
def test_a_programs_handler_gets_only_the_faults_that_are_not_ours(blocks, how):
    result = checked("guard", blocks, "own_handler", how, status=FOUND)
    assert result.stdout == "recovered\n"
    assert OVERRUN in result.stderr and "accessed at" in result.stderr


def test_the_unwinder_takes_no_descriptor_beside_a_thread(blocks):
    assert alone(blocks, "thread_before_first_call", MM_CHECK="on") == ""
    checked("on", blocks, "thread_before_first_call")


def test_a_finding_at_exit_does_not_wait_for_a_reading_thread(blocks):
    result = preloaded(
        blocks, "exit_beside_reader", MM_CHECK="on", status=-signal.SIGABRT, timeout=PATIENCE
    )
    assert OVERRUN in result.stderr and result.stdout == "buffered\n"


def test_stacks_are_whole_in_a_plug_in_that_takes_the_place_of_another(build):
    plug_ins = [build("reloads.c", f"-DFRAME={size}", "-shared", "-fPIC") for size in (400, 2400)]
    report = alone(build("reloads.c"), *plug_ins, MM_LEAKS="lost")
    assert "2800 bytes in 2 blocks" in report
    assert report.count("__libc_start_main") == report.count("allocated at")
    for size, plug_in in zip((400, 2400), plug_ins):
        assert re.search(rf"  {size} bytes in 1 block.*\n +#0 +\w+ \({plug_in}\+", report), report
