import re
from pathlib import Path

import pytest

from harness import MM_REPORT, ROOT, assert_one_line_error, preloaded, run

RELEASED = (ROOT / "tests/formats/snapshot-1.txt").read_text()


def report(content, status=0):
    Path("heap").write_bytes(content if isinstance(content, bytes) else content.encode())
    return run(MM_REPORT, "heap", "-o", "page.html", status=status)


def rss_rows():
    return dict(
        re.findall(r'</i>([\w ]+)<td class="number">([^<]+)', Path("page.html").read_text())
    )


@pytest.mark.parametrize(
    "content",
    [RELEASED, RELEASED.replace("\n", "\r\n"), f"\ufeff{RELEASED}\n"],
    ids=["as written", "CRLF", "BOM"],
)
def test_a_snapshot_of_version_1_opens_and_adds_up(content):
    report(content)
    assert rss_rows() == {
        "Live blocks": "2.2 MiB",
        "Free slots in slabs": "768.0 KiB",
        "Free blocks": "512.0 KiB",
        "Bookkeeping": "68.0 KiB",
        "Files": "1.0 MiB",
        "Other memory": "448.0 KiB",
    }


def test_names_stay_plain_text_and_the_page_fetches_nothing(subject):
    preloaded(subject, "leak", "<script>alert(1)</script>", "a&b\n%41 é", MM_SNAPSHOT="heap")
    run(MM_REPORT, "heap")
    page = Path("heap.html").read_text()
    assert "&lt;script&gt;alert(1)&lt;/script&gt; a&amp;b %41 é" in page
    assert not re.search(r"<script|src=|href=|url\(", page)


def test_a_title_with_a_space_and_a_long_command(subject):
    Path("My Shop").symlink_to(subject)
    preloaded("./My Shop", "leak", "שלום", "1", "x" * 2000, MM_SNAPSHOT="heap")
    run(MM_REPORT, "heap")
    page = Path("heap.html").read_text()
    assert "<title>Heap of My Shop<" in page and "xx…</code>" in page and "שלום\u200e 1" in page


def test_the_page_stays_small_for_a_huge_heap():
    report(
        RELEASED.replace("cells 128 16384 0 16384 0 16384", "cells 900000000 16384 0 16384 0 16384")
    )
    assert Path("page.html").stat().st_size < 1e6


def test_an_empty_heap_has_a_page(subject):
    preloaded(subject, MM_SNAPSHOT="heap")
    run(MM_REPORT, "heap", "-o", "page.html")
    assert "The heap is empty" in Path("page.html").read_text()


@pytest.mark.parametrize(
    "content, cause",
    [
        ("", "is empty"),
        (RELEASED[:7], "cut short"),
        (RELEASED[: len(RELEASED) // 2], "cut short"),
        (RELEASED[: RELEASED.index("end ")], "cut short"),
        (b"\x7fELF\xff\xfe\0" * 99, "not a libmm snapshot"),
        ('{"format": "other"}\n', "not a libmm snapshot"),
        (RELEASED.replace("snapshot 1", "snapshot 2"), "newer format version 2"),
        (RELEASED.replace("cells 128", "cells -1"), "damaged at line"),
        (re.sub(r"cells 128.*\n", "", RELEASED), "lines have been lost"),
        (RELEASED * 2, "text follows the end"),
    ],
)
def test_bad_snapshots_are_named_and_the_old_page_stays(content, cause):
    Path("page.html").write_text("old")
    assert_one_line_error(report(content, status=1), cause)
    assert Path("page.html").read_text() == "old"


def test_bad_paths_are_named():
    Path("heap").write_text(RELEASED)
    assert_one_line_error(run(MM_REPORT, "missing", status=1), "missing: No such file")
    assert_one_line_error(run(MM_REPORT, ".", status=1), "has no libmm recording")
    assert_one_line_error(run(MM_REPORT, "heap", "-o", "no/page", status=1), "cannot write no/page")
    assert_one_line_error(run(MM_REPORT, "heap", "-o", "./heap", status=1), "is the input")
