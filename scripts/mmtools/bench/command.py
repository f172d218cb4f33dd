"""Measures or loads results, shows them, and holds them against their limits."""

import argparse
import shlex
import sys
from pathlib import Path
from typing import Callable

from ..cli import ToolError, check_writable, require_module
from . import allocators, chart, documents, gate, job, metrics, results, rounds, run_input, table
from .arguments import NO_BASELINE, measuring_flags, parse
from .gate import Limit
from .results import Workload


def choose_allocators(arguments: argparse.Namespace) -> list[allocators.Allocator]:
    known = allocators.installed()
    names = arguments.only.lower().replace(",", " ").split() if arguments.only else known
    chosen = [allocators.named(name, known) for name in names]
    chosen += [allocators.from_description(text, known) for text in arguments.allocator]
    unique = {allocator.name: allocator for allocator in chosen}
    if len(unique) * max(len(arguments.commands), 1) < 2:
        raise ToolError("a comparison needs at least two allocators, or two commands with -c")
    return list(unique.values())


def choose_baseline(wanted: str, names: list[str]) -> str:
    if wanted not in names:
        raise ToolError(f"the baseline {wanted!r} is not one of: {', '.join(names)}")
    return wanted


def named_commands(arguments: argparse.Namespace) -> dict[str, job.Command]:
    """A command may be compared with itself, so a name that repeats gets a number."""
    words = arguments.command
    given = [(text, job.from_text(text)) for text in arguments.commands] or [
        (
            arguments.server or (words[0] if len(words) == 1 else shlex.join(words)),
            job.as_typed(words),
        )
    ]
    named: dict[str, job.Command] = {}
    for index, (text, command) in enumerate(given):
        name = arguments.name[index] if index < len(arguments.name) else text
        while name in named:
            name = f"{name} ({index + 1})"
        named[name] = command
    return named


def check_higher(names: list[str], printed: list[str]) -> None:
    for name in set(names) - set(printed):
        raise ToolError(f"--higher-is-better {name}: there is no --metric of that name")


def measure(arguments: argparse.Namespace, limits: list[Limit]) -> Workload:
    chosen = choose_allocators(arguments)
    names = [allocator.name for allocator in chosen]
    baseline = choose_baseline(arguments.baseline or results.usual_baseline(names), names)
    printed = {each.name: each for each in map(metrics.printed_from, arguments.metric)}
    if len(printed) < len(arguments.metric):
        raise ToolError("each --metric needs a name of its own")
    check_higher(arguments.higher_is_better, list(printed))
    settle = job.IDLE_SECONDS if arguments.settle is None else arguments.settle
    usual = metrics.expected(bool(arguments.server), settle > 0)
    gate.check_metrics(limits, [*usual, *printed])
    if limits and len(arguments.commands) < 2:
        gate.rows_held(names, baseline)
    if arguments.json:
        check_writable(arguments.json)
    prepare, server, ready = (
        None if text is None else job.from_text(text)
        for text in (arguments.prepare, arguments.server, arguments.ready)
    )
    with run_input.repeatable(arguments.input) as input_file:
        jobs = [
            job.Job(
                name=name,
                command=command,
                input=input_file,
                timeout=arguments.timeout,
                cpu=arguments.cpu,
                prepare=prepare,
                server=server,
                ready=ready,
                ignores_failure=arguments.ignore_failure,
                in_turns=arguments.turns,
                printed=tuple(printed.values()),
                settle=settle,
            )
            for name, command in named_commands(arguments).items()
        ]
        workload = rounds.compare_jobs(jobs, chosen, arguments.rounds, arguments.same_output)
    workload.baseline = next(iter(workload.samples)) if workload.references else baseline
    workload.higher_is_better = arguments.higher_is_better
    return workload


def load(arguments: argparse.Namespace) -> list[Workload]:
    workloads = []
    for path in arguments.load:
        if not (found := results.load(path)):
            raise ToolError(f"{path} holds no workload")
        for workload in found:
            if len(arguments.load) > 1:
                workload.name = f"{path}: {workload.name}"
            if arguments.baseline and workload.references:
                raise ToolError(f"{path} has several commands: {NO_BASELINE}")
            if arguments.baseline:
                workload.baseline = choose_baseline(arguments.baseline, list(workload.samples))
            printed = [each for each in workload.metrics if each not in metrics.HEADINGS]
            check_higher(arguments.higher_is_better, printed)
            workload.higher_is_better += arguments.higher_is_better
        workloads += found
    if ignored := measuring_flags(arguments):
        rounds.warn(f"--load measures nothing, and ignores {', '.join(ignored)}")
    return workloads


def write_files(
    arguments: argparse.Namespace, workloads: list[Workload], judgements: list[gate.Judgement]
) -> bool:
    """One that cannot be written does not stop the others. Returns whether all were."""
    baseline, are_written = workloads[0].baseline, True
    writers: list[tuple[Path, Callable[[Path], None]]] = [
        (arguments.json, lambda path: results.save(path, workloads, baseline)),
        (arguments.chart, lambda path: chart.save(path, chart.panel_of(workloads), baseline)),
        (arguments.markdown, lambda path: documents.write_markdown(path, workloads, judgements)),
        (arguments.html, lambda path: documents.write_html(path, workloads, judgements)),
    ]
    for path, write in writers:
        try:
            if path:
                write(path)
        except (OSError, ToolError) as error:
            cause = getattr(error, "strerror", None) or error
            print(f"mm-bench: {path} was not written: {cause}", file=sys.stderr)
            are_written = False
    return are_written


def main() -> None:
    arguments = parse()
    require_module("scipy.special")
    limits = [gate.limit_from(text) for text in arguments.fail_above]
    if arguments.chart:
        chart.check_chart_path(arguments.chart)
    if arguments.markdown:
        documents.check_markdown_path(arguments.markdown)
    if arguments.html:
        documents.check_html_path(arguments.html)
    workloads = load(arguments) if arguments.load else [measure(arguments, limits)]
    if any(workload.widest_margin() > 0.02 for workload in workloads) and not limits:
        in_turns = all(workload.in_turns for workload in workloads)
        remedy = "more rounds (-n) or --cpu" if in_turns else "--turns"
        print(f"hint: some intervals are too wide to decide; try {remedy}", file=sys.stderr)
    judgements = gate.judge(workloads, limits)
    # The files first, since a closed pipe ends the tool.
    is_complete = write_files(arguments, workloads, judgements)
    print(table.as_text(workloads), flush=True)
    for judgement in judgements:
        print(f"mm-bench: {judgement.text}", file=sys.stderr)
    if any(each.has_failed for each in judgements):
        sys.exit(gate.FAILED)
    sys.exit(0 if is_complete and all(each.is_checked for each in judgements) else 1)
