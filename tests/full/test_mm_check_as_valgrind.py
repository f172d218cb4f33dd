"""mm-check in Valgrind's place, held against the real one, in a CMake project."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from harness import MM_CHECK, PROGRAMS, run

TOOLS = {"valgrind": "/usr/bin/valgrind", "mm-check": MM_CHECK}
FULL = ("--leak-check=full", "--show-leak-kinds=all", "--errors-for-leak-kinds=all")
LEAKS = "leak leaked_list possibly_lost usual_inner_pointers".split()
ACCESSES = "overrun read_past_end use_after_free".split()
ALL = [*LEAKS, *ACCESSES, "c_functions", "double_free", "invalid_free", "mismatch"]


@pytest.fixture(scope="module", params=["Debug", "RelWithDebInfo"])
def project(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cmake")
    build_type = f"-DCMAKE_BUILD_TYPE={request.param}"
    run("cmake", "-S", PROGRAMS / "cmake_tests", "-B", folder, build_type)
    run("cmake", "--build", folder, "-j2")
    return folder


def defects_under(tool, project):
    run("cmake", project, f"-DMEMORYCHECK_COMMAND={tool}", "-DMEMORYCHECK_TYPE=Valgrind")
    output = run("ctest", "-T", "memcheck", "-j2", cwd=project).stdout
    counts = dict(re.findall(r"MemCheck: +#\d+: (\w+) \.+ +Defects: (\d+)", output))
    return counts, output.partition("Memory checking results:")[2]


def test_ctest_counts_the_same_defects(project):
    theirs, ours = (defects_under(tool, project) for tool in TOOLS.values())
    assert ours == theirs
    assert len(ours[0]) >= 10 and "clean" not in ours[0]


def test_the_text_has_the_same_records_and_summaries(project):
    def essentials(tool):
        text = run(tool, *FULL, project / "shelf_tests", "kept", *ALL).stderr
        sums = r"(?:.* lost|still reachable|suppressed|in use at exit|ERROR SUMMARY): .*"
        wanted = rf"== +(Invalid .*|Mismatched .*|.* in loss record|{sums})"
        return sorted(re.findall(wanted, text))

    theirs, ours = map(essentials, TOOLS.values())
    assert ours == theirs and len(ours) > 15


def test_the_heap_usage_is_the_same(project):
    theirs, ours = (
        re.findall("total heap usage: .*", run(tool, *FULL, project / "shelf_tests", *LEAKS).stderr)
        for tool in TOOLS.values()
    )
    assert ours == theirs and len(ours) == 1


def test_the_xml_has_the_same_shape(project):
    def essentials(tool):
        run(tool, "--xml=yes", "--xml-file=out.xml", project / "shelf_tests", *ALL)
        root = ElementTree.parse("out.xml").getroot()
        errors = [
            (each.findtext("kind"), each.findtext("xwhat/leakedbytes", ""), each[3].tag)
            for each in root.iter("error")
        ]
        paths = {(parent.tag, child.tag) for parent in root.iter() for child in parent}
        return sorted(errors), [child.tag for child in root], paths

    theirs, ours = map(essentials, TOOLS.values())
    assert ours == theirs


@pytest.mark.parametrize("writer", TOOLS)
@pytest.mark.parametrize("reader", TOOLS)
def test_a_generated_suppression_works_in_both(project, writer, reader):
    command = (project / "shelf_tests", *ALL)
    text = run(TOOLS[writer], "-q", *FULL, "--gen-suppressions=all", *command).stderr
    Path("known").write_text("".join(re.findall(r"^\{\n.*?^\}\n", text, re.M | re.S)))
    flags = ("-q", *FULL, "--suppressions=known", "--error-exitcode=9")
    assert run(TOOLS[reader], *flags, *command).stderr == ""
    run(TOOLS[reader], *flags, project / "shelf_tests", "kept", status=9)
