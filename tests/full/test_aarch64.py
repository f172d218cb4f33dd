"""The scenarios, cross-built and emulated, with each page size that aarch64 has."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import listed_scenarios, run


@pytest.mark.parametrize("page_size, mode", [(4096, "fast"), (16384, "core"), (65536, "fast")])
def test_scenarios(make_variant, page_size, mode, capsys):
    folder = make_variant("aarch64", ["libmm.a", "tests/scenarios"], CC="aarch64-linux-gnu-gcc")
    command = [
        "qemu-aarch64",
        "-p",
        page_size,
        "-L",
        "/usr/aarch64-linux-gnu",
        folder / "tests/scenarios",
    ]

    def outcome(scenario):
        name, needs = scenario
        settings = {"EMULATED": 1, "MM_MODE": mode} | needs
        return name, run(*command, name, status=None, timeout=120, **settings)

    with ThreadPoolExecutor(2) as pool:
        outcomes = dict(pool.map(outcome, listed_scenarios(*command)))
    skipped = {name: result.stderr for name, result in outcomes.items() if result.returncode == 77}
    with capsys.disabled():
        print(f"\naarch64, {page_size}-byte pages: {len(outcomes) - len(skipped)} scenarios ran")
        print("".join(f"  {name} {reason}" for name, reason in skipped.items()), end="")
    failed = {
        name: result.stderr for name, result in outcomes.items() if result.returncode not in (0, 77)
    }
    assert not failed and len(skipped) < len(outcomes) / 2
