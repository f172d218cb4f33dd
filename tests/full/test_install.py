"""Installs into scratch folders, removes the checkout, and uses what is left."""

import os
import re
import shutil
from pathlib import Path

import pytest

from harness import PROGRAMS, ROOT, run

ACTIVE = "statistics (fast mode"

UBUNTUS_FLAGS = {
    "DEB_CFLAGS_APPEND": "-flto=auto -ffat-lto-objects -fno-omit-frame-pointer -fcf-protection",
    "DEB_CPPFLAGS_SET": "-D_FORTIFY_SOURCE=3",
    "DEB_LDFLAGS_APPEND": "-Wl,-Bsymbolic-functions -flto=auto -ffat-lto-objects",
}

TOOLS = ("mm-run", "mm-bench", "mm-check", "mm-profile", "mm-report", "mm-stat")


def clone(folder):
    """Clones the working tree as it is, through a repository of its own."""
    origin = folder / "origin"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).stdout.splitlines():
        if (ROOT / name).exists():
            (origin / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, origin / name)
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "-A"], [*identity, "commit", "-m", "Snapshot"]):
        run("git", *command, cwd=origin)
    run("git", "clone", origin.as_uri(), folder / "checkout")
    shutil.rmtree(origin)
    return folder / "checkout"


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    checkout = clone(folder)
    prefix = folder / "prefix"
    run(
        "make",
        "-j4",
        "install",
        f"PREFIX={prefix}",
        f"LIBDIR={prefix}/lib64",
        "CC=clang",
        "LDFLAGS=-Wl,-Bsymbolic-functions",
        cwd=checkout,
    )
    staged = ["PREFIX=/opt/mm", f"DESTDIR={folder}/staged area"]
    run("make", "install", *staged, cwd=checkout)
    assert (folder / "staged area/opt/mm/lib/libmm.so.1").exists()
    run("make", "uninstall", *staged, cwd=checkout)
    run("make", "deb", cwd=checkout, **UBUNTUS_FLAGS)
    assert run("git", "status", "--porcelain", cwd=checkout).stdout == ""
    (package,) = (checkout / "build").glob("*.deb")
    shutil.copy(package, folder / "libmm.deb")
    run("dpkg-deb", "-x", package, folder / "unpacked")
    shutil.rmtree(checkout)
    return folder


class Installation:
    def __init__(self, prefix, sysroot):
        self.prefix = prefix
        (self.library,) = prefix.rglob("libmm.so.1")
        self.bin, self.man = prefix / "bin", prefix / "share/man"
        (pc_file,) = prefix.rglob("libmm.pc")
        self.settings = {"PKG_CONFIG_PATH": pc_file.parent, "LD_LIBRARY_PATH": pc_file.parents[1]}
        if sysroot:
            self.settings["PKG_CONFIG_SYSROOT_DIR"] = sysroot

    def flags(self, *options):
        return run(
            "pkg-config", "--cflags", "--libs", *options, "libmm", **self.settings
        ).stdout.split()


@pytest.fixture(params=["source", "package"])
def installed(request, scratch):
    if request.param == "source":
        return Installation(scratch / "prefix", None)
    return Installation(scratch / "unpacked/usr", scratch / "unpacked")


def test_uninstall_leaves_no_file(scratch):
    assert [path for path in (scratch / "staged area").rglob("*") if not path.is_dir()] == []


def test_the_tools_find_the_library(installed):
    result = run(installed.bin / "mm-run", "--stats", "--snapshot", "heap", "sort", input="b\na\n")
    assert result.stdout == "a\nb\n" and ACTIVE in result.stderr
    run(installed.bin / "mm-report", "heap", "-o", "page.html")
    assert "| libmm" in run(installed.bin / "mm-bench", "-n2", "--only=glibc,libmm", "true").stdout
    version = run("pkg-config", "--modversion", "libmm", **installed.settings).stdout
    run(installed.bin / "mm-check", "-q", "true")
    run(installed.bin / "mm-profile", "ls")
    assert "drawFlame" in Path("mm-profile.html").read_text()
    for tool in TOOLS:
        assert run(installed.bin / tool, "--version").stdout == f"{tool} {version}"


def test_the_man_pages_render_without_warnings(installed):
    for page in ("libmm", *TOOLS):
        result = run("man", "--warnings", "-M", installed.man, page)
        assert (
            "SYNOPSIS" in result.stdout and "@VERSION@" not in result.stdout and not result.stderr
        )


