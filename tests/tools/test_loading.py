"""The ways in which the library gets into a process."""

import os
import re
import shutil
import subprocess

import pytest

from harness import BUILD, LIBRARY, ROOT, WITH_LIBMM, listed_scenarios, preloaded, run

AS_LIBRARY = ("-DAS_LIBRARY", "-shared", "-fPIC")
ACTIVE = "statistics (fast mode"


def defined_names(*nm_arguments):
    lines = run("nm", "--defined-only", *nm_arguments).stdout.splitlines()
    return sorted(line.split()[2] for line in lines if len(line.split()) == 3)


def test_exports_are_exactly_the_listed_names_and_unversioned():
    listed = sorted((ROOT / "src/exports.txt").read_text().split())
    assert defined_names("-D", LIBRARY) == listed
    in_archive = [name for name in listed if not name.startswith(("_Z", "tc_"))]
    assert defined_names("-g", ROOT / "libmm.a") == in_archive


def test_every_function_of_the_header_is_listed():
    header = re.sub(
        r"/\*.*?\*/|#.*", "", (ROOT / "src/mm.h").read_text().split("#ifdef MM_TRACK")[0]
    )
    declared = set(re.findall(r"^\w.*?\b(mm_\w+)\(", header, re.M))
    listed = (ROOT / "src/exports.txt").read_text().split()
    assert declared == {name for name in listed if name.startswith("mm_")}


def test_the_piecewise_copy_is_not_compiled_to_the_instruction_that_it_avoids():
    code = run("objdump", "--disassemble=copy_in_pieces", LIBRARY).stdout
    assert "<copy_in_pieces>:" in code and "rep movs" not in code


def test_the_library_needs_only_libc_and_has_its_soname():
    dynamic = run("readelf", "-d", LIBRARY).stdout
    assert "soname: [libmm.so.1]" in dynamic
    needed = re.findall(r"Shared library: \[(.*)\]", dynamic)
    assert [name for name in needed if not name.startswith("ld-linux")] == ["libc.so.6"]


def test_it_is_silent_when_nothing_is_set(subject):
    assert preloaded(subject, "leak", "threads", "fork").stderr == ""


@pytest.mark.parametrize("first", [(), ("-Wl,-z,initfirst",)])
def test_allocation_before_main_and_after_it_follows_the_options(build, first):
    library = build("early_and_late.c", *AS_LIBRARY, *first)
    result = preloaded(
        build("early_and_late.c", "-Wl,--no-as-needed", library), MM_FILL="junk", MM_LEAKS=1
    )
    places = ["constructor", "destructor", "exit", "preinit"]
    assert sorted(result.stdout.splitlines()) == [f"{place} aa" for place in places]
    assert result.stderr.endswith("no leaks\n")


def test_dlopen_late_with_earlier_fork_handlers_and_dlclose_early(build):
    assert run(build("opens_libmm.c"), LIBRARY, timeout=60).stderr == ""


@pytest.mark.parametrize("flags", [(ROOT / "libmm.a",), WITH_LIBMM], ids=["static", "shared"])
def test_a_thread_that_a_fork_handler_starts_keeps_its_locks(build, flags):
    assert run(build("thread_in_fork_handler.c", *flags), timeout=60).stderr == ""


@pytest.mark.parametrize(
    "flags",
    [
        WITH_LIBMM,
        ("-no-pie", "-fno-pie", *WITH_LIBMM),
        (ROOT / "libmm.a",),
        ("-static", "-Wl,-u,malloc", f"-L{ROOT}", "-lmm"),
    ],
)
def test_linking_makes_libmm_the_allocator(build, flags):
    result = run(build("linked.c", *flags), MM_STATS=1)
    assert result.stdout.startswith("served by libmm")
    assert ACTIVE in result.stderr and "brk 0" not in result.stderr


def test_as_needed_keeps_the_library_when_told_to(build):
    flags = ("-Wl,--as-needed", "-Wl,--push-state,--no-as-needed", *WITH_LIBMM, "-Wl,--pop-state")
    assert ACTIVE in run(build("only_new.cpp", *flags), MM_STATS=1).stderr


def test_cxx_runs_the_new_handler_and_throws(build):
    assert preloaded(build("only_new.cpp")).stdout == "bad_alloc after 2 calls of the handler\n"


def test_a_set_gid_program_ignores_the_environment(build, tmp_path):
    groups = [65534] if os.geteuid() == 0 else [g for g in os.getgroups() if g != os.getegid()]
    if not groups or os.statvfs(tmp_path).f_flag & os.ST_NOSUID:
        pytest.skip("no set-gid program can be made here")
    program = shutil.copy(build("linked.c", ROOT / "libmm.a"), tmp_path)
    settings = dict(MM_STATS=1, MM_SNAPSHOT="heap", MM_MODE="nonsense")
    assert ACTIVE in run(program, **settings).stderr
    os.remove("heap")
    os.chown(program, -1, groups[0])
    os.chmod(program, 0o2755)
    assert run(program, **settings).stderr == "" and not os.path.exists("heap")


