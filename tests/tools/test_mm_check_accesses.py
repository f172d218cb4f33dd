"""Bad reads and writes under mm-check: what is found, what a suppression hides, and going on."""

import platform
import re
import signal
from pathlib import Path

import pytest

from harness import FOUND, MM_RUN, check, run, summary

needs_steps = pytest.mark.skipif(platform.machine() != "x86_64", reason="it cannot step")


@pytest.fixture
def program(build):
    return build("check_accesses.c", "-w", "-fno-optimize-sibling-calls", "-fno-ipa-icf")


def suppressing(kind, *frames):
    Path("known").write_text("\n".join(["{", "name", f"Memcheck:{kind}", *frames, "}"]))
    return ("--suppress", "known")


@pytest.mark.parametrize("mode", [(), ("--no-guard",)], ids=["guards", "zones"])
@pytest.mark.parametrize(
    "case",
    ["copies_a_link_between_freed_nodes", "copies_within_a_freed_node"]
    + [f"copies_one_too_many {size}" for size in (1, 10, 40, 1001)],
)
def test_a_copy_of_the_checkers_own_fill_is_found(program, mode, case):
    assert ": write at offset" in check(*mode, program, *case.split()).stderr


@pytest.mark.parametrize("flags", [(), ("--error-exitcode=23",)], ids=["own", "valgrind"])
def test_a_read_is_found_and_the_program_goes_on_with_what_was_there(program, flags):
    result = check(*flags, program, "walks_a_list_that_it_frees")
    assert result.stdout == "55\n"
    wording = "Invalid read" if flags else "use after free: read at offset 0"
    assert re.search(rf"{wording}.*\n(.*\n){{0,2}}.*walks_a_list.*accesses.c:\d+", result.stderr)
    assert "could not check" not in result.stderr and "100% of" in result.stderr


def test_what_was_written_past_the_end_stays_there(program):
    result = check(program, "keeps_what_it_writes_past_the_end")
    assert result.stdout == "more than sixteen letters\n"


@pytest.mark.parametrize(
    "case", ["reads_in_threads", "reads_in_a_handler", "reads_in_a_timer", "reads_while_suspended"]
)
def test_signals_and_threads_do_not_keep_it_from_going_on(program, case):
    assert check(program, case).stdout == "done\n"


def test_a_flood_of_bad_accesses_ends(program):
    assert check(program, "clears_a_large_freed_block").stdout == f"{2**19}\n"


def test_thousands_of_suppressed_reads_hide_no_write(program):
    report = check(*suppressing("Addr8", "fun:library_read"), program, "library_reads_many").stderr
    assert "overrun: write at offset 16" in report


@pytest.mark.parametrize("target", ["freed", 0, 12345678])
def test_a_call_through_a_bad_pointer_shows_its_caller(program, target):
    report = check(program, "calls_a_bad_pointer", target, status=128 + signal.SIGSEGV).stderr
    assert re.search(r"stopped at:\n +#0  calls_a_bad_pointer", report), report


def test_without_the_tool_it_goes_on_only_if_asked(program):
    case = (program, "walks_a_list_that_it_frees")
    run(MM_RUN, "--check=mixed", *case, status=-signal.SIGSEGV)
    result = run(MM_RUN, "--check=mixed", "--on-error=report", *case)
    assert result.stdout == "55\n" and "use after free: read" in result.stderr


@pytest.mark.parametrize("then", [pytest.param("read", marks=needs_steps), "write"])
def test_a_suppressed_read_hides_nothing_else(program, then):
    flags = suppressing("Addr8", "fun:library_read")
    result = check(*flags, program, "library_reads_first", status=0)
    assert result.stdout == "done\n" and "1 error suppressed" in summary(result)
    report = check(*flags, program, "library_reads_first", then).stderr
    assert f"overrun: {then} at offset 16" in report


@needs_steps
def test_an_entry_is_for_one_width(program):
    check(*suppressing("Addr4", "fun:library_read"), program, "library_reads_first")


def test_valgrinds_entry_for_a_string_function_matches(program):
    case = (program, "measures_a_freed_string")
    result = check(*case)
    assert result.stdout == "6\n" and "read at offset 0 of a freed block of 7" in result.stderr
    check(*suppressing("Addr1", "fun:strlen", "fun:measures_a_freed_string"), *case, status=0)


@pytest.mark.parametrize(
    "case, frames, status",
    [
        ("overruns_a_copied_string", ["obj:*/libc.so*"], FOUND),
        ("overruns_a_copied_string", ["fun:*strdup"], FOUND),
        ("overruns_a_copied_string", ["fun:overruns_a_copied_string"], 0),
        ("overruns_a_librarys_block", ["fun:library_*"], FOUND),
        ("overruns_a_librarys_block", ["fun:malloc", "fun:library_make"], 0),
    ],
)
def test_a_write_by_an_unknown_writer_is_not_taken_for_a_librarys(program, case, frames, status):
    check(*suppressing("Addr1", *frames), program, case, status=status)


@pytest.mark.parametrize("case", ["overruns_a_librarys_block", "measures_a_freed_string"])
def test_a_generated_entry_works(program, case):
    text = check("-q", "--gen-suppressions=all", program, case, status=0).stderr
    Path("known").write_text("".join(re.findall(r"^\{\n.*?^\}\n", text, re.M | re.S)))
    check("--suppress", "known", program, case, status=0)


def test_a_long_run_has_a_share_guarded_and_still_finds_a_read_in_new_code(program):
    report = check(program, "reads_late", 400_000, "early").stderr
    assert "own_read" in report and "found 2 errors" in report
    assert 10 < int(re.search(r"(\d+)% of 400,002 blocks guarded", report)[1]) < 90


@pytest.mark.parametrize("size", [0, 1, 7, 24, 4095, 70_001])
def test_guard_exact_sees_one_byte_too_many(program, size):
    report = check("--guard-exact", program, "reads_one_more", size).stderr
    assert f"overrun: read at offset {size} of a block of {size} byte" in report


def test_guard_exact_leaves_a_correct_program_alone(program):
    check("--guard-exact", program, "keeps_odd_records", status=0)


@pytest.mark.parametrize(
    "flags, status",
    [(["--exit-on-first-error"], FOUND), (["--exit-on-first-error=yes", "--error-exitcode=9"], 9)],
    ids=["own", "valgrind"],
)
def test_exit_on_first_error_passes_over_what_is_suppressed(program, flags, status):
    result = check(*flags, program, "errs_twice", status=status)
    assert result.stdout == "" and "could not check" not in result.stderr
    known = suppressing("Addr1", "fun:overrun")
    assert check(*flags, *known, program, "errs_twice", status=status).stdout == "first\n"
