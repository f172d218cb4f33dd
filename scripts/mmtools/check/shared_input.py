"""The standard input of --fail-each: the first run reads it, and the others get the same."""

import contextlib
import os
import tempfile
import threading
from typing import BinaryIO

CHUNK = 1 << 16


class SharedInput:
    """It is never waited for: a job may have inherited a pipe that nobody writes to."""

    def __init__(self) -> None:
        self.saved = tempfile.NamedTemporaryFile(prefix="mm-check-", buffering=0)
        self.is_first = True
        self.is_whole = threading.Event()

    def copy_to(self, pipe: int) -> None:
        with contextlib.suppress(OSError), open(pipe, "wb", buffering=0) as stream:
            while not os.isatty(0) and (chunk := os.read(0, CHUNK)) and not self.is_whole.is_set():
                self.saved.write(chunk)
                stream.write(chunk)

    def open(self) -> BinaryIO:
        if not self.is_first:
            self.is_whole.set()
            return open(self.saved.name, "rb")
        self.is_first = False
        readable, writable = os.pipe()
        threading.Thread(target=self.copy_to, args=(writable,), daemon=True).start()
        return open(readable, "rb")

    def close(self) -> None:
        self.is_whole.set()
        self.saved.close()
