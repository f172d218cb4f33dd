"""Valgrind's command line."""

import os
import re
from pathlib import Path
from typing import Callable, Optional

from ..cli import read_text
from .request import GREATEST_DEPTH, LEAK_KINDS, Address, Destination, Valgrind

SHORT = {"-q": "--quiet", "-v": "--verbose", "-s": "--show-error-list=yes"}

UNDERSTOOD = """tool quiet leak-check show-leak-kinds errors-for-leak-kinds show-reachable
    show-possibly-lost error-exitcode log-file log-fd xml xml-file xml-fd suppressions
    gen-suppressions num-callers trace-children trace-children-skip child-silent-after-fork
    show-mismatched-frees exit-on-first-error log-socket xml-socket""".split()

USUAL_PORT = 1500

# What these ask for is so anyway.
GRANTED = """demangle=yes error-limit=no keep-debuginfo=yes read-inline-info=yes time-stamp=no
    run-libc-freeres=yes run-cxx-freeres=yes leak-resolution=high show-below-main=no""".split()

# They tune Valgrind's own machinery or wording, so nothing is lost without them.
NEEDLESS = """verbose show-error-list time-stamp demangle error-limit keep-debuginfo show-below-main
    default-suppressions input-fd dsymutil max-stackframe main-stacksize alignment redzone-size
    fullpath-after extra-debuginfo-path debuginfo-server allow-mismatched-debuginfo smc-check
    read-inline-info read-var-info vgdb-poll vgdb-shadow-registers vgdb-prefix run-libc-freeres
    run-cxx-freeres sim-hints fair-sched kernel-variant merge-recursive-frames num-transtab-sectors
    avg-transtab-entry-size aspace-minaddr valgrind-stacksize show-emwarns soname-synonyms
    sigill-diagnostics unw-stack-scan-thresh unw-stack-scan-frames resync-filter max-threads
    leak-resolution leak-check-heuristics partial-loads-ok freelist-vol freelist-big-blocks
    workaround-gcc296-bugs ignore-range-below-sp keep-stacktraces xml-user-comment
    enable-debuginfod progress-interval vex-iropt-register-updates""".split()

UNINITIALISED = "uninitialised values are not checked"
DEBUGGER = "there is no server for gdb"
BEYOND_US = {
    "track-origins": UNINITIALISED,
    "undef-value-errors": UNINITIALISED,
    "expensive-definedness-checks": UNINITIALISED,
    "track-fds": "descriptors are not checked",
    "vgdb": DEBUGGER,
    "vgdb-error": DEBUGGER,
    "vgdb-stop-at": DEBUGGER,
    "trace-children-skip-by-arg": "programs are chosen by their paths alone",
    "malloc-fill": "set MM_FILL=junk instead",
    "free-fill": "freed blocks have a fill of their own",
} | dict.fromkeys(
    """error-markers xtree-memory xtree-memory-file xtree-leak xtree-leak-file ignore-ranges
    require-text-symbol show-realloc-size-zero realloc-zero-bytes-frees modify-fds""".split(),
    "mm-check has nothing like it",
)


def name_of(word: str) -> str:
    return SHORT.get(word, word).partition("=")[0].removeprefix("--").removeprefix("memcheck:")


def is_flag(word: str) -> bool:
    """Without a value, --exit-on-first-error is mm-check's own."""
    is_known = name_of(word) in (*UNDERSTOOD, *NEEDLESS, *BEYOND_US)
    return word.startswith("-") and is_known and word != "--exit-on-first-error"


def one_of(value: str, *choices: str) -> str:
    if value.lower() not in choices:
        raise ValueError(f"it takes {', '.join(choices[:-1])} or {choices[-1]}")
    return value.lower()


def is_yes(value: str) -> bool:
    return one_of(value, "yes", "no") == "yes"


def number(value: str, least: int, most: int) -> int:
    if not re.fullmatch(r"-?[0-9]{1,9}", value) or not least <= int(value) <= most:
        raise ValueError(f"it takes a number from {least} to {most}")
    return int(value)


def kinds(value: str) -> frozenset[str]:
    chosen = {one_of(word.strip(), *LEAK_KINDS, "all", "none") for word in value.split(",")}
    return frozenset(LEAK_KINDS if "all" in chosen else chosen - {"none"})


def destination(name: str, value: str) -> Destination:
    """%q{NAME} is a variable of the environment. %p and %% are left for when the pid is known."""
    if name.endswith("-fd"):
        return number(value, 0, 1 << 20)
    if name.endswith("-socket"):
        host, colon, port = value.rpartition(":") if ":" in value else (value, "", "")
        if not host:
            raise ValueError("it takes an address and a port, such as 127.0.0.1:1500")
        return Address(host.strip("[]"), number(port, 1, 65535) if colon else USUAL_PORT)

    def expand(found: re.Match[str]) -> str:
        if found[0] in ("%p", "%%"):
            return found[0]
        if found[0] == "%n":
            return "1"
        if not found[1] or found[1] not in os.environ:
            raise ValueError(f"{found[0]} is not %p, %% or a variable that is set, as %q{{NAME}}")
        return os.environ[found[1]].replace("%", "%%")

    if not value:
        raise ValueError("it takes a file's name")
    return re.sub(r"%q\{(.*?)\}|%.?", expand, value)


