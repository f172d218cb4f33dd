"""The tool's end of the file through which the checked processes send their notes."""

import itertools
import os
import struct
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable, NamedTuple, Optional

# preload/check/channel.c has the other end.
BOXES, BOX_SIZE = 512, 1024
PULSE_AT, IS_CLOSED_AT, HAS_DROPPED_AT, STATES_AT = 8, 12, 13, 16
BOXES_AT = STATES_AT + BOXES
HEADING = struct.Struct("=QIIHH")
FREE, TAKEN, FULL, YES, NO = range(5)
GOES_ON, ENDS, ASKS = range(3)

POLL_SECONDS = 0.004


class Note(NamedTuple):
    number: int
    pid: int
    kind: str
    fields: list[tuple[str, str]]  # a name may come more than once
    received_at: int  # in nanoseconds, as a file's time


@dataclass
class Draft:
    parts: dict[int, bytes] = field(default_factory=dict)
    length: int = 0  # in parts, once the last has come
    asks_at: Optional[int] = None  # the box that takes the answer


class Channel:
    """`answer` gets the notes of a process that waits, and its question."""

    def __init__(self, path: Path, answer: Callable[[list[Note], Note], bool]) -> None:
        path.write_bytes(bytes(BOXES_AT + BOXES * BOX_SIZE))
        path.chmod(0o666)
        self.file = os.open(path, os.O_RDWR)
        self.answer = answer
        self.notes: dict[int, list[Note]] = defaultdict(list)
        self.drafts: dict[int, Draft] = defaultdict(Draft)
        self.questions: list[tuple[int, Note]] = []
        self.has_dropped_some = False
        self.is_closing = threading.Event()
        self.answerer = ThreadPoolExecutor(1)
        self.listener = threading.Thread(target=self.listen, daemon=True)
        self.listener.start()

    def put(self, place: int, value: int) -> None:
        os.pwrite(self.file, bytes([value]), place)

    def empty_boxes(self) -> int:
        states = os.pread(self.file, BOXES, STATES_AT)
        full = [box for box, state in enumerate(states) if state == FULL] if FULL in states else []
        for box in full:
            self.empty(box)
        return len(full)

    def empty(self, box: int) -> None:
        content = os.pread(self.file, BOX_SIZE, BOXES_AT + box * BOX_SIZE)
        number, pid, part, length, ending = HEADING.unpack_from(content)
        self.put(STATES_AT + box, TAKEN if ending == ASKS else FREE)
        draft = self.drafts[number]
        draft.parts[part] = content[HEADING.size:][:length]
        if ending != GOES_ON:
            draft.length, draft.asks_at = part + 1, box if ending == ASKS else None
        if len(draft.parts) == draft.length:
            del self.drafts[number]
            whole = b"".join(draft.parts[part] for part in sorted(draft.parts))
            kind, *words = os.fsdecode(whole).split("\0")
            note = Note(number, pid, kind, list(zip(words[::2], words[1::2])), time.time_ns())
            self.notes[pid].append(note)
            self.questions += [] if draft.asks_at is None else [(draft.asks_at, note)]

    def reply(self, box: int, notes: list[Note], question: Note) -> None:
        is_yes = False
        try:
            is_yes = self.answer(sorted(notes), question)
        finally:
            self.put(STATES_AT + box, YES if is_yes else NO)

    def listen(self) -> None:
        for pulse in itertools.cycle(range(256)):
            is_last = self.is_closing.is_set()
            self.put(PULSE_AT, pulse)
            # The pass that found a question may have missed what was sent just before it.
            questions, self.questions = self.questions, []
            count = self.empty_boxes()
            for box, note in questions:
                self.answerer.submit(self.reply, box, self.notes[note.pid][:], note)
            if is_last:
                return
            if count < BOXES // 8 and not self.questions:
                self.is_closing.wait(POLL_SECONDS)

    def close(self) -> None:
        self.is_closing.set()
        self.listener.join()
        self.answerer.shutdown()
        self.has_dropped_some = any(os.pread(self.file, 1, HAS_DROPPED_AT))
        self.put(IS_CLOSED_AT, 1)
        os.close(self.file)
