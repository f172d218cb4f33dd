"""What mm-check has been asked for, in its own words or in Valgrind's."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Optional, Union

TOOL = "mm-check"
FOUND = 23

LEAK_KINDS = ("definite", "indirect", "possible", "reachable")
LOST = frozenset(LEAK_KINDS[:2])

# As deep as LeakSanitizer looks for a suppression's pattern, and as libmm can.
USUAL_DEPTH = 30
GREATEST_DEPTH = 500


class Address(NamedTuple):
    host: str
    port: int


Destination = Union[int, str, Address]  # a descriptor, or a file's name with %p for the process


@dataclass
class Valgrind:
    """With Valgrind's defaults."""

    words: list[str] = field(default_factory=list)
    is_quiet: bool = False
    leak_check: str = "summary"
    shown_kinds: frozenset[str] = frozenset({"definite", "possible"})
    failing_kinds: frozenset[str] = frozenset({"definite", "possible"})
    error_status: int = 0
    log: Destination = 2
    xml: Optional[Destination] = None
    generates_suppressions: bool = False
    callers: int = 12
    traces_children: Optional[bool] = None
    pruned: list[str] = field(default_factory=list)
    hears_forks: bool = True
    shows_mismatches: bool = True
    stops_at_first_error: bool = False
    suppression_files: list[Path] = field(default_factory=list)


@dataclass
class Sweep:
    """For --fail-each."""

    jobs: int
    timeout: Optional[float]
    repeat_flags: list[str]  # those that a command to repeat one run needs too


@dataclass
class Request:
    command: list[str]
    mode: str  # as in MM_CHECK
    finds_leaks: bool
    suppression_files: list[Path]
    only: list[str]
    skip: list[str]
    is_strict: bool
    stops_at_first_error: bool
    patience: float
    fail: Optional[str]  # as in MM_FAIL
    sweep: Optional[Sweep]
    json: Optional[Path]
    junit: Optional[Path]
    valgrind: Optional[Valgrind]  # if any of its flags was given

    @property
    def failing_status(self) -> int:
        return (self.valgrind.error_status % 256 if self.valgrind else 0) or FOUND

    @property
    def failing_kinds(self) -> frozenset[str]:
        """The leaks that count against the run."""
        if not self.valgrind:
            return LOST
        return self.valgrind.failing_kinds if self.valgrind.leak_check == "full" else frozenset()

    @property
    def shown_kinds(self) -> frozenset[str]:
        if not self.valgrind:
            return LOST
        return self.valgrind.shown_kinds if self.valgrind.leak_check == "full" else frozenset()

    @property
    def pruned(self) -> list[str]:
        """The children that are left alone, with all that they start."""
        if not self.valgrind:
            return []
        traces = self.valgrind.traces_children
        chooses = traces is None and (self.only or self.skip)
        return self.valgrind.pruned if traces or chooses else ["*"]
