"""mm-check, and the checks of mm-run, as a user meets them. Memcheck's verdicts are in full/."""

import os
import re
import shutil
import signal
import sys
from pathlib import Path

import pytest

from harness import FOUND, MM_CHECK, MM_RUN, PROGRAMS, ROOT
from harness import assert_one_line_error, check, run, summary, without_share

CLEAN = "mm-check: no errors and no leaks"
INCOMPLETE = "mm-check: the check is incomplete; nothing was found in the rest"
ONE_LEAK = "mm-check: found 1 leak of 100 bytes in 1 block"
in_both_modes = pytest.mark.parametrize("mode", [(), ("--no-guard",)], ids=["guards", "zones"])


@pytest.fixture
def steps(build):
    return build("check_steps.c")


@pytest.fixture
def static(build):
    return build("check_steps.c", "-static")


@pytest.fixture
def bugs(build):
    return build("bugs.c")


def test_a_clean_command_keeps_its_status_and_its_streams():
    result = check("--", "sh", "-c", "cat; echo own >&2; exit 5", input="text", status=5)
    assert result.stdout == "text"
    assert re.fullmatch(rf"own\n{CLEAN} \(2 processes\)\n", without_share(result.stderr))


@pytest.mark.parametrize("bug", ["lose", "overrun"])
def test_a_finding_replaces_the_status(steps, bug):
    check("--", steps, bug, "exit")


def test_reachable_blocks_are_no_leaks(steps):
    report = check("--", steps, "keep", status=0).stderr
    assert report == f"{CLEAN} (1 process; 100% of 1 block guarded)\n"


def test_no_leaks_still_finds_errors(steps):
    result = check("--no-leaks", "--", steps, "lose", status=0)
    assert without_share(result.stderr) == "mm-check: no errors (1 process)\n"
    result = check("--no-leaks", "--", steps, "lose", "overrun")
    assert summary(result) == "mm-check: found 1 error (1 process)"


@pytest.mark.parametrize("bug", ["lose", "overrun"])
def test_a_child_with_a_finding_keeps_its_status(steps, bug):
    result = check("--", "sh", "-c", f"{steps} {bug} && {steps} {bug} exit; echo $?")
    assert result.stdout == "7\n"


def test_a_command_that_cannot_be_run():
    Path("data").write_text("text")
    assert_one_line_error(check("--", "./missing", status=127), "./missing", "No such file")
    assert_one_line_error(check("--", "./data", status=126), "./data", "Permission denied")


@pytest.mark.parametrize("arguments", [(), ("--",), ("--gaurd", "--", "true"), ("--suppress",)])
def test_a_mistake_in_the_options(arguments):
    assert "usage: mm-check" in check(*arguments, status=2).stderr


def test_options_after_the_command_are_its_own():
    assert check("echo", "--guard", "--", "x", status=0).stdout == "--guard -- x\n"


@pytest.mark.parametrize("ending", ["exit", "_exit", "_Exit", "quick_exit"])
def test_a_forked_child_reports_its_own_blocks_however_it_ends(steps, ending):
    result = check("--", steps, "keep", "fork", "lose", ending)
    assert result.stdout == "child: 7\n"
    assert summary(result) == f"{ONE_LEAK} (2 processes)"


def test_a_leak_before_fork_counts_once(steps):
    assert summary(check("--", steps, "lose", "fork", "_exit")) == f"{ONE_LEAK} (2 processes)"


def test_a_command_with_an_empty_environment_is_checked(steps):
    assert summary(check("--", "env", "-i", steps, "lose")) == f"{ONE_LEAK} (1 process)"


@pytest.mark.parametrize("spawn", ["spawn", "spawn-bare"])
def test_a_child_of_posix_spawn_is_checked(steps, spawn):
    result = check("--", steps, spawn, steps, "lose", "exit")
    assert result.stdout == "child: 7\n"
    assert summary(result) == f"{ONE_LEAK} (2 processes)"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can change its user")
def test_a_process_that_changes_its_user_is_checked(steps):
    assert summary(check("--", steps, "become-nobody", "lose")) == f"{ONE_LEAK} (1 process)"


