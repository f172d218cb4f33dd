"""Reads libmm's own profiles: those of MM_PROFILE, and the named ones of mm-profile."""

import gzip
import re
import zlib
from collections import defaultdict
from pathlib import Path
from typing import Any, Iterator, NamedTuple

from .. import symbols
from ..cli import ToolError
from ..symbols import Frame
from . import pprof
from .names import Stack

VERSIONS = {"profile": 1, "named-profile": pprof.VERSION}
LARGEST = 1 << 30

Message = dict[int, list[Any]]


class Samples(NamedTuple):
    program: str
    values: dict[str, dict[Stack, int]]  # by the sample type's name
    period: int  # the longest interval between samples, or 0 if it is not known


def varints(data: bytes) -> Iterator[int]:
    at = 0
    while at < len(data):
        value, at = varint_at(data, at)
        yield value


def varint_at(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value |= (data[at] & 0x7F) << shift
        at += 1
        if data[at - 1] < 0x80:
            return value, at
    raise ValueError


def parse(data: bytes) -> Message:
    fields: Message = defaultdict(list)
    at = 0
    while at < len(data):
        key, at = varint_at(data, at)
        value, at = varint_at(data, at)
        if key & 7 == 2 and at + value <= len(data):
            fields[key >> 3].append(data[at:at + value])
            at += value
        elif key & 7 == 0:
            fields[key >> 3].append(value)
        else:
            raise ValueError
    return fields


def first(message: Message, field: int) -> int:
    return int(message[field][0]) if message[field] else 0


def numbers(message: Message, field: int) -> list[int]:
    return [
        n for each in message[field] for n in ([each] if isinstance(each, int) else varints(each))
    ]


def frames_of(profile: Message, strings: list[str]) -> dict[int, Frame]:
    """With no lines or addresses, which differ from one build or run to the next."""
    modules = {first(m, 1): strings[first(m, 5)] for m in map(parse, profile[pprof.MAPPING])}
    functions = {first(m, 1): m for m in map(parse, profile[pprof.FUNCTION])}
    readable = symbols.demangled(strings[first(each, 2)] for each in functions.values())
    frames = {}
    for location in map(parse, profile[pprof.LOCATION]):
        function = functions[first(parse(location[4][0]), 1)]
        name, file = strings[first(function, 2)], strings[first(function, 4)]
        module = modules.get(first(location, 2), "").rpartition("/")[2]
        unnamed = re.fullmatch(r"(.*)\+(0x[0-9a-f]+)", name)
        frames[first(location, 1)] = (
            Frame("", "", 0, unnamed[1], int(unnamed[2], 16))
            if unnamed
            else Frame(readable.get(name, name), file, 0, module * (".so" in module), 0)
        )
    return frames


def samples_in(profile: Message, strings: list[str]) -> Samples:
    frames = frames_of(profile, strings)
    types = [strings[first(parse(each), 1)] for each in profile[pprof.SAMPLE_TYPE]]
    values: dict[str, dict[Stack, int]] = {name: defaultdict(int) for name in types}
    for sample in map(parse, profile[pprof.SAMPLE]):
        stack = tuple(frames[number] for number in numbers(sample, 1))
        for name, value in zip(types, numbers(sample, 2)):
            values[name][stack] += value
    paths = [strings[first(parse(each), 5)] for each in profile[pprof.MAPPING]]
    if "inuse_space" not in values:
        raise ValueError
    program = next((path for path in paths if ".so" not in path), "?")
    return Samples(program.rpartition("/")[2], values, first(profile, pprof.PERIOD))


def content_of(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(2)
        if head != b"\x1f\x8b":
            head += file.read(64)
            return head + file.read(LARGEST) if re.match(pprof.SIGNATURE, head) else b""
    with gzip.open(path) as packed:
        return packed.read(LARGEST)


def is_one(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.match(pprof.SIGNATURE, file.read(64)))


def load(path: Path) -> Samples:
    try:
        profile = parse(b"" if path.is_dir() else content_of(path))
        strings = [each.decode(errors="replace") for each in profile[pprof.STRING]]
        comments = " ".join(strings[each] for each in numbers(profile, pprof.COMMENT))
        version = re.search(r"libmm-((?:named-)?profile) (\d+)", comments)
        if not version:
            raise ToolError(f"{path} is no profile of libmm's; mm-profile and MM_PROFILE make them")
        if int(version[2]) > VERSIONS[version[1]]:
            raise ToolError(f"{path} has the newer format version {version[2]}; upgrade libmm")
        return samples_in(profile, strings)
    except (ValueError, LookupError, TypeError, AttributeError, EOFError, zlib.error):
        raise ToolError(f"{path} is damaged, or cut short") from None
