"""mm-check in a project's CI: choosing processes, its files, and Valgrind's command line."""

import json
import re
import shutil
import signal
from pathlib import Path
from xml.etree import ElementTree

import pytest

from harness import FOUND, ROOT, assert_one_line_error, check, summary


@pytest.fixture
def steps(build):
    return build("check_steps.c")


@pytest.fixture
def job(steps):
    """A leaking compiler, and a test with an overrun."""
    for name in ("tools/cc", "build/test"):
        Path(name).parent.mkdir()
        shutil.copy(steps, name)
    return ("sh", "-c", "tools/cc lose spawn build/test overrun; true")


@pytest.mark.parametrize(
    "choice", ["--only=*/build/*", "--only=build/*", "--skip=*/tools/*", "--skip=./tools/cc"]
)
def test_only_the_chosen_programs_are_checked(job, choice):
    assert "found 1 error, 1 leak" in summary(check(*job))
    assert "found 1 error (" in summary(check("--strict", choice, *job))


def test_a_static_program_that_is_not_chosen_is_no_gap(build, steps):
    job = ("sh", "-c", f"{build('check_steps.c', '-static')}; {steps}")
    check(*job, status=0)
    check("--strict", *job)
    assert "(1 process)" in summary(check("--strict", "--only", steps, *job, status=0))


def test_a_glob_may_lead_through_a_link(job):
    Path("link").symlink_to("build")
    assert "found 1 error (" in summary(check("--only", f"{Path.cwd()}/link/*", *job))


def test_choosing_nothing_is_not_called_clean():
    assert "chose no program" in check("--strict", "--only", "/nowhere/*", "true").stderr


def without_what_varies(report):
    for finding in report["errors"] + report["leaks"]:
        finding["processes"] = len(finding["processes"])
        for title, frames in finding["stacks"].items():
            finding["stacks"][title] = [(sorted(each), each["function"]) for each in frames]
    return report | {"command": report["command"][1:]}


def test_the_json_is_as_the_sample_of_version_1(steps):
    check("--json", "report.json", steps, "lose", "overrun", "exit")
    sample = json.loads((ROOT / "tests/formats/check-1.json").read_text())
    written = json.loads(Path("report.json").read_text())
    assert without_what_varies(written) == without_what_varies(sample)
    check("--json", "report.json", steps, status=0)


def test_junit_has_a_failure_for_each_finding(steps):
    program = shutil.copy(steps, "a <b> & \x1b")

    def failures(*arguments, status=FOUND):
        check("--junit", "report.xml", *arguments, status=status)
        suite = ElementTree.parse("report.xml").find("testsuite")
        assert int(suite.get("failures")) == len(suite.findall("*/failure"))
        return [case.get("name").split()[0] for case in suite.findall("testcase[failure]")]

    assert failures(f"./{program}", "lose", "overrun") == ["overrun:", "leak:"]
    assert failures(steps, status=0) == []
    assert failures(steps, "fork", "kill", status=0) == []
    assert failures("--strict", steps, "fork", "kill") == ["the"]


@pytest.mark.parametrize("option", ["--json", "--junit", "--log-file"])
def test_a_report_that_cannot_be_written_stops_before_the_command(steps, option):
    shutil.copy(steps, "program")
    for path in ("program", "no/folder"):
        assert_one_line_error(check(f"{option}={path}", "touch", "ran", status=1), path)
    assert not Path("ran").exists()


def test_with_valgrinds_flags_the_status_is_valgrinds(steps):
    assert check("-q", steps, "lose", "exit", status=7).stderr == ""
    assert "Invalid write" in check("-q", steps, "overrun", status=0).stderr
    check("--error-exitcode=9", steps, "overrun", status=9)
    check("--error-exitcode=9", steps, "lose", status=0)
    full = ("--error-exitcode=9", "--leak-check=full")
    check(*full, steps, "lose", status=9)
    check(*full, steps, "keep", status=0)
    check(*full, "--errors-for-leak-kinds=all", steps, "keep", status=9)
    check(*full, "--errors-for-leak-kinds=none", steps, "lose", status=0)
    assert "Invalid read" in check(*full, steps, "fault", status=-signal.SIGSEGV).stderr
    check(*full, "--trace-children=yes", "sh", "-c", f"{steps} fault; true", status=9)


