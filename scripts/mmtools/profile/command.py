"""Show which code holds a program's memory: at its peak, at its end, and as it grows."""

import argparse
import os
import shlex
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from .. import launch, location, probe
from ..cli import ToolError, new_parser, seconds
from ..remote import Process, pid_argument
from . import children, outputs, recording
from .attach import Attachment
from .watcher import Watcher

TOOL = "mm-profile"
LONGEST_INTERVAL = 256 << 20

EPILOG = """examples:
  mm-profile -- ./my-program input.txt
  mm-profile -o redis.html -- redis-server     # stop it with Ctrl-C
  mm-profile --pid 4711 --seconds 60           # what it allocates, and still has then

Meanwhile the samples are in the folder PAGE.recording. If mm-profile is killed,
`mm-report PAGE.recording` makes the page. The exit status is COMMAND's.
"""


def interval(text: str) -> int:
    if not 1 <= (size := probe.size_argument(text)) <= LONGEST_INTERVAL:
        raise argparse.ArgumentTypeError("it takes a size from 1 to 256M")
    return size


def parse() -> argparse.Namespace:
    usage = (
        "%(prog)s [-o PAGE.html] [--keep] [--sample SIZE] -- COMMAND [ARGUMENT]...\n"
        "       %(prog)s [-o PAGE.html] [--keep] [--sample SIZE] --pid PID [--seconds N]"
    )
    parser = new_parser(TOOL, usage=usage, description=__doc__, epilog=EPILOG)
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("mm-profile.html"), help="default: %(default)s")
    add("--keep", action="store_true", help="keep the recording")
    add("--sample", type=interval, default=0, metavar="SIZE",
        help="one sample in so many bytes: 4k for small margins, 1 for none")
    add("-p", "--pid", type=pid_argument, help="sample a process that already runs on libmm")
    add("--seconds", type=seconds, metavar="N", help="for so long (default: until Ctrl-C)")
    arguments = launch.parse_with_command(parser, needs_command=lambda given: not given.pid)
    if arguments.pid and arguments.command:
        parser.error("give --pid or a command, and not both")
    if arguments.seconds is not None and not (arguments.pid and arguments.seconds):
        parser.error("--seconds needs --pid, and a time above 0")
    return arguments


def new_folder(output: Path) -> Path:
    """An earlier recording may be all that is left of its run, so it stays."""
    if output.exists() and not output.is_file():
        return Path(tempfile.mkdtemp(".recording", f"{TOOL}-"))
    stem = output.absolute().with_name(output.name.removesuffix(".html"))
    folder, number = Path(f"{stem}.recording"), 1
    while os.path.lexists(folder):
        number += 1
        folder = Path(f"{stem}-{number}.recording")
    folder.mkdir()
    return folder


def profile_in(watcher: Watcher, arguments: argparse.Namespace, links: Path) -> int:
    folder = watcher.folder
    variables = {
        "LD_PRELOAD": launch.preload([location.library()], links),
        "MM_RECORD": str(folder).replace("%", "%%"),
        **({"MM_SAMPLE": str(arguments.sample)} if arguments.sample else {}),
    }
    command = launch.run(TOOL, arguments.command, variables, watcher.poll)
    program = launch.as_typed(arguments.command)[0][0]
    if command.returncode < 0:
        launch.say(TOOL, f"{program} was ended by {launch.signal_name(-command.returncode)}")
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    recordings = recording.load_all(folder) if recording.files_in(folder) else []
    was_loaded = any(each.pid == command.pid for each in recordings)
    if not was_loaded:
        launch.say(TOOL, f"{program} is {launch.why_never_loaded(program)}")
    settings = dict(os.environ) | launch.as_typed(arguments.command)[1]
    python_allocator = settings.get("PYTHONMALLOC", "")
    for each in recordings:
        watcher.complete(each)
        each.has_python_malloc = python_allocator.startswith("malloc")
    if recordings:
        outputs.write(recordings, arguments.output, TOOL)
    else:
        launch.say(TOOL, "nothing was recorded, so there is no page")
    # Only now, since a daemon may not have begun its recording when its parent exits.
    is_empty = not any(each.sites or each.private_peak for each in recordings)
    if was_loaded and is_empty and not watcher.still_running():
        reason = "it allocates next to nothing, or has its own allocator"
        launch.say(TOOL, f"{program} hardly used libmm's malloc: {reason}")
    return launch.status_of(command)


def attach(arguments: argparse.Namespace) -> None:
    process = Process(arguments.pid, writes=True)
    folder = new_folder(arguments.output)
    is_needed = True
    try:
        attachment = Attachment(process, folder)
        attachment.check_is_free()
        until = f"for {arguments.seconds:g} s" if arguments.seconds else "until Ctrl-C"
        launch.say(TOOL, f"sampling {process.label} {until}")
        activity = children.activity_under(process.pid)
        attachment.sample(arguments.seconds, arguments.sample)
        if attachment.remark:
            launch.say(TOOL, attachment.remark)
        its = attachment.load() if attachment.content else None
        hint = list(children.hint(process.pid, activity, bool(its and its.sites)))
        if its and its.sites:
            outputs.write([its], arguments.output, TOOL)
        else:
            reason = "it was idle or stopped, or made only a few calls"
            launch.say(TOOL, f"{process.label} took no sample: {reason}; try for longer")
        for line in hint:
            launch.say(TOOL, line)
        is_needed = arguments.keep
    finally:
        if not is_needed or not any(folder.iterdir()):
            shutil.rmtree(folder, ignore_errors=True)


def main() -> None:
    arguments = parse()
    outputs.check_outputs(arguments.output)
    if arguments.pid:
        attach(arguments)
        return
    folder = new_folder(arguments.output)
    watcher, quoted = Watcher(folder), shlex.quote(str(folder))
    try:
        with tempfile.TemporaryDirectory(prefix=f"{TOOL}-") as links:
            status = profile_in(watcher, arguments, Path(links))
    except (ToolError, OSError):
        if any(folder.glob("*")):
            launch.say(TOOL, f"the recording is kept; `mm-report {quoted}` makes the page")
        raise
    finally:
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
    if running := watcher.still_running():
        launch.say(
            TOOL,
            f"still running, and recorded further: process {', '.join(map(str, running))};"
            f" `mm-report {quoted}` makes a newer page",
        )
    elif not arguments.keep:
        shutil.rmtree(folder, ignore_errors=True)
    sys.exit(status)
