"""What the benchmark runs."""

import dataclasses
import os
import random
import subprocess
import sys
from pathlib import Path
from typing import Any

from mmtools.bench.job import Command, Job
from mmtools.bench.metrics import printed_from

PROGRAMS = Path(__file__).resolve().parent / "programs"
PATTERNS = """small-1 small-2 inherit producer-consumer many-producers shared-table medium large
    vectors phases many-threads"""
KIB = 1024

SWEPT = ("pair", "burst", "churn")
SIZES = (16, 64, 256, KIB, 2 * KIB, *(4**n * KIB for n in range(1, 7)))
CALLS = {kind: SIZES for kind in SWEPT} | {
    "pair": (*SIZES, 8 * KIB * KIB),
    "calloc": (64, 4 * KIB, 256 * KIB),
    "aligned-64": (256, 15 * KIB),
    "aligned-page": (16 * KIB,),
    "realloc-doubling": (8 * KIB,),
    "realloc-appending": (64 * KIB,),
    "realloc-resizing": (512, 8 * KIB),
    "realloc-shrinking": (8 * KIB, KIB * KIB),
    "trimmed-job": (512,),
    "usable-size": (256,),
    "free-null": (1,),
    "new-delete": (64,),
    "other-thread": (256, 4 * KIB),
    "short-thread": (KIB,),
}

# The others stay on one CPU: on a virtual machine, two CPUs can differ in speed by half.
THREADED = """git redis small-2 inherit producer-consumer many-producers shared-table many-threads
    other-thread""".split()


def job(name: str, *words: object, env: str = "", **details: Any) -> Job:
    settings = dict(setting.split("=", 1) for setting in env.split())
    cpu = None if name.split()[0] in THREADED else max(os.sched_getaffinity(0))
    return Job(name, Command([str(word) for word in words], settings), cpu=cpu, **details)


def git_pack(folder: Path) -> Path:
    """A history of seeded edits to files of many sizes, whose deltas git has to resolve."""
    pack = folder / "history.pack"
    if pack.exists():
        return pack
    rng = random.Random(1)
    files = [[rng.randbytes(20).hex() for _ in range(8 << rng.randrange(8))] for _ in range(60)]
    stream = []
    for lines in files:
        for _ in range(250):
            lines.insert(rng.randrange(len(lines)), rng.randbytes(20).hex())
            text = "\n".join(lines)
            stream.append(f"blob\ndata {len(text)}\n{text}\n")
    subprocess.run(["git", "init", "-q", "--bare", folder / "git"], check=True)
    command = ["git", "-C", str(folder / "git"), "fast-import", "--quiet"]
    subprocess.run(command, input="".join(stream).encode(), check=True)
    return next((folder / "git/objects/pack").glob("*.pack")).rename(pack)


def programs(build: Path, scratch: Path) -> list[Job]:
    python = (sys.executable, "-B", PROGRAMS / "objects.py")
    python_env = "PYTHONMALLOC=malloc PYTHONHASHSEED=0"
    socket = f"{scratch}/redis-{{n}}"
    redis = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", ""]
    picture = "-size 2400x1600 gradient:red-blue -rotate 90 -resize 70% -flop -border 40x40"
    picture += " -rotate 270 -scale 160% -roll +99+99 -crop 2000x1500+9+9 -format %# info:-"
    index_pack = ("index-pack", "--threads=2", "-o", f"{scratch}/{{n}}.idx", git_pack(scratch))
    return [
        job("python", *python, env=python_env),
        job("python, no huge pages", build / "tests/no_huge_pages", *python, env=python_env),
        job("perl", "perl", PROGRAMS / "words.pl", env="PERL_HASH_SEED=1"),
        job("lua", "lua5.4", PROGRAMS / "trees.lua"),
        job("jq", "jq", "-n", "-f", PROGRAMS / "groups.jq"),
        job("sqlite3", "sqlite3", ":memory:", input=PROGRAMS / "orders.sql"),
        job("g++", "g++", "-std=c++17", "-S", "-o", "-", PROGRAMS / "templates.cpp"),
        job("containers", build / "tests/containers"),
        job("z3", "z3", PROGRAMS / "factors.smt2"),
        job("git", "git", *index_pack, prepare=Command(["rm", "-f", f"{scratch}/{{n}}.idx"])),
        job("gm", "gm", "convert", *picture.split(), env="OMP_NUM_THREADS=1"),
        job(
            "redis",
            *("sh", PROGRAMS / "redis_load.sh", socket),
            server=Command(redis),
            ready=Command(["redis-cli", "-s", socket, "ping"]),
        ),
    ]


def pattern(build: Path, name: str, scale: int = 1) -> Job:
    return job(name if scale == 1 else f"{name} x{scale}", build / "tests/patterns", name, scale)


def call_name(kind: str, size: int) -> str:
    shown = f"{size >> 20}M" if size >> 20 else f"{size >> 10}K" if size >> 10 else size
    return kind if kind == "free-null" else f"{kind} {shown}"


def calls(build: Path) -> list[Job]:
    return [
        job(call_name(kind, size), build / "tests/calls", kind, size, reports="wall")
        for kind, sizes in CALLS.items()
        for size in sizes
    ]


def private_heaps(build: Path, threads: int) -> list[Job]:
    works = "churn-1000 churn-100000 map-1000 map-100000 request-100 request-5000"
    jobs = [
        job(f"{work} x{threads}", build / "tests/resources", work, threads, reports="wall")
        for work in works.split()
    ]
    return jobs if threads == 1 else [dataclasses.replace(each, cpu=None) for each in jobs]


def longest_calls(build: Path) -> list[Job]:
    program = str(build / "tests/longest_calls")
    names = subprocess.check_output([program], text=True).split()
    printed = tuple(printed_from(f"{figure}=^{figure} (.*)") for figure in ("longest", "slow"))
    return [Job(name, Command([program, name]), printed=printed) for name in names]


def situations(build: Path) -> list[Job]:
    program = str(build / "tests/resident")
    names = subprocess.check_output([program], text=True).split()
    return [Job(name, Command([program, name]), reports="rss") for name in names]
