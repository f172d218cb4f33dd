"""C++'s new and delete: a program sees the same with libmm's as with the runtime's."""

import signal

import pytest

from harness import WITH_LIBMM, preloaded, run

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


@pytest.mark.parametrize("replaces", ["-DREPLACES_NOTHING", "-DREPLACES_NEW"])
def test_with_the_runtime_linked_in(build, replaces):
    program = build("operators.cpp", replaces, "-static-libstdc++", *WITH_LIBMM)
    assert run(program).stdout == expected(replaces)


def test_a_second_delete_is_stopped_in_libmms_own_operator(build, tmp_path):
    source = tmp_path / "twice.cpp"
    source.write_text("int main() { int *volatile p = new int; delete p; delete p; }")
    run("g++", source)
    assert "operator delete(): double free" in preloaded("./a.out", status=-signal.SIGABRT).stderr
