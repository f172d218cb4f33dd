"""The profiles of a run as one HTML page, with nothing to fetch. page.js draws it."""

import json
import shlex
from pathlib import Path
from typing import Any, Iterable, Optional

from ..cli import ToolError, cut, format_size, printable, require_module
from ..snapshot import page, reader
from . import growth, turnover
from .growth import Period
from .model import Profile, added, caveats, describe
from .names import Stack, name_of, told_apart
from .recording import MEASURES, Figures, Recording

MOST_STACKS = 500  # for each measure
MOST_SITES = 2000
MOST_LISTED = 200

STYLE = """
body { max-width: 1280px; margin-top: 12px } h1 { display: inline; margin-right: 12px }
#controls { display: flex; flex-wrap: wrap; gap: 6px 18px; margin: 8px 0 }
select, input, button { font: inherit } #process { max-width: 100% } #search { width: 230px }
#sites td { vertical-align: top; border-top: 1px solid #e3e3e3; padding-block: 3px }
#sites td:last-child { overflow-wrap: anywhere; width: 100%; cursor: pointer }
#sites small, #sites code { display: block } #sites th { white-space: nowrap }
#from, #to { width: 75px } #zoom button { margin: 0 6px 4px 0 } #sites tr.noise { color: #666 }
#sites button { color: inherit; text-align: left; font-weight: bold; border: 0; padding: 0;
background: none; cursor: pointer }
#sites tr.match td { background: #fde7f3 } #answer { font-size: 17px; overflow-wrap: anywhere }
#caveats p { background: #fff4d6; padding: 4px 10px } #command { color: #555; font-size: 13px }
header { max-height: 56px; overflow: auto }
"""

# Without `autocomplete`, a browser puts the controls' last values back after the page is drawn.
BODY = """
<header><h1 id="title"></h1><code id="command"></code></header>
<p id="processes" hidden><label>Process: <select id="process" autocomplete="off"></select></label>
</p>
<p id="answer"></p><div id="timeline"></div>
<div id="controls">
<label>Show <select id="measure" autocomplete="off"><option>live bytes at the peak
<option>live bytes at the end<option>bytes allocated in all<option>number of calls
<option>growth</select></label>
<label>Search <input id="search" type="search" placeholder="function or file" autocomplete="off">
</label><span id="range"><label>From <input id="from" type="number" min="0" step="any"
autocomplete="off"></label> <label>to <input id="to" type="number" min="0" step="any"
autocomplete="off"> s</label></span>
<span id="matches" role="status"></span><span class="note" id="period" role="status"></span></div>
<table id="sites"></table><p><button id="more"></button></p>
<p class="note">Click a name to see all of it. Helpers such as <code>operator new</code>,
<code>xmalloc</code> and the containers count towards their callers, as do functions without a name.
All figures are estimates from samples; ± is a margin of about 95%, and ~ marks a change within it.
</p><div id="caveats"></div>
<h2>By call stack</h2><p><label>Top row <select id="direction" autocomplete="off">
<option>outermost callers<option>allocating functions</select></label></p>
<p class="note" id="guide"></p><p id="zoom"></p><p><code id="chosen"></code></p>
<div id="flame"></div>
<div id="snapshot"></div><noscript>This page needs JavaScript.</noscript>
"""


def largest(figures: dict[Stack, Figures], count: int) -> set[Stack]:
    """By any of the measures, or at any time."""
    sizes = {s: (*measures(f), max(f.history, default=0)) for s, f in figures.items()}
    chosen: set[Stack] = set()
    for measure in range(MEASURES + 1):
        chosen.update(sorted(sizes, key=lambda stack: -sizes[stack][measure])[:count])
    return chosen


def labels_of(stack: Stack) -> tuple[tuple[str, str], ...]:
    """Name and file. Direct recursion is one frame."""
    labels = [(name_of(frame), frame.file or frame.module) for frame in stack]
    return tuple(label for i, label in enumerate(labels) if i == 0 or label != labels[i - 1])


def rounded(figures: Iterable[float]) -> list[int]:
    return [round(figure) for figure in figures]


def measures(figures: Figures) -> list[int]:
    return rounded((figures.peak, figures.end, figures.allocated, figures.calls))


def errors(figures: Figures) -> dict[str, Any]:
    """As deviations, which take fewer digits than variances."""
    noise = (0, *figures.noise)
    steps = [(n, round(max(b - a, 0) ** 0.5)) for n, (a, b) in enumerate(zip(noise, noise[1:]))]
    return {
        "deviations": rounded(variance**0.5 for variance in figures.variances),
        "noise": [step for step in steps if step[1]],
        "coarsest": round(figures.coarsest),
    }


