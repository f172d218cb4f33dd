"""Memcheck's XML, protocol 4, which IDEs and CI servers read."""

import os
from typing import Iterator
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .. import launch
from ..cli import printable
from ..symbols import Frame
from . import valgrind_suppressions
from .request import LEAK_KINDS, TOOL, Valgrind
from .valgrind_records import Record, Records
from .valgrind_text import banner


def add(parent: Element, tag: str, content: object = None, **children: object) -> Element:
    element = SubElement(parent, tag)
    element.text = None if content is None else printable(str(content))
    for name, value in children.items():
        if value != "":
            add(element, name, value)
    return element


def add_stack(parent: Element, frames: list[Frame]) -> None:
    stack = add(parent, "stack")
    for frame in frames:
        folder, file = os.path.split(frame.file)
        place = {"dir": folder, "file": file, "line": frame.line} if file else {}
        add(stack, "frame", ip=f"0x{frame.offset:X}", obj=frame.module, fn=frame.function, **place)


def add_suppression(parent: Element, entry: list[str]) -> None:
    element = add(parent, "suppression", sname="insert_a_suppression_name_here", skind=entry[0])
    for line in entry[1:]:
        what, _, pattern = line.partition(":")
        if what == "match-leak-kinds":
            add(element, "skaux", line)
        elif pattern:
            add(add(element, "sframe"), what, pattern)
    add(element, "rawtext").text = f"\n{valgrind_suppressions.as_text(entry)}\n"


def add_error(root: Element, number: int, record: Record, valgrind: Valgrind) -> None:
    error = add(root, "error", unique=hex(number), tid=1, kind=record.kind)
    if record.finding.kind in LEAK_KINDS:
        size = record.size + record.indirect_size
        add(error, "xwhat", text=record.what, leakedbytes=size, leakedblocks=record.times)
    else:
        add(error, "what", record.what)
    add_stack(error, record.frames)
    for remark in record.remarks:
        add(error, "auxwhat", remark.text)
        if remark.frames:
            add_stack(error, remark.frames)
    if valgrind.generates_suppressions:
        for entry in valgrind_suppressions.generate(record.finding, valgrind.callers)[:1]:
            add_suppression(error, entry)


def add_status(root: Element, state: str, seconds: float) -> None:
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(int(minutes), 60)
    time = f"{hours // 24:02}:{hours % 24:02}:{minutes:02}:{seconds:06.3f} "
    add(root, "status", state=state, time=time)


def add_words(parent: Element, tag: str, words: list[str]) -> None:
    element = add(parent, tag, exe=words[0])
    for word in words[1:]:
        add(element, "arg", word)


def lines(
    group: list[Records], valgrind: Valgrind, command: list[str], seconds: float
) -> Iterator[str]:
    """One document, in the name of the first process."""
    root = Element("valgrindoutput")
    add(root, "protocolversion", 4)
    add(root, "protocoltool", "memcheck")
    preamble = add(root, "preamble", line=banner())
    add(preamble, "line", f"Command: {' '.join(command)}")
    add(root, "pid", group[0].log.pid)
    add(root, "ppid", group[0].log.parent)
    add(root, "tool", "memcheck")
    arguments = add(root, "args")
    add_words(arguments, "vargv", [TOOL, *valgrind.words])
    add_words(arguments, "argv", command)
    add_status(root, "RUNNING", 0)
    records = [record for each in group for record in each.shown]
    errors = [record for record in records if record.finding.kind not in LEAK_KINDS]
    leaks = [record for record in records if record.finding.kind in LEAK_KINDS]
    for number, record in enumerate(errors):
        add_error(root, number, record, valgrind)
    for crash in (crash for each in group for crash in each.crashes):
        name = launch.signal_name(int(crash.what))
        add_stack(add(root, "fatal_signal", tid=1, signo=crash.what, signame=name), crash.frames)
    add_status(root, "FINISHED", seconds)
    for number, record in enumerate(leaks, len(errors)):
        add_error(root, number, record, valgrind)
    counts = add(root, "errorcounts")
    for number, record in enumerate(errors):
        add(counts, "pair", count=record.times, unique=hex(number))
    add(root, "suppcounts")
    indent(root)
    yield '<?xml version="1.0"?>'
    yield from tostring(root, encoding="unicode", short_empty_elements=False).splitlines()
