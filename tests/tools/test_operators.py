"""C++'s new and delete: a program sees the same with libmm's as with the runtime's."""

import signal

import pytest

from harness import WITH_LIBMM, check, preloaded, run, summary

SHARED = ("-shared", "-fPIC")
CALLS = {"-DREPLACES_NOTHING": 0, "-DREPLACES_NEW": 12000, "-DREPLACES_MALLOC": 6000}


def expected(replaces):
    return f"{CALLS[replaces]} calls, 1 handled, std::bad_alloc\n"


@pytest.mark.parametrize("replaces", CALLS)
def test_in_the_program(build, replaces):
    program = build("operators.cpp", replaces)
    assert run(program).stdout == preloaded(program).stdout == expected(replaces)
    assert preloaded(program, MM_FILL="junk").stdout == expected(replaces)


def test_replaced_in_a_shared_library(build):
    library = build("operators.cpp", "-DREPLACES_NEW", "-DONLY_REPLACES", *SHARED)
    program = build("operators.cpp", "-DWITH_LIBRARY", library)
    assert run(program).stdout == preloaded(program).stdout == expected("-DREPLACES_NEW")


@pytest.mark.parametrize("replaces", ["-DREPLACES_NOTHING", "-DREPLACES_NEW"])
def test_in_a_plug_in_of_a_c_program(build, replaces):
    command = build("runs_plug_in.c"), build("operators.cpp", replaces, "-DAS_PLUG_IN", *SHARED)
    assert run(*command).stdout == preloaded(*command).stdout == expected(replaces)


def test_each_plug_in_of_a_c_program_keeps_its_own(build):
    plain = build("operators.cpp", "-DAS_PLUG_IN", *SHARED)
    flags = ("-DREPLACES_NEW", "-DAS_PLUG_IN", "-static-libstdc++")
    replacing = build("operators.cpp", *flags, *SHARED)
    command = build("reloads.c"), plain, replacing, plain
    assert preloaded(*command).stdout == run(*command).stdout
    assert expected("-DREPLACES_NEW") in run(*command).stdout


def test_a_plug_in_of_a_linked_c_program_gets_bad_alloc(build):
    plug_in = build("operators.cpp", "-DAS_PLUG_IN", *SHARED)
    host = build("runs_plug_in.c", "-Wl,--no-as-needed", *WITH_LIBMM)
    assert run(host, plug_in).stdout == expected("-DREPLACES_NOTHING")


HOSTS = pytest.mark.parametrize(
    "host_flags", [(), ("-Wl,--no-as-needed", *WITH_LIBMM)], ids=["preloaded", "linked"]
)


@HOSTS
def test_the_first_new_leaves_constructors_in_order_and_waits_for_no_lock(build, host_flags):
    base = build("first_new.cpp", "-DBASE", *SHARED, "-Wl,-z,now")
    middle = build("first_new.cpp", "-DMIDDLE", *SHARED, base)
    top = build("first_new.cpp", "-DTOP", *SHARED, middle)
    preloaded(build("runs_plug_in.c", *host_flags), top, timeout=60)


@HOSTS
def test_a_closed_plug_in_unloads(build, host_flags):
    versions = [build("first_new.cpp", f"-DVERSION={n}", *SHARED) for n in (1, 2)]
    result = preloaded(build("reloads.c", *host_flags), *versions)
    assert result.stdout == "running 1\nunloading 1\nrunning 2\nunloading 2\n"


def test_the_first_new_leaves_dlerror_its_text(build):
    assert "/no/such/plug-in.so: cannot open" in preloaded(build("first_new.cpp")).stdout


@pytest.mark.parametrize("replaces", ["-DREPLACES_NOTHING", "-DREPLACES_NEW"])
def test_with_the_runtime_linked_in(build, replaces):
    program = build("operators.cpp", replaces, "-static-libstdc++", *WITH_LIBMM)
    assert run(program).stdout == expected(replaces)


def test_a_second_delete_is_stopped_in_libmms_own_operator(build, tmp_path):
    source = tmp_path / "twice.cpp"
    source.write_text("int main() { int *volatile p = new int; delete p; delete p; }")
    run("g++", source)
    assert "operator delete(): double free" in preloaded("./a.out", status=-signal.SIGABRT).stderr


def test_a_heap_as_a_memory_resource(build):
    run("sh", "-c", 'ulimit -v 2000000; exec "$0"', build("resource.cpp", *WITH_LIBMM))
    example = build("../../docs/examples/pmr.cpp", *WITH_LIBMM)
    assert run(example).stdout == "in the heap: 1\nthe buffer is full\n"


def test_the_resources_pass_under_mm_check(build):
    program = build("resource.cpp", *WITH_LIBMM)
    assert "fixed heaps were not checked" in summary(check(program, status=0))