def changes(figures: Figures) -> list[tuple[int, int]]:
    """The steps in which the live bytes changed, and by how much: most sites have few."""
    sizes = rounded((0, *figures.history))
    return [(step, b - a) for step, (a, b) in enumerate(zip(sizes, sizes[1:])) if a != b]


def snapshot_html(recording: Recording) -> str:
    try:
        taken = reader.load(Path(f"{recording.path}.snapshot"))
    except (OSError, ToolError):
        return ""
    usable = sum(bucket.total for bucket in taken.sizes)
    live = recording.live_at_snapshot or min(usable, recording.peak.size)
    when = (
        f'<p class="note">This and the map below are from a moment when {format_size(live)} was'
        f" live; the peak was {format_size(recording.peak.size)}. Unlike those two estimates, they"
        " count each block at its usable size, and what came from a parent too.</p>"
    )
    rss = page.rss_section(taken).replace("</h2>", f"</h2>{when}", 1)
    return rss + page.map_section(taken) + page.sizes_section(taken)


def data_of(profile: Profile) -> dict[str, Any]:
    recording = profile.recording
    whole = largest(profile.stacks, MOST_STACKS)
    rest = (("(many small call stacks)", ""),)
    stacks = added((labels_of(s) if s in whole else rest, f) for s, f in profile.stacks.items())
    labels = {label: n for n, label in enumerate({label for stack in stacks for label in stack})}
    sites = list(largest(profile.sites, MOST_SITES))
    described, remarks = describe(sites), turnover.remarks(profile)
    short_names = told_apart(name for name, _ in labels)
    return {
        "name": recording.name,
        "command": printable(shlex.join(recording.words)),
        "peak": recording.peak,
        "rss": recording.most_rss,
        "hasExited": recording.has_exited,
        "isCut": profile.is_cut,
        "caveats": caveats(profile),
        "labels": [(name, file, short_names[name]) for name, file in labels],
        "stacks": [[measures(f), [labels[label] for label in s]] for s, f in stacks.items()],
        "stackChanges": [changes(figures) for figures in stacks.values()],
        "sites": [[measures(profile.sites[site]), *described[site][:3]] for site in sites],
        "siteChanges": [changes(profile.sites[site]) for site in sites],
        "stackErrors": [errors(figures) for figures in stacks.values()],
        "siteErrors": [errors(profile.sites[site]) for site in sites],
        "siteRemarks": [remarks.get(site, "") for site in sites],
        "siteDifferences": [described[site].difference for site in sites],
        "hasMargins": recording.has_margins,
        "trueChange": recording.true_change,
        "cleanUp": growth.clean_up_of(recording),
        "siteNames": [name_of(site[0]) for site in sites],
        "step": recording.step,
        "steps": max((len(each.history) for each in profile.sites.values()), default=0),
        "isAttached": recording.is_attached,
        "compared": [printable(name) for name in recording.compared],
        "live": [(round(seconds, 4), size) for seconds, size in recording.live],
        "resident": [(round(seconds, 4), size) for seconds, size in sorted(recording.rss)],
        "snapshot": snapshot_html(recording),
    }


def plotly_script() -> str:
    require_module("plotly")
    script: str = require_module("plotly.offline").get_plotlyjs()
    return script


def render(profiles: list[Profile], others: list[Recording], period: Optional[Period]) -> str:
    def entry(recording: Recording) -> str:
        command = cut(printable(" ".join([recording.name, *recording.words[1:]])), 90)
        return f"{format_size(recording.peak.size)} at the peak: [{recording.pid}] {command}"

    listed = [entry(each) for each in [*(p.recording for p in profiles), *others][:MOST_LISTED]]
    unlisted = len(profiles) + len(others) - len(listed)
    listed += [f"and {unlisted:,} smaller ones"] * (unlisted > 0)
    data = {"listed": listed, "period": period, "profiles": [data_of(each) for each in profiles]}
    embedded = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    own_script = Path(__file__).with_suffix(".js").read_text()
    return (
        f"{page.START}<title>Heap profile of {page.text(profiles[0].recording.name)}</title>"
        f'<link rel="icon" href="data:,"><style>{page.STYLE}{STYLE}</style>{BODY}'
        f'<script id="data" type="application/json">{embedded}</script>'
        f"<script>{plotly_script()}</script><script>{own_script}</script></html>\n"
    )