def test_a_program_with_a_name_like_a_message(steps):
    shutil.copy(steps, "é [1]: x")
    result = check("--", "./é [1]: x", "overrun")
    assert result.stderr.startswith("mm-check: overrun") and "in é [1]: x[" in result.stderr


@pytest.mark.parametrize("change", ["rm program", "sleep 0.1; cp {} program"], ids=["rm", "cp"])
def test_a_program_that_is_gone_gets_no_other_programs_lines(steps, bugs, change):
    shutil.copy(steps, "program")
    report = check("--", "sh", "-c", f"./program lose; {change.format(bugs)}").stderr
    assert re.search(r"#0  lose \S+/program( \(replaced\))?\+0x", report), report


def test_equal_findings_are_merged_and_the_summary_comes_last(steps):
    job = f"{steps} lose overrun overrun lose"
    result = check("--", "sh", "-c", f"{job}; {job}; {job}; echo late >&2")
    assert re.findall(r"^mm-check: (.*)", without_share(result.stderr), re.M) == [
        "overrun: write at offset 10 of a block of 10 bytes",
        "leak: 600 bytes in 6 blocks, directly lost",
        "found 1 error, 1 leak of 600 bytes in 6 blocks (4 processes)",
    ]
    assert re.search(r"in check_steps\[\d+\] and 2 other processes, 6 times\n", result.stderr)
    assert summary(result).startswith("mm-check: found")


def test_the_directly_lost_come_first(bugs):
    report = check("--", bugs, "cycle", 16).stderr
    assert re.findall(r"^mm-check: leak: .*, (.*)", report, re.M) == [
        "directly lost",
        "lost with other blocks",
    ]


def assert_not_checked(result, *parts):
    (line,) = [line for line in result.stderr.splitlines() if "could not check" in line]
    assert all(str(part) in line for part in parts), line
    assert summary(result).startswith(INCOMPLETE)


def test_a_static_command_is_not_called_clean(static):
    assert_not_checked(check("--", static, "lose", "exit"), static, "statically linked")
    check("-q", static)
    check("--error-exitcode=9", static, status=9)


@pytest.mark.parametrize("way", ["fork", "exec", "spawn"])
def test_a_static_child_is_not_called_clean(steps, static, way):
    shutil.copy(static, "static")
    command = {
        "fork": ["sh", "-c", "./static; ./static; true"],
        "exec": ["env", "./static"],
        "spawn": [steps, "spawn", "./static"],
    }[way]
    result = check("--", *command, status=FOUND if way == "exec" else 0)
    assert_not_checked(result, f"{Path.cwd()}/static: ", "statically")


def test_findings_are_reported_beside_what_was_not_checked(steps, static):
    result = check("--", "sh", "-c", f"{static}; {steps} lose; true")
    assert f"could not check {static}" in result.stderr
    assert summary(result).startswith(ONE_LEAK)


def test_a_program_that_was_not_found_is_no_gap():
    assert summary(check("--", "env", "no-such-program", status=127)).startswith(CLEAN)


def test_a_program_with_its_own_allocator_is_not_called_clean(build):
    result = check("--", build("check_own_malloc.c"))
    assert result.stdout == "done\n"
    assert_not_checked(result, "its own allocator", "check_own_malloc")


def test_a_killed_process_is_not_called_clean(steps):
    result = check("--", steps, "lose", "kill", status=128 + signal.SIGKILL)
    assert_not_checked(result, "check_steps[", "killed by SIGKILL")
    assert_not_checked(check("--", steps, "fork", "kill", status=0), "check_steps[", "killed")


def test_a_killed_process_reports_what_was_noticed_until_then(steps):
    result = check("--", steps, "overrun", "kill")
    assert "killed by SIGKILL" in result.stderr
    assert summary(result) == "mm-check: found 1 error (1 process)"


@pytest.mark.parametrize("parent", [(), ("env",)], ids=["command", "child"])
def test_a_set_gid_program_is_not_called_clean(parent):
    groups = {1} if os.geteuid() == 0 else set(os.getgroups())
    group = min(groups - {os.getgid()}, default=None)
    if group is None:
        pytest.skip("there is no second group")
    program = Path(shutil.copy(shutil.which("id"), "set-gid")).resolve()
    try:
        os.chown(program, -1, group)
    except OSError:
        pytest.skip("a file cannot be given to another group")
    program.chmod(0o2755)
    if run(program, "-g").stdout != f"{group}\n":
        pytest.skip("set-gid has no effect here")
    assert_not_checked(check("--", *parent, program), program, "set-gid")