def test_children_are_traced_as_valgrind_would(job):
    def found(*flags):
        report = check("-q", "--leak-check=full", *flags, *job, status=0).stderr
        return re.findall(r"Invalid write|100 bytes|could not check", report)

    assert found() == []
    assert found("--trace-children=yes") == ["100 bytes", "Invalid write"]
    assert found("--trace-children=yes", "--trace-children-skip=*/none,*/test") == ["100 bytes"]
    assert found("--trace-children=yes", "--trace-children-skip=*/cc") == []
    assert found("--only=*/test") == ["Invalid write"]


def test_a_child_that_is_not_traced_runs_without_libmm():
    maps = check("-q", "sh", "-c", "cat /proc/self/maps; true", status=0).stdout
    assert "libc" in maps and "libmm" not in maps


def test_each_process_gets_its_own_log(steps):
    result = check("--log-file=%q{STEM}.%p.100%%", steps, "fork", "overrun", status=0, STEM="log")
    logs = {path.name.split(".")[1]: path.read_text() for path in Path().glob("log.*.100%")}
    assert result.stderr == "" and len(logs) == 2
    for pid, text in logs.items():
        assert all(line.startswith(f"=={pid}== ") for line in text.splitlines())
    assert sorted(re.findall(r"SUMMARY: (\d) errors", "".join(logs.values()))) == ["0", "1"]


def test_a_check_that_libmm_cannot_make_gets_one_line(steps):
    flags = ("-q", "--track-origins=yes", "--track-fds=no", "--error-limit=no")
    result = check(*flags, steps, "exit", status=7)
    assert_one_line_error(result, "--track-origins=yes is ignored")


@pytest.mark.parametrize(
    "flag", "--leak-check=much --num-callers=0 --show-leak-kinds=x --xml=yes --log-file=%z".split()
)
def test_a_bad_value_names_its_flag(flag):
    assert flag in summary(check(flag, "true", status=2))


def test_valgrinds_standing_flags_count_only_with_its_others(steps):
    Path(".valgrindrc").write_text("--leak-check=full\r\n")
    check("-q", steps, "lose", status=9, VALGRIND_OPTS="--error-exitcode=9")
    check(steps, "lose", VALGRIND_OPTS="--error-exitcode=9")


ENTRY = "# known\n{\n  Müller's\n  Memcheck:Leak\n  fun:malloc\n\n  ...\n  fun:ma?n\n}\n"


@pytest.mark.parametrize(
    "content",
    [
        ENTRY.replace("\n", "\r\n").encode("utf-8-sig"),
        ENTRY.replace("Memcheck:Leak", "memcheck : leak").rstrip().encode(),
        f"leak:other\n{ENTRY}{{\n x\n Helgrind:Race\n fun:a\n}}\n".encode(),
    ],
    ids=["windows", "typed", "mixed"],
)
def test_valgrinds_suppressions_as_people_save_them(steps, content):
    Path("known").write_bytes(content)
    result = check("--suppress", "known", steps, "lose", "overrun")
    assert summary(result) == "mm-check: found 1 error (1 process; 1 lost block suppressed)"


@pytest.mark.parametrize(
    "lines, matches",
    [
        ("fun:malloc fun:lose fun:main", True),
        ("obj:*/vgpreload_memcheck* obj:*/check_steps", True),
        ("fun:*alloc src:check_steps.c ... fun:(below*main)", True),
        ("fun:lose", False),
        ("fun:calloc fun:lose", False),
        ("fun:malloc fun:main", False),
        ("fun:malloc src:check_steps.c:1", False),
        ("match-leak-kinds:possible fun:malloc", False),
    ],
)
def test_an_entry_matches_from_the_top_of_the_stack(steps, lines, matches):
    Path("known").write_text("\n".join(["{", "name", "Memcheck:Leak", *lines.split(), "}"]))
    check("--suppress", "known", steps, "lose", status=0 if matches else FOUND)


def test_an_entry_may_reach_the_bottom_of_a_threads_stack(build):
    Path("known").write_text("{\nname\nMemcheck:Leak\nfun:malloc\n...\nfun:clone\n}\n")
    leak = (build("check_kinds.c"), "result_of_thread", "lose")
    if "clone" not in check("--leak-check=full", *leak, status=0).stderr:
        pytest.skip("libc's own symbols are not installed")
    check("--suppress", "known", *leak, status=0)
