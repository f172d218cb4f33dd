"""Private and fixed heaps under mm-check."""

import re

import pytest

from harness import ROOT, check, run, summary

MODES = pytest.mark.parametrize("mode", [(), ("--no-guard",)], ids=["guards", "zones"])


@pytest.fixture
def program(build):
    return build("check_heaps.c", "-O0", f"-L{ROOT}", "-lmm", f"-Wl,-rpath,{ROOT}")


@pytest.mark.parametrize(
    "mode, verb, rule",
    [((), "read", "any"), ((), "write", "first"), (("--no-guard",), "write", "any")],
)
@pytest.mark.parametrize(
    "case, headline",
    [
        ("overruns", "overrun: {} at offset 32 of a block of 32 bytes"),
        ("uses_after_free", "use after free: {} at offset 0"),
        ("uses_after_destroy", "use after free: {} at offset 0"),
    ],
)
def test_a_bad_access_is_found(program, mode, verb, rule, case, headline):
    result = check(*mode, program, case, verb, rule)
    assert headline.format(verb) in result.stderr and "found 1 error (" in summary(result)
    assert re.search(r"allocated at:\n +#0  block .*heaps.c:\d+", result.stderr)
    assert case == "overruns" or re.search(rf"freed at:\n +#0  {case} ", result.stderr)


@pytest.mark.parametrize(
    "case, headline",
    [
        ("frees_twice", "double free: mm_heap_free()"),
        ("frees_to_another_heap", "32 bytes of another heap"),
        ("frees_to_another_heap process", "32 bytes of another heap"),
        ("allocates_after_destroy", "use after free: mm_heap_malloc() on a destroyed heap"),
    ],
)
def test_a_bad_call_is_found(program, case, headline):
    result = check(program, *case.split())
    assert headline in result.stderr and "found 1 error (" in summary(result)


@MODES
@pytest.mark.parametrize("case", ["uses_every_call", "keeps_only_the_heap", "keeps_only_a_block"])
def test_right_use_passes(program, mode, case):
    assert "not checked" not in check("--strict", *mode, program, case, status=0).stderr


def test_a_heap_that_is_lost_is_one_leak(program):
    result = check(program, "loses_the_heap")
    assert "found 1 leak" in summary(result) and "1032 bytes in 2 blocks lost" in summary(result)
    assert "a heap that was never destroyed" in result.stderr


def test_a_block_that_only_a_destroyed_heap_pointed_to_is_lost(program):
    case = "destroys_what_held_a_block_of_malloc"
    assert "found 1 leak of 1000 bytes" in summary(check(program, case))
    assert "1000 bytes in 1 block" in run(program, case, status=None, MM_LEAKS="on").stderr


def test_each_call_is_made_to_fail(program):
    assert "(3 runs with a failed" in summary(check("--fail-each", program, "copes", status=0))
    result = check("--fail-each", program, "copes", "forgets")
    assert "found 1 leak" in summary(result) and "--fail=3" in result.stderr


def test_mm_fail_reaches_them_without_the_tool(program):
    assert run(program, "overruns", "any", "read", status=None, MM_FAIL="2").returncode == -11


def test_a_fixed_heap_is_named_as_unchecked(program):
    assert "fixed heaps were not checked" in summary(check(program, "uses_a_buffer", status=0))
    assert "fixed heaps" in check("--strict", program, "uses_a_buffer", status=None).stderr
