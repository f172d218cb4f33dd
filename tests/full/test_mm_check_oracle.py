"""mm-check beside memcheck: it finds the planted bugs, and invents none in real programs."""

import os
import re
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import PROGRAMS, ROOT, run, without_share

MM_CHECK = ROOT / "scripts/mm-check"
FOUND = 23
MODES = {"default": (), "zones": ("--no-guard",), "exact": ("--guard-exact",)}
MEMCHECK = ("valgrind", "--leak-check=full", "--undef-value-errors=no", "--read-inline-info=no")

# What memcheck says, and what mm-check says, about a block of 40 bytes.
BUGS = {
    "overrun": ("Invalid write", "overrun: write at offset 40 of a block"),
    "overrun-unfreed": ("Invalid write", "overrun: write at offset 40 of a block"),
    "underrun": ("Invalid write", "underrun: write at offset -1 of a block"),
    "write-after-free": ("Invalid write", "use after free: write at offset 39 of a freed block"),
    "write-after-realloc": ("Invalid write", "use after free: write at offset 0 of a freed block"),
    "read-past-end": ("Invalid read", "overrun: read at offset 48 of a block"),
    "read-one-more": ("Invalid read", "overrun: read at offset 40 of a block"),
    "read-after-free": ("Invalid read", "use after free: read at offset 20 of a freed block"),
    "double-free": ("Invalid free", "double free: free() at offset 0 of a freed block"),
    "interior-free": ("Invalid free", "invalid pointer: free() at offset 4 of a block"),
    "leak": ("definitely lost: 40 bytes", "leak: 40 bytes in 1 block, directly lost"),
    "cycle": ("indirectly lost: 24 bytes", "leak: 40 bytes in 1 block, directly lost"),
}
ANYTHING_BUT_LEAKS = re.compile(r"^(libmm|mm-check): (?!leak: |no errors|found \d+ leak)", re.M)
in_both_languages = pytest.mark.parametrize("source", ["bugs.c", "check_bugs.cpp"])
in_one_thread_and_two = pytest.mark.parametrize("threads", [(), ("thread",)], ids=["one", "two"])


def side_by_side(commands, **details):
    """Runs each of the named commands, two at a time."""
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda words: run(*words, status=None, **details), commands.values())
        return dict(zip(commands, results))


def under_each_tool(*command):
    checks = {mode: (MM_CHECK, *options, "--", *command) for mode, options in MODES.items()}
    return {"memcheck": (*MEMCHECK, *command), **checks}


def place_of(text):
    lines = enumerate((PROGRAMS / "bugs.c").read_text().splitlines(), 1)
    return next(f"{PROGRAMS}/bugs.c:{number}" for number, line in lines if text in line)


def top_frame(report, title):
    """The function without its parameters, and its file and line."""
    return re.search(rf"^  {title} at:\n    #0 +(\w+)\S* (\S+)", report, re.M).groups()


@in_both_languages
@in_one_thread_and_two
@pytest.mark.parametrize("kind", BUGS)
def test_both_find_the_bug(build, source, threads, kind):
    commands = under_each_tool(build(source), kind, 40, *threads)
    if kind.startswith("read"):
        del commands["zones"]
    if kind == "read-one-more":
        del commands["default"]
    results = side_by_side(commands)
    memcheck_says, mm_check_says = BUGS[kind]
    assert memcheck_says in results.pop("memcheck").stderr
    allocation = ("make_block", place_of("/* the allocation */"))
    if kind == "write-after-realloc":
        allocation = ("allocate", place_of("malloc(size)"))
    for mode, result in results.items():
        report = result.stderr
        assert result.returncode == FOUND, report
        assert report.startswith(f"mm-check: {mm_check_says}"), report
        assert re.search(r"found 1 (error \(|leak of 40 bytes)", report), report
        assert top_frame(report, "allocated") == allocation
        if kind.endswith("after-free") or kind == "double-free":
            assert top_frame(report, "freed") == ("release", place_of("/* the free */"))
        if kind.startswith("read"):
            assert top_frame(report, "accessed") == ("peek", place_of("/* the read */"))
        if mode != "zones" and kind.startswith("write"):
            assert top_frame(report, "accessed") == ("poke", place_of("/* the write */"))
        if kind == "cycle":
            assert "24 bytes in 1 block lost with those" in report


def lost_under_memcheck(report):
    assert "ERROR SUMMARY" in report, report
    figures = re.findall(r"(?:definitely|indirectly) lost: ([\d,]+) bytes", report)
    return sum(int(figure.replace(",", "")) for figure in figures)


