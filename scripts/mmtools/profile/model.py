"""A recording with names: whose memory it is, once the allocating helpers are seen through."""

import itertools
import os
from collections import defaultdict
from dataclasses import dataclass
from typing import Hashable, Iterable, NamedTuple, TypeVar

from .. import symbols
from ..cli import format_size
from ..symbols import Frame
from .names import Stack, find_wrappers, name_of, shortened, told_apart
from .recording import CUT, Figures, Recording

Key = TypeVar("Key", bound=Hashable)

NO_STACK = Frame("(stacks that were not recorded)", "", 0, "", 0)
MIB = 1 << 20


@dataclass
class Profile:
    recording: Recording
    stacks: dict[Stack, Figures]  # innermost first, from the site on
    whole_stacks: dict[Stack, Figures]  # the same, with the frames that have no name
    sites: dict[Stack, Figures]  # a frame, and those that it was inlined into
    is_cut: bool  # much of the peak has stacks too deep to reach main


def sum_of(group: list[Figures]) -> Figures:
    if len(group) == 1:
        return group[0]

    def summed(series: Iterable[tuple[float, ...]]) -> tuple[float, ...]:
        return tuple(map(sum, itertools.zip_longest(*filter(None, series), fillvalue=0)))

    return Figures(
        peak=sum(each.peak for each in group),
        end=sum(each.end for each in group),
        allocated=sum(each.allocated for each in group),
        calls=sum(each.calls for each in group),
        history=summed(each.history for each in group),
        variances=summed(each.variances for each in group),
        noise=summed(each.noise for each in group),
        coarsest=max(each.coarsest for each in group),
        blocks=sum(each.blocks for each in group),
    )


def added(pairs: Iterable[tuple[Key, Figures]]) -> dict[Key, Figures]:
    groups = defaultdict(list)
    for key, figures in pairs:
        groups[key].append(figures)
    return {key: sum_of(group) for key, group in groups.items()}


def without_wrappers(stack: Stack, wrappers: set[str]) -> Stack:
    """What a wrapper calls goes with it, named or not."""
    start = 0
    for index, frame in enumerate(stack[:-1]):
        if frame.function in wrappers:
            start = index + 1
        elif frame.function and not symbols.is_library_code(frame):
            break
    return tuple(symbols.from_the_program(list(stack[start:]))) or (NO_STACK,)


def without_start_up(stack: Stack) -> Stack:
    """In a stripped program, _start would pass for the program's own code."""
    ends = (i for i, frame in enumerate(stack) if i and frame.function.startswith("__libc_start_"))
    return stack[:next(ends, None)]


def named_part(stack: Stack) -> Stack:
    """Code without a symbol counts towards its caller, unless that would blame the C library."""
    named = tuple(frame for frame in stack if frame.function)
    is_foreign = all(symbols.is_library_code(each) or each.symbol == CUT.symbol for each in named)
    return stack if is_foreign else named


def site_of(stack: Stack) -> Stack:
    if not stack[0].function:
        return stack[:1]
    length = next((i for i, frame in enumerate(stack) if not frame.is_inlined), len(stack) - 1) + 1
    return tuple(frame._replace(offset=0, is_inlined=False) for frame in stack[:length])


class Description(NamedTuple):
    name: str
    place: str
    context: list[str]  # a line for each frame that it is a part of
    difference: str  # the first of those that no site of the same name and place has


def describe(sites: Iterable[Stack]) -> dict[Stack, Description]:
    sites = list(sites)
    names = told_apart(name_of(site[0]) for site in sites)
    plain = {}
    alike = defaultdict(list)
    for site in sites:
        first, *rest = site
        context = [f"inlined in {shortened(each.function)} {each.location}" for each in rest]
        place = first.location if first.line else first.file or os.path.basename(first.module)
        plain[site] = Description(names[name_of(first)], place, context, "")
        alike[plain[site][:2]].append(context)

    def completed(own: Description) -> Description:
        contexts = alike[own[:2]]
        differing = (
            line
            for depth, line in enumerate(own.context)
            if any(other[depth:depth + 1] != [line] for other in contexts)
        )
        return own._replace(difference=next(differing, ""))

    return {site: completed(own) for site, own in plain.items()}


def as_called(frame: Frame, recording: Recording) -> Frame:
    """The program's file may have another name than the one that it was started by."""
    is_program = frame.module and ".so" not in frame.module
    return frame._replace(module=recording.name) if is_program else frame


def from_stacks(recording: Recording, raw: dict[Stack, Figures]) -> Profile:
    cut = sum(f.peak for stack, f in raw.items() if stack and stack[-1].symbol == CUT.symbol)
    raw = added((without_start_up(stack), figures) for stack, figures in raw.items())
    wrappers = find_wrappers(raw)
    whole = added((without_wrappers(stack, wrappers), figures) for stack, figures in raw.items())
    stacks = added((named_part(stack), figures) for stack, figures in whole.items())
    sites = added((site_of(stack), figures) for stack, figures in stacks.items())
    return Profile(recording, stacks, whole, sites, cut > recording.peak.size / 4)


def name_all(recordings: list[Recording]) -> list[Profile]:
    known = symbols.look_up(p for each in recordings for places, _ in each.sites for p in places)
    profiles = []
    for recording in recordings:
        raw = added(
            (tuple(as_called(f, recording) for place in places for f in known[place]), figures)
            for places, figures in recording.sites
        )
        profiles.append(from_stacks(recording, raw))
    return profiles


def is_python(profile: Profile) -> bool:
    paths = {frame.module for stack in profile.stacks for frame in stack}
    paths |= {profile.recording.name, profile.recording.program}
    return any(os.path.basename(path).startswith(("python", "libpython")) for path in paths)


def caveats(profile: Profile) -> list[str]:
    recording = profile.recording
    peak, rss = recording.peak.size, recording.most_rss
    notes = []
    if recording.private_peak > max(peak / 4, MIB):
        notes.append(
            f"About {format_size(recording.private_peak)} was in private heaps, whose blocks"
            " are not sampled; mm_heap_dump lists them."
        )
    elif is_python(profile) and rss > 1.5 * peak + 16 * MIB and not recording.has_python_malloc:
        notes.append("CPython has its own allocator for small objects; set PYTHONMALLOC=malloc.")
    elif rss > 4 * peak + 24 * MIB and not recording.is_attached:
        notes.append(
            f"{recording.name} hardly used malloc: {format_size(peak)} of an RSS of"
            f" {format_size(rss)}. The rest is files, memory from its parent, or memory that it"
            " maps itself, as Go, Java, browsers and other programs with their own allocator do."
        )
    nameless = added((s[0].module, f) for s, f in profile.sites.items() if not s[0].file)
    for module, figures in nameless.items():
        if module and figures.peak > peak / 2:
            advice = "for lines and all functions, build it with -g or install its symbols"
            notes.append(f"{os.path.basename(module)} has no debug information: {advice}.")
    if not recording.has_margins and not recording.compared:
        notes.append("An earlier version of libmm made this recording, so it has no margins.")
    if recording.is_full:
        notes.append("The recording could not grow, so some call stacks are missing.")
    return notes if symbols.has_tools() else [*notes, symbols.NO_TOOLS]
