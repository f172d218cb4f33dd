import re
import shutil
import signal
import subprocess

import pytest

from harness import LIBRARY, MM_BENCH, MM_REPORT, MM_RUN, ROOT, assert_one_line_error, run

VARIABLES = re.findall(r'\{"(MM_\w+)"', (ROOT / "src/options/options.c").read_text())


@pytest.mark.parametrize("variable", VARIABLES)
def test_each_variable_has_a_flag_and_is_documented(variable):
    flag = "--" + variable[3:].lower().replace("_", "-")
    assert flag in run(MM_RUN, "--help").stdout
    assert run(MM_RUN, f"{flag}=none", "printenv", variable).stdout == "none\n"
    for page in ("docs/options.md", "docs/man/libmm.3"):
        assert variable in (ROOT / page).read_text()


def test_it_preloads_by_absolute_path_and_keeps_the_rest():
    script = 'echo "$LD_PRELOAD|$MM_RETAIN|$version|$1"'
    result = run(
        MM_RUN,
        "--retain",
        "1 MB",
        "--",
        "sh",
        "-c",
        script,
        "sh",
        "--stats",
        LD_PRELOAD="libm.so.6",
        version="mine",
    )
    assert result.stdout == f"{LIBRARY}:libm.so.6|1 MB|mine|--stats\n" and result.stderr == ""


def test_it_works_through_a_link_from_a_folder_with_a_space(tmp_path):
    (tmp_path / "a b/scripts").mkdir(parents=True)
    shutil.copy(LIBRARY, "a b")
    (tmp_path / "link").symlink_to(shutil.copy(MM_RUN, "a b/scripts"))
    assert run("./link", "--stats", "true").stderr.startswith("libmm: true[")


def test_exit_status_and_signals_are_passed_on():
    run(MM_RUN, "sh", "-c", "exit 7", status=7)
    run(MM_RUN, "no-such-command", status=127)
    with subprocess.Popen(
        [MM_RUN, "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdin.write(b"ready\n")
        process.stdin.flush()
        process.stdout.readline()
        process.terminate()
        assert process.wait() == -signal.SIGTERM


def test_it_warns_about_static_and_set_uid_programs(build, tmp_path):
    assert "statically linked" in run(MM_RUN, build("many_blocks.c", "-static"), "9").stderr
    shutil.copy(shutil.which("true"), "privileged")
    (tmp_path / "privileged").chmod(0o4755)
    assert "set-uid" in run(MM_RUN, "./privileged").stderr


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ((), "no command"),
        (("--bogus", "true"), "unknown option --bogus"),
        (("--profile",), "needs a value"),
        (("--limit", "--", "true"), "needs a value"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    assert_one_line_error(run(MM_RUN, *arguments, status=125), cause)


@pytest.mark.parametrize("tool", [MM_RUN, MM_BENCH, MM_REPORT])
def test_the_version_is_the_headers(tool):
    name, version = run(tool, "--version").stdout.split()
    assert name == tool.name and f'MM_VERSION "{version}"' in (ROOT / "src/mm.h").read_text()
