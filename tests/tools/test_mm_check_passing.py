"""What must not pass under mm-check, what must, and where its report goes."""

import json
import os
import shutil
import socket
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from harness import MM_CHECK, MM_RUN, ROOT, assert_one_line_error, check, run, summary

EVERY_KIND = ("--leak-check=full", "--errors-for-leak-kinds=all", "--error-exitcode=9")


@pytest.fixture
def program(build):
    return build("check_accesses.c", "-w", "-fno-optimize-sibling-calls", "-fno-ipa-icf")


@pytest.mark.parametrize("want", ["descriptors", "descriptors for-good", "files", "root"])
def test_an_error_is_reported_whatever_the_process_lacks(program, want):
    if want == "root" and os.geteuid() != 0:
        pytest.skip("only root can change its root")
    assert "found 1 error" in summary(check(program, "starves", *want.split(), "overrun"))


def test_leaks_are_found_or_the_run_fails(program):
    assert "found 1 leak" in summary(check(program, "starves", "descriptors", "files", "leak"))
    check(program, "starves", "descriptors", "files", status=0)
    assert "/proc" in check(program, "starves", "descriptors", "for-good", "leak").stderr


def test_a_report_larger_than_the_channel_arrives_whole(build):
    script = 'for i in $(seq 200); do "$0" deep_leak 25 & done; wait'
    result = check("--only=*/check_kinds", "sh", "-c", script, build("check_kinds.c", "-O1"))
    assert "in 200 blocks (200 processes)" in summary(result)


def test_a_program_that_ends_without_exit_does_not_pass(program):
    assert "could not check" in check(program, "ends_by_itself").stderr
    check("-q", "--error-exitcode=9", program, "ends_by_itself", status=9)
    check("sh", "-c", f"{program} ends_by_itself; true", status=0)


def test_a_command_that_turns_the_checks_off_does_not_pass(program):
    assert "as asked" in check("env", "MM_CHECK=off", program, "starves", "overrun").stderr


def test_a_wrapper_that_is_not_traced_is_mentioned(program):
    report = check("-q", "env", program, "starves", "overrun", status=0).stderr
    assert "--trace-children=yes" in report


@pytest.mark.parametrize("what", ["file", "library", "thread", "running"])
def test_what_the_program_has_left_open_is_not_the_runtimes(program, what):
    assert "no leaks are possible" in check(*EVERY_KIND, program, "leaves_open", status=0).stderr
    assert "no leaks are" not in check(*EVERY_KIND, program, "leaves_open", what, status=9).stderr
    check(program, "leaves_open", what, status=0)


def test_what_setenv_keeps_is_the_runtimes(program):
    check(*EVERY_KIND, program, "sets_variables", status=0)


def test_a_child_does_not_wait_for_the_loaders_lock(program):
    assert "found 1 error, 1 leak" in summary(check(program, "forks_under_the_loaders_lock"))


@pytest.mark.parametrize("flags", [(), ("-q", "--error-exitcode=23")], ids=["own", "valgrind"])
def test_a_program_with_libmm_a_is_checked(build, flags):
    linked = build("check_steps.c", "-Wl,-u,malloc", ROOT / "libmm.a")
    assert "could not" not in check(*flags, linked, "keep", status=0).stderr
    check(*flags, linked, "read-freed")
    check(*flags, linked, "handle-faults", "fault", status=42)
    check(*flags, linked, "fork", "overrun")


def test_the_libmm_a_of_another_release_is_refused(build):
    shutil.copy(ROOT / "libmm.a", "other.a")
    names = run("nm", "-u", "other.a").stdout.split()
    (link,) = [name for name in names if name.startswith("mm_check_link")]
    run("objcopy", f"--redefine-sym={link}=mm_check_link", "other.a")
    linked = build("check_steps.c", "-Wl,-u,malloc", Path("other.a").resolve())
    assert_one_line_error(check(linked, status=1), "libmm.a of another release")
    assert "another release" in check("--strict", "sh", "-c", f"{linked}; true").stderr


def test_mm_runs_helpers_are_not_reported(program):
    assert "(1 process)" in summary(check(MM_RUN, "--fail", 1000, program, "starves", status=0))


def test_gobjects_are_not_possibly_lost(build):
    gobjects = build("check_gobject.c", "-l:libgobject-2.0.so.0")
    check("--leak-check=full", "--error-exitcode=9", gobjects, status=0)


@pytest.mark.parametrize(
    "name, matches",
    [("_M_allocate", True), ("_M_allocate<shop::*>", True), ("_M_allocat", False), ("*<x>", False)],
)
def test_an_inlined_function_goes_by_its_name_in_the_debug_information(build, name, matches):
    Path("known").write_text(f"{{\nname\nMemcheck:Leak\n...\nfun:{name}\n}}\n")
    result = check("--suppress", "known", build("check_frames.cpp"))
    assert ("1 lost block suppressed" in summary(result)) == matches


@pytest.mark.parametrize("flag", ["--json", "--junit", "--log-file"])
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
def test_a_report_on_standard_output_follows_the_programs(flag, name):
    script = f'{{ echo earlier; "$0" {flag}={name} echo own; }} > out'
    run("sh", "-c", script, MM_CHECK, status=None)
    earlier, own, *report = Path("out").read_text().splitlines()
    assert (earlier, own) == ("earlier", "own") and len(report) > 3
    if flag == "--json":
        assert json.loads("".join(report))["command"] == ["echo", "own"]


@pytest.mark.parametrize("flags", [["--log-socket"], ["--xml=yes", "--xml-socket"]])
def test_a_report_goes_to_a_socket(program, flags):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        flags = [*flags[:-1], f"{flags[-1]}=127.0.0.1:{listener.getsockname()[1]}"]
        with subprocess.Popen([MM_CHECK, *flags, program, "starves", "overrun"]):
            listener.settimeout(60)
            with listener.accept()[0] as connection:
                text = connection.makefile().read()
    if "--xml=yes" in flags:
        assert ElementTree.fromstring(text).findtext("error/kind") == "InvalidWrite"
    else:
        assert "Invalid write" in text and "total heap usage: 1 allocs, 1 frees, 8 bytes" in text
    assert_one_line_error(check(*flags, "touch", "ran", status=1), "cannot connect to 127.0.0.1")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "flags",
    [
        "--freelist-vol=1000",
        "--xml-file=out",
        "--show-leak-kinds=all",
        "--trace-children-skip=*/cc",
        "--leak-check=full --no-leaks",
        "--jobs=2",
        "--fail=1000",
    ],
)
def test_a_flag_that_has_no_effect_says_so(program, flags):
    (line,) = check("-q", *flags.split(), program, "starves", status=0).stderr.splitlines()
    assert flags.split()[0].partition("=")[0] in line and ("ignored" in line or "no effect" in line)
