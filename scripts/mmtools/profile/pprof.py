"""Writes a profile in pprof's format, with the names and lines that have been looked up."""

from typing import Hashable, Union

from .model import Profile
from .names import name_of

SIGNATURE = rb"\x32\x00\x32\x0dalloc_objects"
TYPES = [("alloc_objects", "count"), *((f"{n}_space", "bytes") for n in ("alloc", "inuse", "peak"))]

# The field numbers of a Profile in profile.proto.
SAMPLE_TYPE, SAMPLE, MAPPING, LOCATION, FUNCTION, STRING = range(1, 7)
COMMENT, DEFAULT = 13, 14


def varint(value: int) -> bytes:
    low = [value >> shift & 0x7F for shift in range(0, max(value.bit_length(), 1), 7)]
    return bytes([*(byte | 0x80 for byte in low[:-1]), low[-1]])


def message(*fields: tuple[int, Union[int, bytes]]) -> bytes:
    return b"".join(
        varint(number << 3) + varint(value)
        if isinstance(value, int)
        else varint(number << 3 | 2) + varint(len(value)) + value
        for number, value in fields
    )


def encode(profile: Profile) -> bytes:
    strings = {"": 0}
    ids: dict[Hashable, int] = {}

    def string(text: str) -> int:
        return strings.setdefault(text, len(strings))

    fields: list[tuple[int, Union[int, bytes]]] = [
        (SAMPLE_TYPE, message((1, string(name)), (2, string(unit)))) for name, unit in TYPES
    ]
    fields += [(DEFAULT, string("peak_space")), (COMMENT, string("libmm-named-profile 1"))]
    # It says that it has names and lines, so pprof does not look for the files.
    fields.append((MAPPING, message((1, 1), (5, string(profile.recording.name)), (7, 1), (8, 1))))
    for stack, figures in profile.stacks.items():
        for frame in (frame for frame in stack if frame not in ids):
            ids[frame] = number = len(ids) + 1
            name = string(name_of(frame))
            fields.append((FUNCTION, message((1, number), (2, name), (4, string(frame.file)))))
            line = message((1, number), (2, frame.line))
            fields.append((LOCATION, message((1, number), (2, 1), (4, line))))
        values = (figures.calls, figures.allocated, figures.end, figures.peak)
        sample = [*((1, ids[frame]) for frame in stack), *((2, round(value)) for value in values)]
        fields.append((SAMPLE, message(*sample)))
    return message(*((STRING, text.encode(errors="replace")) for text in strings), *fields)
