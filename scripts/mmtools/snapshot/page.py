"""A snapshot as one HTML page, with no scripts and nothing to fetch."""

import html

from ..cli import for_page, format_size
from .heap_map import KINDS, Section, Tile, account_for_rss, lay_out
from .reader import Snapshot

COLUMNS = 128
START = (
    '<!doctype html><html lang="en"><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width">'
)
SIGNATURE = rb"<!doctype html>.{0,200}<title>Heap "

STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; color: #1c1c1c; background: #fff; margin: 24px auto;
       max-width: 1040px; padding: 0 16px }
h1 { font-size: 22px; margin: 0 } h2 { font-size: 17px; margin: 24px 0 8px }
h3 { font-size: 13px; font-weight: normal; color: #555; margin: 10px 0 2px }
p { margin: 4px 0 } code { overflow-wrap: anywhere } .note { color: #555 }
table { border-collapse: collapse; width: 100% }
td, th { padding: 1px 12px 1px 0; text-align: left }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
.bar { display: flex; height: 26px; margin-bottom: 8px } .wide { width: 55% }
.key { display: inline-block; width: 11px; height: 11px; margin-right: 5px }
.legend span { margin-right: 12px; white-space: nowrap; font-size: 13px } svg { display: block }
"""


def text(value: str) -> str:
    return html.escape(for_page(value))


def key(colour: str) -> str:
    return f'<i class="key" style="background:{colour}"></i>'


def rss_section(snapshot: Snapshot) -> str:
    shares = account_for_rss(snapshot)
    total = max(sum(share.size for share in shares), 1)
    bar = "".join(
        f'<div style="background:{share.colour};width:{share.size / total:.3%}"></div>'
        for share in shares
    )
    rows = "".join(
        f'<tr><td>{key(share.colour)}{share.label}<td class="number">{format_size(share.size)}'
        f'<td class="number">{share.size / total:.0%}<td class="note">{share.advice}'
        for share in shares
    )
    rss = format_size(int(snapshot.heading["rss"]))
    return (
        f'<h2>Where did my RSS go? {rss} in all</h2><div class="bar">{bar}</div>'
        f'<table id="rss">{rows}</table>'
    )


def draw_tile(index: int, tile: Tile) -> str:
    kinds = [(kind, size) for kind, size in tile.kinds.most_common() if size]
    details = "; ".join(f"{KINDS[kind][0]}: {format_size(size)}" for kind, size in kinds)
    return (
        f'<rect x="{index % COLUMNS}" y="{index // COLUMNS}" width=".9" height=".9"'
        f' fill="{KINDS[kinds[0][0]][1]}"><title>{tile.address:#x}: {details}</title></rect>'
    )


def draw_section(section: Section) -> str:
    first = section.areas[0]
    name = text(first.kind) if len(section.areas) == 1 else f"{len(section.areas)} areas"
    size = format_size(sum(area.size for area in section.areas))
    rows = -(-len(section.tiles) // COLUMNS)
    tiles = "".join(draw_tile(index, tile) for index, tile in enumerate(section.tiles))
    return (
        f"<h3>{name} from {first.start:#x}, {size}</h3>"
        f'<svg viewBox="0 0 {COLUMNS} {rows}" role="img">{tiles}</svg>'
    )


def map_section(snapshot: Snapshot) -> str:
    tile_size, sections = lay_out(snapshot)
    legend = " ".join(f"<span>{key(colour)}{label}</span>" for label, colour in KINDS.values())
    maps = "".join(draw_section(section) for section in sections) or "<p>The heap is empty.</p>"
    return (
        f'<h2>The heap by address</h2><p class="note">A tile is {format_size(tile_size)}, in the'
        f" colour of what fills most of it. Point at one for details.</p>"
        f'<p class="legend">{legend}</p><div id="map">{maps}</div>'
    )


def sizes_section(snapshot: Snapshot) -> str:
    largest = max([bucket.total for bucket in snapshot.sizes] + [1])
    rows = "".join(
        f'<tr><td class="number">{format_size(bucket.largest).replace(".0", "")}'
        f'<td class="number">{bucket.blocks:,}<td class="number">{format_size(bucket.total)}'
        f'<td class="wide"><div style="height:12px;min-width:1px;background:{KINDS["used"][1]};'
        f'width:{bucket.total / largest:.2%}"></div>'
        for bucket in snapshot.sizes
    )
    heading = "".join(f'<th class="number">{name}' for name in ("Size up to", "Blocks", "Bytes"))
    return f'<h2>Live blocks by size</h2><table id="sizes"><tr>{heading}<th>{rows}</table>'


def render(snapshot: Snapshot) -> str:
    heading = {name: text(value) for name, value in snapshot.heading.items()}
    program = text(snapshot.words[0].rpartition("/")[2])
    blocks = sum(bucket.blocks for bucket in snapshot.sizes)
    live = format_size(sum(bucket.total for bucket in snapshot.sizes))
    return (
        f"{START}<title>Heap of {program}</title><style>{STYLE}</style>"
        f"<h1>Heap of {program}</h1><p><code>{heading['command']}</code></p>"
        f'<p class="note">Process {heading["pid"]}, at {heading["moment"]}, in {heading["mode"]}'
        f" mode: {live} live in {blocks:,} blocks.</p>"
        f"{rss_section(snapshot)}{map_section(snapshot)}{sizes_section(snapshot)}</html>\n"
    )
