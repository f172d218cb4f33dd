"""What the tools share: errors without tracebacks, safe output files, and sizes for people."""

import argparse
import contextlib
import importlib
import io
import os
import re
import sys
from pathlib import Path
from typing import Any, Callable, NoReturn, Optional

from . import location

ANY_TEXT = rb"(?!#!)[^\0]*\Z"
LARGEST_TEXT = 16 << 20
LONGEST_COMMAND = 1022  # and a byte, which may be the end of a word

LETTERS = "[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\U00010800-\U00010fff\U0001e800-\U0001efff]"
RIGHT_TO_LEFT = re.compile(f"{LETTERS}(?:[ _]*{LETTERS})*")


class ToolError(Exception):
    """Something that the user can put right. The message names the cause."""


def run(tool: str, main: Callable[[], None]) -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        main()
        sys.stdout.flush()
    except ToolError as error:
        sys.exit(f"{tool}: {error}")
    except BrokenPipeError:
        os._exit(141)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"{tool}: {where}{error.strerror or error}")
    except KeyboardInterrupt:
        sys.exit(130)
    sys.exit(0)


def new_parser(tool: str, **details: Any) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        tool, formatter_class=argparse.RawDescriptionHelpFormatter, **details
    )
    parser.add_argument("--version", action="version", version=f"{tool} {location.version()}")
    return parser


def require_module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ToolError(f"this needs {package}; on Debian, install python3-{package}") from None


def descriptor_of(path: Path) -> Optional[int]:
    """For /dev/stdout and the like. To open it again would lose its place, or what it holds."""
    is_numbered = path.name.isdigit() and str(path.parent) in ("/dev/fd", "/proc/self/fd")
    for descriptor in [int(path.name)] if is_numbered else [1, 2]:
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def write_to_descriptor(descriptor: int, content: bytes) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    with open(descriptor, "wb", closefd=False) as stream:
        stream.write(content)


def check_writable(path: Path) -> None:
    """Called before long work, so that its result is not lost at the end."""
    if path.is_dir():
        raise ToolError(f"cannot write {path}: it is a folder")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        reason = "permission denied" if path.parent.is_dir() else "there is no such folder"
        raise ToolError(f"cannot write {path}: {reason}")


def check_replaceable(path: Path, signature: bytes) -> None:
    """A file that has content stays, unless its start matches this pattern."""
    if descriptor_of(path) is not None:
        return
    check_writable(path)
    if not path.is_file():
        return
    with path.open("rb") as file:
        head = file.read(1024)
    if re.match(signature, head, re.DOTALL):
        return
    if path.stat().st_mode & 0o111:
        raise ToolError(f"{path} is an executable, so it is not replaced")
    if head:
        raise ToolError(f"{path} is a file of another kind, so it is not replaced")


def write_whole(path: Path, content: bytes) -> None:
    """Replaces a regular file in one step, so that a failure leaves the old one."""
    if (descriptor := descriptor_of(path)) is not None:
        write_to_descriptor(descriptor, content)
        return
    check_writable(path)
    if path.is_symlink() or (path.exists() and not path.is_file()):
        path.write_bytes(content)
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_text(path: Path) -> str:
    """A file that a user has written."""
    with path.open("rb") as file:
        content = file.read(LARGEST_TEXT + 1)
    if len(content) > LARGEST_TEXT:
        raise ToolError(f"{path} is larger than 16 MiB, which is the most that is read")
    if b"\0" in content:
        raise ToolError(f"{path} is not UTF-8 text: it has zero bytes, as UTF-16 and programs do")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ToolError(f"{path}, line {line}: this is not UTF-8 text; save it as that") from None


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def for_page(text: str) -> str:
    """Without the mark after it, a right-to-left name would draw the next figures into its run."""
    return RIGHT_TO_LEFT.sub("\\g<0>\u200e", printable(text))


def cut(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[:length - 1]}…"


def words_of_command(command: bytes) -> list[str]:
    """libmm keeps only the start of a long one."""
    words = command.decode(errors="replace").split("\0")
    words[-1] += "…" * (len(command) >= LONGEST_COMMAND)
    return words


def seconds(text: str) -> float:
    """For argparse, whose message has this name."""
    if not 0 <= float(text) < 1e9:
        raise ValueError
    return float(text)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith(('s', 'sh')) else 's'}"


def format_change(size: float) -> str:
    return f"{'-' if size < 0 else '+'}{format_size(abs(size))}"


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"
