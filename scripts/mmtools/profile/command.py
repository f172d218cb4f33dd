"""Run a command, and show which code held the most memory at its peak."""

import argparse
import os
import resource
import shlex
import shutil
import signal
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from .. import launch, location
from ..cli import ToolError, new_parser
from . import outputs, recording
from .recording import Moment, Recording

TOOL = "mm-profile"
MOST_MOMENTS = 512

EPILOG = """examples:
  mm-profile -- ./my-program input.txt
  mm-profile -o redis.html -- redis-server     # stop it with Ctrl-C

While COMMAND runs, its samples are in the folder PAGE.recording. If mm-profile is killed
too, `mm-report PAGE.recording` makes the page. The exit status is COMMAND's.
"""


class Watcher:
    """The library sees the RSS only at its samples, but pages are touched at other times too."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.ended: set[str] = set()
        self.moments: dict[str, list[Moment]] = defaultdict(list)

    def poll(self) -> None:
        try:
            names = set(filter(recording.FILE_NAME.fullmatch, os.listdir(self.folder)))
        except OSError:
            return
        for name in names - self.ended:
            pid, _, number = name.partition(".")
            try:
                pages = int(Path(f"/proc/{pid}/statm").read_bytes().split()[1])
            except (OSError, IndexError):
                pages = 0
            if pages == 0 or f"{pid}.{int(number) + 1}" in names:
                self.ended.add(name)
            else:
                self.note(self.moments[name], pages * resource.getpagesize())

    def still_running(self) -> list[int]:
        self.poll()
        return sorted(int(name.partition(".")[0]) for name in self.moments.keys() - self.ended)

    @staticmethod
    def note(moments: list[Moment], size: int) -> None:
        now = time.monotonic()
        step = (now - moments[0].seconds) / MOST_MOMENTS if moments else 0
        if len(moments) < 2 or now - moments[-2].seconds > step:
            moments.append(Moment(now, size))
        else:
            moments[-1] = Moment(now, max(size, moments[-1].size))
        if len(moments) > 2 * MOST_MOMENTS:
            pairs = zip(moments[1::2], moments[2::2])
            moments[1:] = [max(pair, key=lambda moment: moment.size) for pair in pairs]

    def complete(self, its: Recording) -> None:
        its.rss += [Moment(at - its.start, size) for at, size in self.moments[its.path.name]]
        if its.live:
            its.live.append(Moment(max(its.rss).seconds, its.live[-1].size))


def parse() -> argparse.Namespace:
    usage = "%(prog)s [-o PAGE.html] [--keep] -- COMMAND [ARGUMENT]..."
    parser = new_parser(TOOL, usage=usage, description=__doc__, epilog=EPILOG)
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("mm-profile.html"), help="default: %(default)s")
    add("--keep", action="store_true", help="keep the recording")
    return launch.parse_with_command(parser)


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
    for each in recordings:
        watcher.complete(each)
    if recordings:
        outputs.write(recordings, arguments.output, TOOL)
    else:
        launch.say(TOOL, "nothing was recorded, so there is no page")
    # Only now, since a daemon may not have begun its recording when its parent exits.
    if was_loaded and not any(each.sites for each in recordings) and not watcher.still_running():
        reason = "it allocates next to nothing, or has its own allocator"
        launch.say(TOOL, f"{program} hardly used libmm's malloc: {reason}")
    return launch.status_of(command)


def main() -> None:
    arguments = parse()
    outputs.check_outputs(arguments.output)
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
