"""Turn a snapshot or a recording into a page, compare two profiles, or add lines to a report."""

import argparse
import sys
from pathlib import Path

from .. import source_lines
from ..cli import ANY_TEXT, ToolError, check_replaceable, new_parser, seconds, write_whole
from ..profile import growth, outputs, pprof_reader, recording
from ..snapshot import page, reader
from . import comparison

USAGE = """%(prog)s SNAPSHOT|RECORDING [-o PAGE.html]
       %(prog)s RECORDING [--from SECONDS] [--to SECONDS] [-o PAGE.html]
       %(prog)s EARLIER.pb LATER.pb [-o PAGE.html]
       %(prog)s --lines [REPORT] [-o FILE]"""

EXAMPLES = """examples:
  mm-run --snapshot heap.mm --at-peak ./my-program && mm-report heap.mm.peak -o heap.html
  mm-report mm-profile.recording --from 60 --to 600     # what grew after the start-up
  mm-run --leaks ./my-program 2>&1 | mm-report --lines
"""


def report_recording(source: Path, arguments: argparse.Namespace) -> None:
    name = source.resolve().name.removesuffix(".recording")
    output = arguments.output or source.resolve().with_name(f"{name}.html")
    outputs.check_outputs(output)
    recordings = recording.load_all(source)
    period = None
    if arguments.start is not None or arguments.end is not None:
        period = growth.period_in(recordings[0], arguments.start, arguments.end)
        if (arguments.start or 0) > (length := recordings[0].seconds):
            raise ToolError(f"nothing was sampled after {length:.2f} s; choose an earlier --from")
    outputs.write(recordings, output, "mm-report", period)


def main() -> None:
    parser = new_parser("mm-report", usage=USAGE, description=__doc__, epilog=EXAMPLES)
    add = parser.add_argument
    add("file", nargs="?", type=Path, help="with --lines, a report (default: stdin)")
    add("later", nargs="?", type=Path, help="a second profile, to compare with the first")
    add("-o", "--output", type=Path, help="default: SNAPSHOT.html; with --lines, stdout")
    add("--from", dest="start", type=seconds, metavar="SECONDS", help="show what grew from then")
    add("--to", dest="end", type=seconds, metavar="SECONDS", help="and until then")
    add("--lines", action="store_true", help="add file and line to each offset")
    arguments = parser.parse_intermixed_args()
    source, output = arguments.file, arguments.output
    if source and output and output.exists() and output.samefile(source):
        raise ToolError(f"{output} is the input; choose another name for the output")
    if arguments.end is not None and arguments.end <= (arguments.start or 0):
        parser.error("--to has to be later than --from")
    if arguments.later and arguments.lines:
        parser.error("--lines takes one report")

    if source and not (arguments.lines or arguments.later) and recording.is_one(source):
        report_recording(source, arguments)
        return
    if arguments.start is not None or arguments.end is not None:
        parser.error("--from and --to need one recording, which `mm-profile --keep` leaves")
    if arguments.later:
        comparison.compare([source, arguments.later], output)
        return
    if source and not arguments.lines and pprof_reader.is_one(source):
        raise ToolError(f"{source} is a profile; name a second one to compare it with")

    if arguments.lines:
        report = source.read_bytes() if source else sys.stdin.buffer.read()
        annotated = source_lines.annotate(report.decode(errors="surrogateescape"))
        content = annotated.encode(errors="surrogateescape")
    elif source:
        content = page.render(reader.load(source)).encode()
        output = output or Path(f"{source}.html")
    else:
        parser.error("name a snapshot")
    if output:
        check_replaceable(output, ANY_TEXT if arguments.lines else page.SIGNATURE)
        write_whole(output, content)
    else:
        sys.stdout.buffer.write(content)
