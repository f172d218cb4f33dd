"""However a program reaches an allocator, it gets libmm's."""

import errno
import signal
import sys

import pytest

from harness import LIBRARY, ROOT, WITH_LIBMM, check, preloaded, run

SHARED = ("-shared", "-fPIC")
AS_LIBRARY = ("-DAS_LIBRARY", *SHARED)
JEMALLOC = ("-Wl,--no-as-needed", "-ljemalloc")


@pytest.mark.parametrize(
    "flags",
    [WITH_LIBMM, (ROOT / "libmm.a",), ("-no-pie", "-fno-pie", *WITH_LIBMM)],
    ids=["shared", "static", "no-pie"],
)
def test_a_deep_bound_plug_in_of_a_linked_program(build, flags):
    assert run(build("deepbind.c", *flags), build("deepbind.c", *AS_LIBRARY)).stderr == ""


@pytest.mark.parametrize("flags", [(), JEMALLOC], ids=["glibc", "jemalloc"])
def test_a_deep_bound_plug_in_under_the_preload(build, flags):
    command = build("deepbind.c", *flags), build("deepbind.c", *AS_LIBRARY, *flags)
    assert preloaded(*command).stderr == ""


def test_mm_check_sees_a_deep_bound_plug_ins_blocks(build):
    command = build("deepbind.c"), build("deepbind.c", *AS_LIBRARY)
    check(*command, status=0)
    assert "exchange" in check(*command, "overrun").stderr


def test_libcs_handle_frees_and_trims_libmms_heap():
    script = """if True:
        import ctypes
        process, libc = ctypes.CDLL(None), ctypes.CDLL("libc.so.6")
        def address(function):
            return ctypes.cast(function, ctypes.c_void_p).value
        for name in open(%r).read().split():
            if hasattr(libc, name) and not name.startswith("_Z"):
                print(name, address(libc[name]) == address(ctypes.CDLL(%r)[name]))
        process.malloc.restype = ctypes.c_void_p
        libc.free(ctypes.c_void_p(process.malloc(100)))
    """ % (str(ROOT / "src/exports.txt"), str(LIBRARY))
    answers = dict(map(str.split, preloaded(sys.executable, "-c", script).stdout.splitlines()))
    assert {"free", "malloc_trim", "__libc_realloc"} < set(answers)
    assert set(answers.values()) == {"True"}


def test_a_libmm_that_is_opened_later_leaves_libc_alone():
    script = f"""if True:
        import ctypes
        ctypes.CDLL({str(LIBRARY)!r})
        process = ctypes.CDLL(None)
        process.strdup.restype = ctypes.c_void_p
        ctypes.CDLL("libc.so.6").free(ctypes.c_void_p(process.strdup(b"text")))
    """
    assert run(sys.executable, "-c", script).stderr == ""


@pytest.mark.parametrize("asks", [(), ("-DNEXT",)], ids=["libc", "next"])
@pytest.mark.parametrize("order", ["{wrapper} {libmm}", "{libmm} {wrapper}"])
def test_a_preloaded_wrapper_on_either_side(build, asks, order):
    wrapper = build("wraps_libcs_malloc.c", *SHARED, *asks)
    assert run("ls", "/", LD_PRELOAD=order.format(wrapper=wrapper, libmm=LIBRARY)).stderr == ""


def test_newer_and_probed_names_reach_a_programs_own_allocator(build):
    preloaded(build("own_allocator.c"))


@pytest.mark.parametrize("options", ["", "MM_MODE=core", "MM_CHECK=on", "MM_PROFILE=profile"])
@pytest.mark.parametrize("flags", [JEMALLOC, WITH_LIBMM], ids=["jemalloc", "alone"])
def test_jemallocs_names_mix_with_the_standard_ones(build, flags, options):
    settings = dict(option.split("=") for option in options.split())
    result = preloaded(build("uses_jemalloc.c", *flags), "blocks", **settings)
    assert "error" not in result.stderr


def test_the_same_holds_on_jemalloc(build):
    run(build("uses_jemalloc.c", *JEMALLOC), "blocks")


def test_mallctl_counts_and_purges_and_leaves_the_rest_to_jemalloc(build):
    version, other = preloaded(build("uses_jemalloc.c", *JEMALLOC), "control").stdout.split()
    assert "libmm" not in version and other == "0"
    version, other = run(build("uses_jemalloc.c", *WITH_LIBMM), "control").stdout.split()
    assert "libmm" in version and other == str(errno.ENOENT)


def test_a_child_can_open_a_library_while_a_thread_polls_mallctl(build):
    run(build("uses_jemalloc.c", *WITH_LIBMM), "polled")


def test_a_plug_in_may_bring_jemalloc_along(build):
    plug_in = build("uses_jemalloc.c", "-DAS_PLUG_IN", *SHARED, *JEMALLOC)
    room_for_its_variables = "glibc.rtld.optional_static_tls=16384"
    preloaded(build("runs_plug_in.c"), plug_in, GLIBC_TUNABLES=room_for_its_variables)


def test_jemalloc_serves_its_own_arenas_and_gets_no_bad_pointer(build):
    program = build("uses_jemalloc.c", *JEMALLOC)
    assert preloaded(program, "arenas").stderr == ""
    assert "dallocx(): invalid" in preloaded(program, "bad", status=-signal.SIGABRT).stderr


def test_tcmallocs_names_mix_with_the_standard_ones(build):
    program = build("uses_tcmalloc.cpp", "-ltcmalloc_minimal")
    run(program)
    assert preloaded(program).stderr == ""
    check(program, status=0)


@pytest.mark.parametrize("flags", [(), ("-Wl,--no-as-needed", *WITH_LIBMM)], ids=["c", "linked"])
def test_a_plug_in_may_bring_tcmalloc_along(build, flags):
    plug_in = build("first_new.cpp", "-DVERSION=1", *SHARED, "-Wl,--no-as-needed", "-ltcmalloc")
    assert "running 1" in preloaded(build("runs_plug_in.c", *flags), plug_in).stdout