def test_a_programs_fault_handler_gets_only_its_own_faults(steps):
    check("--", steps, "handle-faults", "fault", status=42)
    result = check("--", steps, "handle-faults", "read-freed")
    assert "use after free: read at offset 0 of a freed block of 64 bytes" in result.stderr


def check_suppressing(content, *command, status):
    Path("known.supp").write_bytes(content if isinstance(content, bytes) else content.encode())
    return check("--suppress", "known.supp", "--", *command, status=status)


@pytest.mark.parametrize(
    "pattern, matches",
    [
        ("lose", True),
        ("^main$", True),
        ("^l*s*e$", True),
        ("programs/check_steps.c", True),
        ("/check_steps$", True),
        ("^ose", False),
        ("^los$", False),
        ("l.se", False),
        ("LOSE", False),
    ],
)
def test_a_pattern_matches_a_function_a_file_or_a_module(steps, pattern, matches):
    result = check_suppressing(f"leak:{pattern}\n", steps, "lose", status=0 if matches else FOUND)
    assert ("1 lost block suppressed" in summary(result)) == matches


SAVED = "# Müller's list\nleak:other\n\nleak:^lose$\n"
WAYS_TO_SAVE = {
    "crlf": SAVED.replace("\n", "\r\n"),
    "cr": SAVED.replace("\n", "\r"),
    "no-last-newline": SAVED.rstrip(),
    "bom": "leak:^lose$\n".encode("utf-8-sig"),
    "joined-boms": "leak:other\n".encode("utf-8-sig") + "leak:^lose$\n".encode("utf-8-sig"),
    "spaces": "\t Leak : ^lose$\u00a0 \n",
    "comment": "leak:^lose$  # since version 2\n",
    "other-sanitizers": "race:other\ninterceptor_via_fun:other\nleak:^lose$\n",
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_suppressions_as_people_save_them(steps, way):
    result = check_suppressing(WAYS_TO_SAVE[way], steps, "lose", status=0)
    assert without_share(result.stderr) == f"{CLEAN} (1 process; 1 lost block suppressed)\n"


@pytest.mark.parametrize(
    "content, parts",
    [
        ("leak:a\nlose\n", ["line 2", "leak:PATTERN", "'lose'"]),
        ("leak:\n", ["line 1"]),
        ("leek:lose\n", ["line 1", "leek"]),
        ("{\n  name\n  Memcheck:Leak\n}\n", ["line 1", "fun:"]),
        ("\n{\n  name\n  Memcheck:Leak\n  fun:a\n", ["line 2", "no }"]),
        ("{\n  name\n  Memcheck:Leek\n  fun:a\n}\n", ["line 1", "Leek"]),
        ("{\n  name\n  Memcheck:Leak\n  func:a\n}\n", ["line 1", "func:a"]),
        (b"\x7fELF\0\0\xff\x1b", ["not UTF-8 text"]),
        (SAVED.encode("utf-16"), ["not UTF-8 text", "UTF-16"]),
        (f"\n{SAVED}".encode("cp1252"), ["line 2", "not UTF-8 text"]),
        ("#" * (2**24 + 1), ["16 MiB"]),
    ],
    ids="bare empty misspelt no-frame open kind frame binary utf-16 cp1252 huge".split(),
)
def test_a_bad_suppression_file_stops_before_the_command_runs(content, parts):
    result = check_suppressing(content, "touch", "ran", status=1)
    assert_one_line_error(result, "known.supp", *parts)
    assert not Path("ran").exists()


def test_a_missing_suppression_file():
    assert_one_line_error(check("--suppress", "missing", "--", "true", status=1), "missing")


def test_several_suppression_files_add_up(build):
    Path("a").write_text("leak:shop::order\n")
    Path("b").write_text("leak:^shop::stock$\n")
    Path("empty").touch()
    files = [f"--suppress={name}" for name in ("a", "empty", "b")]
    result = check(*files, "--", build("check_frames.cpp"), status=0)
    assert "3 lost blocks suppressed" in summary(result)


def test_a_suppression_covers_what_was_lost_with_the_block(bugs):
    result = check_suppressing("leak:make_block\n", bugs, "cycle", 40, status=0)
    assert "2 lost blocks suppressed" in summary(result)


def test_a_suppression_hides_no_error(steps):
    result = check_suppressing("leak:*\n", steps, "lose", "overrun", status=FOUND)
    assert summary(result) == "mm-check: found 1 error (1 process; 1 lost block suppressed)"


def check_with_tools(tools, *command):
    Path("bin").mkdir()
    for tool in tools:
        Path("bin", tool).symlink_to(shutil.which(tool))
    return run(sys.executable, MM_CHECK, "--", *command, status=FOUND, PATH=Path("bin").resolve())


def frames_of_leak(report, size):
    text = re.search(rf"leak: {size} bytes.*\n.*\n  allocated at:\n((?:    #.*\n)+)", report)[1]
    return re.findall(r"#\d+ +(.*)", text)


def place_of(marker):
    source = PROGRAMS / "check_frames.cpp"
    lines = enumerate(source.read_text().splitlines(), 1)
    return next(f"{source}:{number}" for number, line in lines if f"/* {marker} */" in line)


@pytest.mark.parametrize("tool", ["llvm-addr2line", "eu-addr2line", "addr2line"])
def test_frames_are_demangled_and_inlined_with_the_program_on_top(build, tool):
    if not shutil.which(tool):
        pytest.skip(f"{tool} is not installed")
    report = check_with_tools([tool, "nm", "c++filt"], build("check_frames.cpp")).stderr
    assert frames_of_leak(report, 800) == [
        f"shop::Basket::fill(int) {place_of('the inlined new')} (inlined)",
        f"void shop::order<int>(int) {place_of('the inlined call')}",
        f"main {place_of('the order')}",
    ]
    assert frames_of_leak(report, 24)[0] == f"shop::stock(int) {place_of('the vector')}"
    assert frames_of_leak(report, 40)[0] == f"shop::stock(int) {place_of('its elements')}"


def test_without_debug_information_functions_are_still_named(build):
    program = build("check_frames.cpp", "-g0")
    top = frames_of_leak(check("--", program).stderr, 800)[0]
    assert top.startswith(f"void shop::order<int>(int) {program}+0x")


def test_without_the_tools_the_report_says_what_to_install(steps):
    result = check_with_tools([], steps, "lose")
    assert "install binutils" in result.stderr
    assert summary(result) == f"{ONE_LEAK} (1 process)"


@in_both_modes
@pytest.mark.parametrize("size", [1, 16, 1000, 4096, 70_001, 2**20, 40_000_000])
def test_blocks_of_any_size(bugs, mode, size):
    expected = {
        "overrun": f"overrun: write at offset {size} of a block of {size} byte",
        "underrun": f"underrun: write at offset -1 of a block of {size} byte",
        "write-after-free": f"write at offset {size - 1} of a freed block of {size} byte",
        "double-free": f"double free: free() at offset 0 of a freed block of {size} byte",
        "leak": f"leak: {size} byte",
    }
    if not mode:
        expected["read-past-end"] = f"overrun: read at offset {-(-size // 16) * 16} of a block"
        expected["read-after-free"] = f"read at offset {size // 2} of a freed block of {size} byte"
    script = "".join(f"{bugs} {kind} {size}; " for kind in [*expected, "clean"])
    report = check(*mode, "--", "sh", "-c", script).stderr
    assert [text for text in expected.values() if text not in report] == [], report
    assert f"found {len(expected) - 1} errors, 1 leak of {size} byte" in report


@in_both_modes
def test_the_usable_size_is_the_requested_one(steps, mode):
    rows = check(*mode, "--", steps, "usable", status=0).stdout.splitlines()
    assert [len(set(row.split())) for row in rows] == [1] * 6, rows


@pytest.mark.parametrize("option", ["--check", "--check=on", "--check=guard"])
def test_mm_run_aborts_at_the_first_error(steps, option):
    assert run(MM_RUN, option, steps, "lose", "keep").stderr == ""
    report = run(MM_RUN, option, steps, "overrun", status=-signal.SIGABRT).stderr
    assert "overrun: write at offset 10 of a block of 10 bytes" in report


def test_mm_run_can_go_on_after_an_error(steps):
    result = run(MM_RUN, "--check", "--on-error=report", steps, "overrun", "exit", status=7)
    assert "overrun: write at offset 10" in result.stderr


@pytest.mark.parametrize("mode", ["guard", "sample"])
def test_mm_run_stops_at_a_read_of_a_freed_block(steps, mode):
    result = run(MM_RUN, f"--check={mode}", steps, "read-freed", status=None)
    assert result.returncode < 0
    assert "use after free: read at offset 0 of a freed block of 64 bytes" in result.stderr
    assert re.findall(r"^  (\w+) at:", result.stderr, re.M) == ["accessed", "freed", "allocated"]


@pytest.mark.parametrize("options", [(), ("--check",)])
def test_only_guards_see_reads(steps, options):
    assert run(MM_RUN, *options, steps, "read-freed").stderr == ""


def listed_leaks(*command):
    report = run(MM_RUN, *command).stderr
    listed = re.findall(r"^  (\d+) bytes in 1 block, (lost)?", report, re.M)
    return [(int(size), bool(mark)) for size, mark in listed]


def test_mm_run_lists_only_the_lost(steps):
    assert listed_leaks("--leaks=lost", steps, "keep", "lose") == [(100, True)]


def test_mm_run_lists_the_lost_first_and_marked(steps):
    listed = listed_leaks("--leaks", steps, "keep", "lose")
    assert [(size // 1000, is_lost) for size, is_lost in listed] == [(0, True), (5, False)]


def examples_of_the_guide():
    """Each command, and a pattern for its output: `...` is any lines, and pids differ."""
    guide = (ROOT / "docs/checking.md").read_text()
    for block in re.findall(r"^```text\n(.*?)^```", guide, re.M | re.S):
        for example in re.split(r"^\$ ", block, flags=re.M)[1:]:
            command, *shown = without_pids(example).splitlines()
            lines = (r"(?:.*\n)*" if line == "..." else re.escape(line) + "\n" for line in shown)
            yield command, "".join(lines)


def without_pids(text):
    return re.sub(r"(?<=\[)\d+(?=\])|(?<===)\d+(?===)", "PID", text)


@pytest.mark.parametrize("with_valgrind", [False, True], ids=["own-tools", "valgrind"])
def test_the_examples_print_what_the_guide_shows(with_valgrind):
    if with_valgrind and not shutil.which("valgrind"):
        pytest.skip("valgrind is not installed")
    examples = list(examples_of_the_guide())
    assert len(examples) == (ROOT / "docs/checking.md").read_text().count("\n$ ")
    compilation, *rest = examples
    chosen = [example for example in rest if ("valgrind" in example[0]) == with_valgrind]
    assert chosen
    shutil.copy(ROOT / "docs/buggy.c", ".")
    path = f"{ROOT}/scripts:{os.environ['PATH']}"
    for command, pattern in [compilation, *chosen]:
        output = run("sh", "-c", f"exec 2>&1; {command}", status=None, PATH=path).stdout
        output = without_pids(output.replace(f"{Path.cwd()}/", ""))
        assert re.fullmatch(pattern, output), f"$ {command}\n{output}"


def test_a_shell_started_after_clearenv_is_checked(build):
    script = f"import os; os.environ.clear(); os.system('{build('bugs.c')} overrun 10')"
    result = run(ROOT / "scripts/mm-check", "/usr/bin/python3", "-c", script, status=23)
    assert "overrun: write at offset 10" in result.stderr


@pytest.mark.parametrize("script", ["env MM_CHECK=off true", "sleep 2 >/dev/null 2>&1 &"])
def test_a_child_that_escapes_makes_no_clean_run(script):
    assert "incomplete" in run(MM_CHECK, "--wait=0.1", "sh", "-c", script).stderr
