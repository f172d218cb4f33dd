"""What is measured: commands, as people type them, and the conditions of their runs."""

import os
import re
import shlex
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Optional

from ..cli import ToolError
from ..programs import SHELL_SYNTAX, is_for_musl
from .metrics import Printed

ASSIGNMENT = re.compile(r"[A-Za-z_]\w*=", re.ASCII)
COPY_NUMBER = re.compile(r"(?<!\$)\{n\}")  # ${n} is the shell's
IDLE_SECONDS = 10  # as long as jemalloc takes to give memory back


@dataclass(frozen=True)
class Command:
    words: list[str]
    settings: dict[str, str] = field(default_factory=dict)
    script: Optional[str] = None  # what the user typed, if a shell has to run it

    @property
    def label(self) -> str:
        return self.script or self.words[0]

    def program(self) -> Optional[str]:
        return shutil.which(self.words[0], path=self.settings.get("PATH"))

    @property
    def has_number(self) -> bool:
        return self != self.numbered(0)

    def numbered(self, number: int) -> "Command":
        words = [with_number(word, number) for word in self.words]
        settings = {name: with_number(value, number) for name, value in self.settings.items()}
        return Command(words, settings, self.script)


def with_number(text: str, number: int) -> str:
    return COPY_NUMBER.sub(str(number), text)


def is_quoted(word: str) -> bool:
    """Whether this is a whole command, and not a program's name."""
    return bool(" " in word or SHELL_SYNTAX.search(word)) and not shutil.which(word)


def from_words(words: list[str]) -> Command:
    settings = {}
    while len(words) > 1 and ASSIGNMENT.match(words[0]) and not shutil.which(words[0]):
        name, _, settings[name] = words[0].partition("=")
        words = words[1:]
    return Command(words, settings)


def from_text(text: str) -> Command:
    """Without the shell where it would only split words: then the program itself is checked."""
    if not text.strip():
        raise ToolError("a command is empty")
    if shutil.which(text):
        return Command([text])
    try:
        command = from_words(shlex.split(text))
    except ValueError:
        command = None
    if command and not SHELL_SYNTAX.search(text) and (command.program() or command.words == [text]):
        return command
    return Command(["/bin/sh", "-c", text], script=text)


def as_typed(words: list[str]) -> Command:
    command = from_words(words)
    if len(command.words) > 1:
        return command
    inner = from_text(command.words[0])
    return Command(inner.words, command.settings | inner.settings, inner.script)


def inner_settings(command: Command) -> list[tuple[str, str]]:
    """What a shell or `env` would set within the command, as far as its text tells."""
    words = command.words
    if command.script:
        lexer = shlex.shlex(command.script, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        try:
            words = list(lexer)
        except ValueError:
            return []
    found, is_at_start = [], True
    for word in words:
        if is_at_start and ASSIGNMENT.match(word):
            name, _, value = word.partition("=")
            found.append((name, value))
        else:
            is_separator = bool(command.script) and word in ("|", "||", "&", "&&", ";", "(")
            is_at_start = is_separator or (is_at_start and word in ("env", "export"))
    return found


def check_exists(command: Command) -> None:
    if is_for_musl(command.program() or ""):
        raise ToolError(f"{command.words[0]} is built for musl, and this tool needs glibc")
    if not command.program():
        first = command.words[0]
        is_whole = is_quoted(first) and not os.path.exists(first)
        hint = "; to run in a shell, the whole command must be one string" if is_whole else ""
        raise ToolError(f"{first}: no such command, or it is not executable{hint}")


@dataclass(frozen=True)
class Job:
    name: str
    command: Command  # with a server, this is the load
    input: Optional[Path] = None
    timeout: Optional[float] = None
    cpu: Optional[int] = None  # to run on this one alone
    prepare: Optional[Command] = None
    server: Optional[Command] = None
    ready: Optional[Command] = None
    ignores_failure: bool = False
    in_turns: bool = False
    reports: Optional[str] = None  # a metric that the command measures itself, and prints
    printed: tuple[Printed, ...] = ()
    settle: float = 0  # seconds that a server is left idle after its load
    keeps_clients: bool = False  # what the load leaves running stays while the server is idle

    @property
    def subject(self) -> Command:
        """The command that runs on the allocators."""
        return self.server or self.command

    @property
    def shares_server(self) -> bool:
        """Whether nothing tells the copies' servers apart. --prepare may write a server's port."""
        differs = any(each and each.has_number for each in (self.server, self.prepare))
        return self.server is not None and not (differs and self.command.has_number)

    @property
    def has_numbers(self) -> bool:
        """In a plain run {n} is just text, as in an f-string or a regular expression."""
        return bool(self.in_turns or self.server or self.prepare)
