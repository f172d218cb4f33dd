"""libmm must not change whether a C++ library opens, or the order of the constructors."""

import re
from pathlib import Path

import pytest

from harness import ROOT, run


def cxx_libraries():
    # readelf fails on the linker scripts that are named like libraries.
    names = ("-name", "*.so", "-o", "-name", "*.so.*")
    readelf = ("-exec", "readelf", "--dynamic", "{}", "+")
    listing = run("find", "/usr/lib", "-type", "f", "(", *names, ")", *readelf, status=None).stdout
    files = (part.partition("\n") for part in listing.split("\nFile: "))
    return sorted(path for path, _, tags in files if re.search(r": \[lib(std)?c\+\+\.so", tags))


LIBRARIES = cxx_libraries()


@pytest.fixture(scope="session")
def host(public):
    run("cc", ROOT / "tests/real/open_library.c", "-o", public / "host")
    return public / "host"


def opening(host, path, **settings):
    result = run(host, path, status=None, timeout=60, LD_DEBUG="files", **settings)
    return result.returncode, re.findall(r"calling init: (.*)", result.stderr)


@pytest.mark.parametrize("path", LIBRARIES, ids=lambda path: path.removeprefix("/usr/lib/"))
def test_a_library_opens_in_the_same_way(path, host, library):
    status, constructors = opening(host, path, LD_PRELOAD=library)
    assert str(library) in constructors
    constructors.remove(str(library))
    assert (status, constructors) == opening(host, path)


@pytest.mark.parametrize("name", ["libgrpc_plugin_support", "libLLVM", "librocksdb"])
def test_the_search_finds_libraries_that_open(name, host):
    path = next(path for path in LIBRARIES if Path(path).name.startswith(name))
    status, constructors = opening(host, path)
    assert status == 0 and constructors[-1] == path