PAGE_SCENARIOS = [
    "calloc_is_zero_after_locking",
    "threads_share_blocks",
    "a_warm_loop",
    "a_live_block_at_the_top",
    "an_untouched_calloc",
    "holes_between_live_blocks",
]


@pytest.mark.parametrize("setting", ["always", "never"])
def test_results_do_not_depend_on_the_systems_huge_pages(setting):
    def disable_huge_pages():
        import ctypes

        assert ctypes.CDLL(None).prctl(41, 1, 0, 0, 0) == 0  # PR_SET_THP_DISABLE

    program = BUILD / "tests/scenarios-wrapped"
    names = [
        name for name, _ in listed_scenarios(program) if name.startswith(tuple(PAGE_SCENARIOS))
    ]
    assert len(names) == len(PAGE_SCENARIOS)
    for name in names:
        if setting == "always":
            run(program, name, HUGE_PAGES="always")
        else:
            subprocess.run([program, name], preexec_fn=disable_huge_pages, check=True, timeout=120)


def test_a_program_that_wraps_malloc_has_one_heap_and_is_called(build):
    expected = "5 ours, 3 allocations, 1 reallocations, 5 frees\n"
    assert preloaded(build("wraps_malloc.c")).stdout == expected
    assert run(build("wraps_malloc.c", "-Wl,--no-as-needed", *WITH_LIBMM)).stdout == expected


@pytest.mark.parametrize("where", [(), ("thread",)], ids=["main", "thread"])
@pytest.mark.parametrize("sizes", [(16, 1), (16, 6), (16, 12), (1024, 4), (8192, 3), (65536, 2)])
def test_locked_memory_goes_nearly_as_far_as_on_glibc(build, sizes, where):
    command = build("locks_memory.c"), *sizes, *where
    on_glibc = run(*command, status=None)
    if on_glibc.returncode == 77:
        pytest.skip("the limit on locked memory cannot be set to 8 MiB")
    assert int(preloaded(*command).stdout) >= 0.8 * int(on_glibc.stdout)


def run_scenario(name, program="scenarios", **settings):
    result = run(BUILD / "tests" / program, name, status=None, timeout=120, **settings)
    if result.returncode == 77:
        pytest.skip(result.stderr)
    assert result.returncode == 0, result.stderr[-3000:]
    return result


OPTIONS = [
    "MM_MODE=fast",
    "MM_MODE=core MM_FIT=best",
    "MM_RETAIN=0",
    "MM_HUGE_PAGES=all",
    "MM_FILL=junk",
    "MM_LIMIT=1G",
    "MM_FAIL=1000000000",
    "MM_STATS=1",
    "MM_STATS=1 MM_LOG=log",
    "MM_LEAKS=1",
    "MM_PROFILE=profile",
    "MM_SNAPSHOT=heap",
    "MM_PROFILE=profile MM_SNAPSHOT=heap MM_AT_PEAK=1",
    "MM_PROFILE=profile MM_SNAPSHOT=heap MM_SIGNAL=USR1",
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize(
    "name", ["a_signal_handler_exits_from_inside_malloc", "there_is_no_hidden_thread"]
)
def test_with_each_option(name, options):
    run_scenario(name, **dict(option.split("=") for option in options.split()))


def test_a_signal_handler_exits_beside_the_background_thread():
    run_scenario("a_signal_handler_exits_from_inside_malloc", MM_BACKGROUND="on")


@pytest.mark.parametrize("mode", ["fast", "core"])
def test_statistics_at_exit_need_only_write(mode):
    report = run_scenario("exit_with_nothing_but_write", MM_STATS=1, MM_MODE=mode).stderr
    assert f"statistics ({mode} mode" in report and "allocations by size" in report


@pytest.mark.parametrize(
    "settings, words",
    [
        (dict(MM_LEAKS=1), "3145728 bytes"),
        (dict(MM_STATS=1, MM_LOG="log"), ACTIVE),
        (dict(MM_PROFILE="profile"), "MM_PROFILE: cannot write"),
        (dict(MM_SNAPSHOT="heap"), "MM_SNAPSHOT: cannot write"),
    ],
)
def test_reports_survive_refused_file_calls(settings, words):
    assert words in run_scenario("exit_with_file_calls_refused", **settings).stderr
    assert os.listdir() == []


@pytest.mark.parametrize("work", ["pages_are_released", "a_huge_page_is_faulted_in"])
def test_nobody_waits_for_the_kernel(work):
    run_scenario(f"nobody_waits_while_{work}", program="scenarios-wrapped")


@pytest.mark.parametrize(
    "harm",
    ["makes_no_malloc_fail_under_a_limit", "wipes_no_block_of_a_handler_that_interrupts_another"],
)
def test_a_release_with_no_lock_does_no_harm(harm):
    run_scenario(f"a_release_{harm}", program="scenarios-wrapped")
