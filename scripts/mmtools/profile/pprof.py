"""Writes a profile in pprof's format, with the names and lines that have been looked up."""

from typing import Union

from ..symbols import Frame
from .model import Profile
from .names import name_of
from .recording import Module

SIGNATURE = rb"\x32\x00\x32\x0dalloc_objects"
VERSION = 2
TYPES = "alloc_objects alloc_space inuse_objects inuse_space peak_space".split()

# The field numbers of a Profile in profile.proto.
SAMPLE_TYPE, SAMPLE, MAPPING, LOCATION, FUNCTION, STRING = range(1, 7)
PERIOD_TYPE, PERIOD, COMMENT, DEFAULT = range(11, 15)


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


def modules_by_name(profile: Profile) -> dict[str, Module]:
    """As frames name them. pprof takes the first for the program."""
    recording = profile.recording
    program = {recording.name: Module(0, 0, 0, 0, "", recording.name)}
    return program | {m.path if ".so" in m.path else recording.name: m for m in recording.modules}


def encode(profile: Profile) -> bytes:
    strings = {"": 0}

    def string(text: str) -> int:
        return strings.setdefault(text, len(strings))

    def value_type(name: str) -> bytes:
        return message((1, string(name)), (2, string("count" if "objects" in name else "bytes")))

    stacks = profile.whole_stacks
    fields: list[tuple[int, Union[int, bytes]]] = [(SAMPLE_TYPE, value_type(n)) for n in TYPES]
    fields += [(DEFAULT, string("peak_space")), (COMMENT, string(f"libmm-named-profile {VERSION}"))]
    if profile.recording.has_margins:
        period = max((figures.coarsest for figures in stacks.values()), default=0)
        fields += [(PERIOD_TYPE, value_type("space")), (PERIOD, round(period) + 1)]
    ids: dict[Frame, int] = {}
    for frame in (frame for stack in stacks for frame in stack):
        ids.setdefault(frame, len(ids) + 1)
    modules = modules_by_name(profile)
    numbers = {name: number for number, name in enumerate(modules, 1)}
    nameless = {frame.module for frame in ids if not frame.function}
    for name, module in modules.items():
        # pprof looks for a module's file only if it is not said to have names and lines.
        has_names = int(name not in nameless)
        place = (module.start, module.end, module.file_offset, string(module.path))
        values = (numbers[name], *place, string(module.build_id), *[has_names] * 4)
        fields.append((MAPPING, message(*enumerate(values, 1))))
    for frame, number in ids.items():
        function = message((1, number), (2, string(name_of(frame))), (4, string(frame.file)))
        bias = modules[frame.module].bias if frame.module in modules else 0
        address = (frame.offset + bias) % 2**64
        line = message((1, number), (2, frame.line))
        location = message((1, number), (2, numbers.get(frame.module, 0)), (3, address), (4, line))
        fields += [(FUNCTION, function), (LOCATION, location)]
    for stack, f in stacks.items():
        sizes = [round(size) for size in (f.calls, f.allocated, f.blocks, f.end, f.peak)]
        sample = [*((1, ids[frame]) for frame in stack), *((2, size) for size in sizes)]
        fields.append((SAMPLE, message(*sample)))
    return message(*((STRING, text.encode(errors="replace")) for text in strings), *fields)
