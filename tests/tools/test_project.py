"""The docs' examples, and the project's own checks."""

import re
import shutil
from pathlib import Path

import pytest

from harness import ROOT, WITH_LIBMM, run

EXAMPLES = sorted((ROOT / "docs/examples").glob("*.c"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_prints_what_the_docs_say(example):
    shutil.copy(example, ".")
    run("cc", "-std=c99", "-Wall", "-Werror", f"-I{ROOT}/src", example.name, *WITH_LIBMM)
    result = run("./a.out")
    page = (ROOT / "docs/api.md").read_text()
    shown = re.search(rf"\(examples/{example.name}\).*?```text\n(.*?)```", page, re.S)[1]
    varying = r"0x[0-9a-f]+|\[\d+\]"
    assert re.sub(varying, "", result.stdout + result.stderr) == re.sub(varying, "", shown)


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_layer_check_fails_on_an_upward_include():
    for folder in ("src", "preload"):
        shutil.copytree(ROOT / folder, folder)
    run(ROOT / "scripts/check-layers", ".")
    Path("src/core/wrong.c").write_text('#include "slabs/slab.h"\n')
    assert "core may not include" in run(ROOT / "scripts/check-layers", ".", status=1).stdout