def apply(settings: Valgrind, name: str, value: str) -> None:
    if name == "quiet":
        settings.is_quiet = True
    elif name == "leak-check":
        settings.leak_check = one_of(value, "no", "summary", "yes", "full").replace("yes", "full")
    elif name == "show-leak-kinds":
        settings.shown_kinds = kinds(value)
    elif name == "errors-for-leak-kinds":
        settings.failing_kinds = kinds(value)
    elif name == "show-reachable":
        rest = settings.shown_kinds - {"reachable"}
        settings.shown_kinds = frozenset(LEAK_KINDS) if is_yes(value) else rest
    elif name == "show-possibly-lost":
        rest = settings.shown_kinds - {"possible"}
        settings.shown_kinds = rest | {"possible"} if is_yes(value) else rest
    elif name == "error-exitcode":
        settings.error_status = number(value, -255, 1 << 16)
    elif name in ("log-file", "log-fd", "log-socket"):
        settings.log = destination(name, value)
    elif name in ("xml-file", "xml-fd", "xml-socket"):
        settings.xml = destination(name, value)
    elif name == "suppressions" and value:
        settings.suppression_files.append(Path(value))
    elif name == "gen-suppressions":
        settings.generates_suppressions = one_of(value, "no", "yes", "all") != "no"
    elif name == "num-callers":
        settings.callers = number(value, 1, GREATEST_DEPTH)
    elif name == "trace-children":
        settings.traces_children = is_yes(value)
    elif name == "trace-children-skip":
        settings.pruned = [each.replace("[", "[[]") for each in value.split(",")]
    elif name == "child-silent-after-fork":
        settings.hears_forks = not is_yes(value)
    elif name == "show-mismatched-frees":
        settings.shows_mismatches = is_yes(value)
    elif name == "exit-on-first-error":
        settings.stops_at_first_error = is_yes(value)
    elif name in UNDERSTOOD and not value:
        raise ValueError("it takes a value, after =")


def standing_flags() -> list[str]:
    """As Valgrind does, this trusts a file in the current folder only if it is the user's own."""

    def words_in(path: Path) -> list[str]:
        try:
            status = path.stat()
            is_own = status.st_uid == os.getuid() and not status.st_mode & 0o002
            return read_text(path).split() if is_own and path.is_file() else []
        except OSError:
            return []

    home = Path(os.path.expanduser("~/.valgrindrc"))
    local = [] if home == Path(".valgrindrc").absolute() else words_in(Path(".valgrindrc"))
    return list(filter(is_flag, [*words_in(home), *os.getenv("VALGRIND_OPTS", "").split(), *local]))


def why_idle(word: str, settings: Valgrind) -> Optional[str]:
    """Why a flag has no effect, if that is so."""
    name, value = name_of(word), word.partition("=")[2]
    if name == "tool" and value.lower() != "memcheck":
        return "only the heap is checked, as by memcheck"
    if name in BEYOND_US and value not in ("no", "none"):
        return BEYOND_US[name]
    if name in NEEDLESS and f"{name}={value}" not in GRANTED:
        return "it tunes Valgrind itself"
    if name in ("xml-file", "xml-fd", "xml-socket") and settings.xml is None:
        return "it needs --xml=yes"
    if name in ("show-leak-kinds", "errors-for-leak-kinds", "show-reachable"):
        is_wish = value not in ("no", "none")
        return "it needs --leak-check=full" if is_wish and settings.leak_check != "full" else None
    return None


def parse(words: list[str], ignore: Callable[[str, str], None]) -> Optional[Valgrind]:
    """`ignore` gets each flag that has no effect, and why. A ValueError is for the user."""
    if not words:
        return None
    settings, wants_xml = Valgrind(words), False
    all_words = [*standing_flags(), *words]
    for word in all_words:
        name, value = name_of(word), SHORT.get(word, word).partition("=")[2]
        try:
            apply(settings, name, value)
            wants_xml = is_yes(value) if name == "xml" else wants_xml
        except ValueError as error:
            raise ValueError(f"{word}: {error}") from None
    if not wants_xml:
        settings.xml = None
    elif settings.xml is None:
        raise ValueError("--xml=yes needs --xml-file=FILE, --xml-fd=NUMBER or --xml-socket=ADDRESS")
    elif settings.leak_check != "no":
        settings.leak_check = "full"
    for word in dict.fromkeys(all_words):
        if reason := why_idle(word, settings):
            ignore(word, reason)
    return settings
