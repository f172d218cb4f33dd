"""The lock meter behind the benchmark's part `locks`."""

import csv

import pytest

from harness import BUILD, run


def locks(meter, *command):
    output = run(*command, LD_PRELOAD=BUILD / "tests" / meter).stdout
    return list(csv.DictReader(output.splitlines(), delimiter="\t"))


@pytest.mark.parametrize("extra", ["nothing", "sleep", "metering"])
def test_ceilings_are_shares_of_the_programs_own_work(build, extra):
    quarter, tenth, *rest = locks("metered_mutexes.so", build("known_shares.c", "-fPIC"), extra)
    assert (quarter["acquisitions"], tenth["acquisitions"]) == ("800", "1600")
    assert float(tenth["per 1000 calls"]) == 2000
    assert [row["acquisitions"] for row in rest] == (["800000"] if extra == "metering" else [])
    assert float(quarter["ceiling"]) == pytest.approx(4, rel=0.25)
    assert float(tenth["ceiling"]) == pytest.approx(10, rel=0.25)


def test_libmms_locks_are_counted_and_named():
    rows = locks("metered/libmm.so", BUILD / "tests/server_shapes", "short-threads")
    counts = {row["lock"].partition(" #")[0]: int(row["acquisitions"]) for row in rows}
    assert {"the first heap", "an arena", "a cache"} <= set(counts)
    assert counts["the list of threads"] >= 2 * 6400  # each thread joins it and leaves it
    assert not [name for name in counts if "/" in name]
