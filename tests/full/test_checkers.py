"""Valgrind, sanitizers, fuzzing and a kernel that refuses."""

import os
import platform

import pytest

from harness import BUILD, LIBRARY, WITH_LIBMM, listed_scenarios, run

MEMCHECK = ["valgrind", "-q", "--error-exitcode=9", "--soname-synonyms=somalloc=nouserintercepts"]
FINDINGS = {
    "overrun": "Invalid write of size 1",
    "use-after-free": "Invalid read of size 1",
    "leak": "50 bytes in 1 blocks are definitely lost",
    "none": "",
}


@pytest.mark.parametrize("mistake", FINDINGS)
@pytest.mark.parametrize("family", ["preload", "mm", "private"])
def test_memcheck_finds_the_programs_mistakes(build, family, mistake):
    settings = {"LD_PRELOAD": LIBRARY} if family == "preload" else {}
    program = build("mistakes.c", *(["-DWITHOUT_LIBMM"] if settings else WITH_LIBMM))
    result = run(
        *MEMCHECK,
        "--leak-check=full",
        program,
        family,
        mistake,
        status=0 if mistake == "none" else 9,
        **settings,
    )
    assert FINDINGS[mistake] in result.stderr
    # libmm described the block, and not Valgrind's own malloc.
    assert "vg_replace_malloc" not in result.stderr


def test_annotations_raise_no_false_alarm(subject):
    run(*MEMCHECK, BUILD / "tests/scenarios-wrapped", "threads_share_private_and_fixed_heaps")
    run(*MEMCHECK, subject, "libc", "realloc", "spike", "fork", LD_PRELOAD=LIBRARY)


def test_the_library_itself_is_clean_under_memcheck(make_variant, subject):
    # Without annotations nothing is muted, and the fast mode runs.
    targets = ["tests/direct", "tests/scenarios", "tests/planted"]
    folder = make_variant("unannotated", targets, CPPFLAGS="-DMM_NO_VALGRIND")
    for name in (
        "threads_can_be_walked_checked_and_trimmed",
        "survivors_of_one_size_leave_room_for_another",
    ):
        run(*MEMCHECK, "--fair-sched=yes", folder / "tests/scenarios", name)
    run(
        *MEMCHECK,
        subject,
        "realloc",
        "spike",
        LD_PRELOAD=folder / "libmm.so",
        MM_STATS=1,
        MM_PROFILE="profile",
        MM_SNAPSHOT="heap",
    )
    criterion = [*MEMCHECK[:3], "--trace-children=yes", "--exit-on-first-error=yes"]
    run(*criterion, folder / "tests/direct", "--filter", "@(free|realloc|tracked)/*")
    assert "Invalid read" in run(*criterion, folder / "tests/planted", status=1).stderr


def test_undefined_behaviour_sanitizer(make_variant):
    flags = "-O2 -g -fsanitize=undefined -fno-sanitize-recover=all"
    folder = make_variant("ubsan", ["tests/direct", "tests/scenarios"], CC="gcc", CFLAGS=flags)
    run(folder / "tests/direct")
    for name, needs in listed_scenarios(folder / "tests/scenarios"):
        # These count on an untouched heap, and the sanitizer's runtime allocates before main.
        if "MM_FAIL" not in needs and "break" not in name and "survivors" not in name:
            result = run(folder / "tests/scenarios", name, status=None, **needs)
            assert result.returncode in (0, 77), f"{name}: {result.stderr}"


@pytest.mark.parametrize(
    "settings", [{}, {"MM_RETAIN": "0"}, {"MM_STATS": "1", "MM_PROFILE": "profile"}]
)
def test_thread_sanitizer(make_variant, settings):
    folder = make_variant(
        "tsan", ["tests/scenarios-direct"], CC="gcc", CFLAGS="-O2 -g -fsanitize=thread"
    )
    # TSan cannot cope with the wider address randomisation of recent kernels.
    program = ["setarch", platform.machine(), "-R", folder / "tests/scenarios-direct"]
    names = [name for name, _ in listed_scenarios(*program)]
    for name in names if not settings else [name for name in names if "walked" in name]:
        assert "ThreadSanitizer" not in run(*program, name, **settings).stderr


@pytest.mark.parametrize("target, runs", [("options", 100000), ("heap", 20000)])
def test_fuzzing(make_variant, target, runs):
    flags = "-O2 -g -fsanitize=fuzzer-no-link,undefined -fno-sanitize-recover=all"
    folder = make_variant("fuzz", [f"tests/fuzz-{target}"], CC="clang", CFLAGS=flags)
    seconds = os.environ.get("FUZZ_SECONDS")
    length = f"-max_total_time={seconds}" if seconds else f"-runs={runs}"
    result = run(
        folder / f"tests/fuzz-{target}", "-seed=1", "-close_fd_mask=2", length, timeout=None
    )
    assert "Done " in result.stderr
    print(result.stderr.splitlines()[-1])


@pytest.mark.parametrize(
    "settings", [{}, {"MM_MODE": "core"}, {"MM_RETAIN": "1M", "MM_FIT": "best"}]
)
def test_each_system_call_is_refused_in_turn(settings):
    result = run(
        BUILD / "tests/scenarios-wrapped", "each_system_call_is_refused_in_turn", **settings
    )
    assert "calls refused in turn" in result.stdout
