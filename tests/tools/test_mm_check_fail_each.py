"""mm-check --fail-each and --fail, and MM_FAIL under it."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from harness import FOUND, MM_CHECK, ROOT, check, environment, preloaded, run, summary, wait_until


@pytest.fixture
def program(build):
    return build("check_failures.c", "-w", "-fno-optimize-sibling-calls")


def entries_of(result):
    return [each for each in result.stderr.split("mm-check: ") if "to repeat it" in each]


def test_a_program_that_copes_passes(program):
    result = check("--fail-each", program, "copes", status=0)
    assert "no errors and no leaks (2 runs with a failed allocation)" in summary(result)


@pytest.mark.parametrize(
    "bug, headline",
    [("careless", "crash: SIGSEGV"), ("leaky", "leak: 111 bytes"), ("twice", "double free")],
)
def test_a_finding_has_the_failed_call_and_a_command_that_repeats_it(program, bug, headline):
    (entry,) = entries_of(check("--fail-each", "--jobs=2", "--wait", 1, program, "copes", bug))
    assert entry.startswith(headline)
    assert re.search(rf"the allocation failed at:\n +#0  {bug} .*failures.c:\d+", entry)
    command = re.search("to repeat it: (.*)", entry)[1]
    again = run("sh", "-c", command, status=None, PATH=f"{ROOT}/scripts:{os.environ['PATH']}")
    assert again.returncode != 0 and headline in again.stderr and "ignored" not in again.stderr


def test_a_run_that_hangs_is_ended_and_shows_where(program):
    result = check("--fail-each", "--timeout=2", "--json=out", program, "copes", "stubborn")
    (entry,) = entries_of(result)
    assert re.search(r"^timeout: .* 2 s\n.*\n  stopped at:\n +#0  stubborn", entry), entry
    (crash,) = json.loads(Path("out").read_text())["crashes"]
    assert (crash["kind"], crash["fail"]) == ("timeout", [3])


def test_with_many_allocations_each_call_stack_fails_once(program):
    result = check("--fail-each", program, "copes", "often", "careless", "leaky")
    assert "4 runs, one for each call stack of 2,003 allocations" in result.stderr
    assert "found 1 crash, 1 leak" in summary(result)


def test_what_every_run_has_is_reported_once(program):
    result = check("--fail-each", program, "copes", "known")
    assert entries_of(result) == [] and "found 1 leak of 999 bytes in 1 block" in summary(result)


def test_every_run_gets_the_input(program):
    check("--fail-each", program, "copes", "input", "careless", input="x")
    check("--fail-each", program, "copes", "input", "careless", input="y", status=0)
    late = f"(sleep 1.5; echo x) | {MM_CHECK} --fail-each {program} copes input careless"
    run("sh", "-c", late, status=FOUND)
    run("sh", "-c", f"yes | {MM_CHECK} --fail-each {program} copes", timeout=60)


def test_only_the_chosen_program_has_calls_fail(program):
    script = f"{program} copes careless; true"
    result = check("--fail-each", f"--only={program}", "sh", "-c", script)
    assert "3 runs" in summary(result) and len(entries_of(result)) == 1


def test_a_command_that_cannot_be_checked_is_not_run_again(build):
    result = check("--fail-each", build("check_steps.c", "-static"))
    assert "statically linked" in result.stderr and "(0 runs" in summary(result)
    check("--fail-each", "./missing", status=127)


def test_an_interrupt_ends_the_runs_and_leaves_a_report(program):
    script = f"echo $$ >> started; exec {program} copes careless stubborn"
    flags = ["--fail-each", "--jobs=1", "--timeout=600", f"--only={program}"]
    tool = subprocess.Popen(
        [MM_CHECK, *flags, "sh", "-c", script], env=environment(), stderr=subprocess.PIPE, text=True
    )
    Path("started").touch()
    wait_until(lambda: len(Path("started").read_text().split()) == 5)
    tool.send_signal(signal.SIGTERM)
    report = tool.communicate(timeout=60)[1]
    assert tool.returncode == FOUND and "crash: SIGSEGV" in report and "interrupted" in report
    assert not Path("/proc", Path("started").read_text().split()[-1]).exists()


@pytest.mark.parametrize("number", [8, 15])
def test_mm_fail_counts_the_same_with_and_without_the_checker(build, program, number):
    for command in ([program, "counts"], [build("check_new_fails.cpp")]):
        alone = preloaded(*command, MM_FAIL=number).stdout
        assert alone != ""
        assert check(*command, status=0, MM_FAIL=number).stdout == alone
        assert check("-q", f"--fail={number}", *command, status=0).stdout == alone


def test_new_throws(build):
    check("--fail-each", build("check_new_fails.cpp"), status=0)
    assert "leak: 4 bytes" in check("--fail-each", build("check_new_fails.cpp"), "lose").stderr


@pytest.mark.parametrize("flags", ["--fail=0", "--fail=x", "--fail=1 --fail-each", "--jobs=0"])
def test_a_bad_value_is_refused(flags):
    assert "usage: mm-check" in check(*flags.split(), "true", status=2).stderr
