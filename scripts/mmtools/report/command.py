"""Turn a snapshot or a recording into a web page, or the offsets in a report into lines."""

import sys
from pathlib import Path

from .. import source_lines
from ..cli import ANY_TEXT, ToolError, check_replaceable, new_parser, write_whole
from ..profile import outputs, recording
from ..snapshot import page, reader

EXAMPLES = """examples:
  mm-run --snapshot heap.mm --at-peak ./my-program && mm-report heap.mm.peak -o heap.html
  mm-run --leaks ./my-program 2>&1 | mm-report --lines
"""


def main() -> None:
    usage = "%(prog)s SNAPSHOT|RECORDING [-o PAGE.html]\n       %(prog)s --lines [REPORT] [-o FILE]"
    parser = new_parser("mm-report", usage=usage, description=__doc__, epilog=EXAMPLES)
    add = parser.add_argument
    add("file", nargs="?", type=Path, help="with --lines, a report (default: stdin)")
    add("-o", "--output", type=Path, help="default: SNAPSHOT.html; with --lines, stdout")
    add("--lines", action="store_true", help="add file and line to each offset")
    arguments = parser.parse_args()
    source, output = arguments.file, arguments.output
    if source and output and output.exists() and output.samefile(source):
        raise ToolError(f"{output} is the input; choose another name for the output")

    if source and not arguments.lines and recording.is_one(source):
        name = source.resolve().name.removesuffix(".recording")
        output = output or source.resolve().with_name(f"{name}.html")
        outputs.check_outputs(output)
        outputs.write(recording.load_all(source), output, "mm-report")
        return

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
