"""The report as JSON and as JUnit's XML (see docs/formats.md)."""

import json
import shlex
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from .. import launch
from ..cli import printable
from ..symbols import Frame
from . import judge, report
from .report import Merged, Run
from .request import LEAK_KINDS, TOOL

VERSION = 1
JSON_SIGNATURE = rb'\{\s*"format": "libmm-check"'
JUNIT_SIGNATURE = rb"(\xef\xbb\xbf)?\s*(<\?xml.{0,200})?<testsuite"


def frame_as_json(frame: Frame) -> dict[str, Any]:
    return {
        "function": frame.function or None,
        "file": frame.file or None,
        "line": frame.line or None,
        "module": frame.module or None,
        "offset": frame.offset,
        "inlined": frame.is_inlined,
    }


def finding_as_json(entry: Merged) -> dict[str, Any]:
    is_leak = entry.first.kind in LEAK_KINDS
    return {
        "kind": entry.first.kind if is_leak else entry.first.name,
        "message": entry.headline,
        **({"bytes": entry.size, "blocks": entry.times} if is_leak else {"times": entry.times}),
        **({"fail": entry.first.after_failures} if entry.first.after_failures else {}),
        "processes": list(dict.fromkeys(entry.processes)),
        "stacks": {title: list(map(frame_as_json, each)) for title, each in entry.stacks.items()},
    }


def as_json(run: Run, status: int) -> bytes:
    merged = report.merge(run)

    def of_kinds(*kinds: str) -> list[dict[str, Any]]:
        return [finding_as_json(entry) for entry in merged if entry.first.kind in kinds]

    content = {
        "format": "libmm-check",
        "version": VERSION,
        "command": run.request.command,
        "command_status": launch.status_of(run.command),
        "status": status,
        "processes": len(run.logs),
        "complete": run.is_complete,
        "not_checked": [gap.text for gap in run.gaps],
        "messages": run.messages,
        "errors": of_kinds("error"),
        "crashes": of_kinds("crash", "timeout"),
        "leaks": of_kinds(*LEAK_KINDS),
        "suppressed": {"errors": run.suppressed("error"), "blocks": run.suppressed(*LEAK_KINDS)},
    }
    return json.dumps(content, indent=1).encode() + b"\n"


def as_junit(run: Run) -> bytes:
    """A case for each finding, one for the command's own status, and one for completeness."""
    suite = Element("testsuite", name=printable(f"{TOOL} {shlex.join(run.request.command)}"))

    def add(name: str, outcome: str = "", message: str = "", lines: tuple[str, ...] = ()) -> None:
        case = SubElement(suite, "testcase", classname=TOOL, name=printable(name))
        if outcome:
            details = SubElement(case, outcome, message=printable(message))
            details.text = "\n".join(map(printable, lines))

    for entry in report.merge(run):
        if entry.first.kind == "crash" or judge.fails(entry.first, run.request):
            top = next((frames[0] for frames in entry.stacks.values() if frames), None)
            where = f" in {top.function or '?'} {top.location}" if top else ""
            # A test that expects its child to crash has not failed.
            counts = judge.fails(entry.first, run.request) or run.request.is_strict
            lines = tuple(report.describe(entry, run.request))
            add(entry.headline + where, "failure" if counts else "skipped", entry.headline, lines)
    status = launch.status_of(run.command)
    add("the command succeeds", "failure" * (status != 0), f"its status was {status}")
    outcome = "" if run.is_complete else "failure" if run.fails_by_gaps else "skipped"
    add("the check is complete", outcome, "it is incomplete", (*run.messages, *report.caveats(run)))
    suite.set("tests", str(len(suite)))
    for attribute, tag in (("failures", "failure"), ("errors", "error"), ("skipped", "skipped")):
        suite.set(attribute, str(len(suite.findall(f"testcase/{tag}"))))
    suites = Element("testsuites")
    suites.append(suite)
    indent(suites)
    document: bytes = tostring(suites, encoding="utf-8", xml_declaration=True)
    return document + b"\n"
