"""The results as Markdown, for a CI job's summary, and as one page with nothing to fetch."""

import os
import re
from pathlib import Path

from ..cli import ANY_TEXT, check_replaceable, for_page, require_module, write_whole
from ..snapshot import page
from . import chart, table
from .gate import Judgement
from .results import Workload

MARKDOWN_START = "<!-- mm-bench -->\n"
HTML_SIGNATURE = rb"<!doctype html>.{0,200}<title>mm-bench"
STYLE = """
body { max-width: 1400px } .scrolls { overflow-x: auto; margin: 8px 0 } svg { max-width: 100% }
td { border-top: 1px solid #e3e3e3 } td, th { padding: 3px 14px 3px 0; white-space: nowrap }
.failed { background: #ffe0e0; font-weight: bold }
"""


def is_shared_summary(path: Path) -> bool:
    """GitHub has every command of a step add to one file."""
    shared = os.environ.get("GITHUB_STEP_SUMMARY")
    return bool(shared) and path.resolve() == Path(shared or "").resolve()


def check_markdown_path(path: Path) -> None:
    check_replaceable(path, ANY_TEXT if is_shared_summary(path) else MARKDOWN_START.encode())


def check_html_path(path: Path) -> None:
    check_replaceable(path, HTML_SIGNATURE)
    require_module("matplotlib")


def escaped(text: str) -> str:
    text = for_page(text).replace("&", "&amp;").replace("<", "&lt;")
    return re.sub(r"[\\`*_[\]|~$#@]", r"\\\g<0>", text)


def write_markdown(path: Path, workloads: list[Workload], judgements: list[Judgement]) -> None:
    parts = []
    for workload in workloads:
        rows = [[escaped(cell) for cell in row] for row in table.rows_of(workload)]
        parts += [f"### {escaped(table.heading_of(workload))}", table.format_rows(rows)]
        parts.append("\n".join(f"- {escaped(line)}" for line in table.conclusions(workload)))
    parts += [
        ("**{}**" if each.has_failed else "{}").format(escaped(each.text)) for each in judgements
    ]
    content = (MARKDOWN_START + "\n\n".join([*parts, escaped(table.LEGEND)]) + "\n").encode()
    if is_shared_summary(path):
        with path.open("ab") as file:
            file.write(b"\n" + content)
    else:
        write_whole(path, content)


def html_of(workload: Workload) -> str:
    heading, *rows = table.rows_of(workload)
    cells = ["".join(f"<th>{page.text(cell)}" for cell in heading)]
    cells += ["".join(f"<td>{page.text(cell)}" for cell in row) for row in rows]
    lines = "".join(f"<p>{page.text(line)}</p>" for line in table.conclusions(workload))
    return (
        f"<h2>{page.text(table.heading_of(workload))}</h2>"
        f'<div class="scrolls"><table><tr>{"<tr>".join(cells)}</table></div>{lines}'
    )


def write_html(path: Path, workloads: list[Workload], judgements: list[Judgement]) -> None:
    gate = "".join(
        f'<p class="{"failed" * each.has_failed}">{page.text(each.text)}</p>' for each in judgements
    )
    content = (
        f"{page.START}<title>mm-bench: {page.text(workloads[0].name)}</title>"
        f'<link rel="icon" href="data:,"><style>{page.STYLE}{STYLE}</style><h1>mm-bench</h1>{gate}'
        f'{"".join(map(html_of, workloads))}<p class="note">{page.text(table.LEGEND)}</p>'
        f"{chart.as_svg(chart.panel_of(workloads), workloads[0].baseline)}</html>\n"
    )
    write_whole(path, content.encode())