@in_both_languages
@in_one_thread_and_two
def test_the_clean_run_is_clean_under_both(build, source, threads):
    results = side_by_side(under_each_tool(build(source), "clean", 40, *threads))
    assert {(each.returncode, each.stdout) for each in results.values()} == {(0, "done\n")}
    assert "ERROR SUMMARY: 0 errors" in results.pop("memcheck").stderr
    for result in results.values():
        assert without_share(result.stderr) == "mm-check: no errors and no leaks (1 process)\n"


# They only read their folder, so that all runs can share it.
JOBS = {
    "bash": """bash -c 'declare -A seen; for ((i = 0; i < 300; i++)); do seen[k$((i % 7))]+=$i,
        done; echo "$(echo "${seen[k3]//,/ }")"'""",
    "dash": """dash -c 'f() { echo "$1$1"; }; for i in a b c; do x=$x$(f $i); done; echo $x'""",
    "git-log": "git log -p --stat",
    "git-status": "git --no-optional-locks status --short",
    "python": """/usr/bin/python3 -S -c 'import _thread, itertools
lock = _thread.allocate_lock(); lock.acquire()
_thread.start_new_thread(lock.release, ()); lock.acquire()
print(sorted({str(i): [i] * 3 for i in range(2000)}.items())[::400])'""",
    "xz": "xz -T2 -1 --block-size=16k -c numbers",
    "sort": "sort --parallel=2 -n many",
    "perl": """perl -ne '$h{$1}++ if /^(..)/; END { print "$_ $h{$_}\\n" for sort keys %h }'
        numbers""",
    "sqlite3": """sqlite3 :memory: 'create table t as with recursive n(i) as (select 1 union all
        select i + 1 from n limit 2000) select i, hex(i) h from n; create index x on t(h);
        select h, sum(i) from t group by i % 5'""",
    "jq": "jq -Rnc '[inputs | split(\" \")] | group_by(.[0][:1]) | map(length)' numbers",
    "lua": """lua5.4 -e 'local t = {} for i = 1, 5000 do t[i] = i .. "x" end
        table.sort(t) print(#table.concat(t), t[77])'""",
    "make": "make -n",
    "sed": r"sed -nE '1,300s/([0-9]+) line (.*)/\2 \1/p' numbers",
    "grep": "grep -E '^(1|23)+[0-9] line' numbers",
    "tar": "tar -cf - numbers Makefile",
    "find": "find . -name '*e*' -type f -size +0",
}


@pytest.fixture(scope="module")
def job_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    lines = [f"{i * 7919 % 100003} line {i}\n" for i in range(4000)]
    (folder / "numbers").write_text("".join(lines))
    (folder / "Makefile").write_text("all: $(addsuffix .o,a b c)\n%.o:\n\techo $(@:.o=.c)\n")
    git = ("git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "first"]):
        run(*git, *words, GIT_CONFIG_GLOBAL=os.devnull)
    # Enough lines for sort to start a thread.
    (folder / "many").write_text("".join(f"{i * 7919 % 1009}\n" for i in range(140_000)))
    return folder


def lost_under_mm_check(report):
    return sum(map(int, re.findall(r"^mm-check: leak: (\d+) byte", report, re.M)))


@pytest.mark.parametrize("job", JOBS)
def test_a_real_program_has_no_finding_that_memcheck_lacks(job_folder, job, record_property):
    command = shlex.split(JOBS[job])
    assert shutil.which(command[0]), f"{command[0]} is not installed"
    commands = under_each_tool(*command) | {"plain": command}
    # Through files, since some of the output is not text.
    redirected = {
        name: ("sh", "-c", 'exec "$@" >"$0"', Path(name).resolve(), *words)
        for name, words in commands.items()
    }
    settings = {"PYTHONMALLOC": "malloc", "GIT_CONFIG_GLOBAL": os.devnull, "LC_ALL": "C.UTF-8"}
    results = side_by_side(redirected, cwd=job_folder, **settings)
    assert results["plain"].returncode == 0 and Path("plain").stat().st_size > 0
    allowed = lost_under_memcheck(results["memcheck"].stderr)
    record_property("lost under memcheck", allowed)
    # CPython counts on aligned blocks of odd sizes.
    for mode in set(MODES) - ({"exact"} if job == "python" else set()):
        report = results[mode].stderr
        lost = lost_under_mm_check(report)
        record_property(f"lost under {mode}", lost)
        assert Path(mode).read_bytes() == Path("plain").read_bytes()
        assert not ANYTHING_BUT_LEAKS.search(report), report
        assert results[mode].returncode == (FOUND if lost else 0), report
        assert lost <= allowed, report