def test_pkg_config_links_it_under_as_needed_and_statically(installed):
    run("cc", "-D_GNU_SOURCE", PROGRAMS / "linked.c", *installed.flags())
    assert run("./a.out", **installed.settings).stdout.startswith("served by libmm")
    run("g++", "-Wl,--as-needed", PROGRAMS / "only_new.cpp", *installed.flags())
    assert ACTIVE in run("./a.out", MM_STATS=1, **installed.settings).stderr
    run("g++", "-static", PROGRAMS / "only_new.cpp", *installed.flags("--static"))
    assert ACTIVE in run("./a.out", MM_STATS=1).stderr


@pytest.mark.parametrize("replaces", ["-DREPLACES_NEW", "-DREPLACES_MALLOC"])
def test_a_program_may_replace_malloc_or_new_under_a_distributions_flags(
    installed, build, replaces
):
    program = build("operators.cpp", replaces)
    assert run(program, LD_PRELOAD=installed.library).stdout == run(program).stdout


def example(language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs/install.md").read_text(), re.S)[1]


@pytest.mark.parametrize("target", ["libmm::mm", "libmm::mm-static"])
@pytest.mark.parametrize("source", ["tests/programs/only_new.cpp", "docs/examples/pmr.cpp"])
def test_the_cmake_example(installed, target, source):
    Path("CMakeLists.txt").write_text(example("cmake").replace("libmm::mm)", f"{target})"))
    shutil.copy(ROOT / source, "main.cpp")
    flags = "-DCMAKE_EXE_LINKER_FLAGS=-Wl,--as-needed"
    run("cmake", "-B", "out", flags, f"-Dlibmm_DIR={installed.library.parent}/cmake/libmm")
    run("cmake", "--build", "out")
    assert ACTIVE in run("out/app", MM_STATS=1).stderr
    assert ("libmm.so" in run("ldd", "out/app").stdout) == (target == "libmm::mm")


@pytest.mark.parametrize("target", ["libmm::mm", "libmm::mm-static"])
def test_the_cmake_targets_pass_through_a_static_library(scratch, target):
    Path("copy.c").write_text('#include <string.h>\nchar *copy(void) { return strdup("x"); }')
    Path("main.c").write_text("char *copy(void);\nint main(void) { return !copy(); }")
    Path("CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.16)\nproject(app C)\nfind_package(libmm 1.0 REQUIRED)\n"
        f"add_library(copy STATIC copy.c)\ntarget_link_libraries(copy PRIVATE {target})\n"
        "add_executable(app main.c)\ntarget_link_libraries(app PRIVATE copy)\n"
    )
    prefix = f"-DCMAKE_PREFIX_PATH={scratch}/unpacked/usr"
    run("cmake", "-B", "out", "-DCMAKE_EXE_LINKER_FLAGS=-Wl,--as-needed", prefix)
    run("cmake", "--build", "out")
    assert ACTIVE in run("out/app", MM_STATS=1).stderr


def test_the_meson_example(scratch):
    settings = Installation(scratch / "prefix", None).settings
    Path("meson.build").write_text(example("meson"))
    shutil.copy(PROGRAMS / "only_new.cpp", "main.cpp")
    run("meson", "setup", "out", **settings)
    run("meson", "compile", "-C", "out", **settings)
    assert ACTIVE in run("out/app", MM_STATS=1, **settings).stderr


def test_the_rust_example(scratch):
    settings = Installation(scratch / "prefix", None).settings
    shutil.copy(PROGRAMS / "orders.rs", "main.rs")
    folder = settings["LD_LIBRARY_PATH"]
    run("sh", "-c", re.search(r"^rustc .*", example("sh rust"), re.M)[0], LIBRARY_PATH=folder)
    assert re.search(r"allocations +10\d\d\d", run("./main", MM_STATS=1, **settings).stderr)


def test_the_package_declares_the_conflict_and_passes_lintian(scratch):
    assert run("dpkg-deb", "-f", scratch / "libmm.deb", "Conflicts").stdout == "libmm-dev\n"
    allow_root = ["--allow-root"] if os.geteuid() == 0 else []
    report = run("lintian", *allow_root, scratch / "libmm.deb", status=None)
    assert report.returncode in (0, 2), report.stderr
    assert [
        line
        for line in report.stdout.splitlines()
        if line.startswith("E:") and "copyright" not in line
    ] == []
