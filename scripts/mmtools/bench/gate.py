"""--fail-above: whether a row is worse than its reference by more than a given ratio."""

from typing import NamedTuple

from ..cli import ToolError, printable
from .metrics import AS_TYPED, FOR_SERVERS, HEADINGS, LAZY
from .results import Ratio, Workload

FAILED = 3


class Limit(NamedTuple):
    metric: str
    ratio: float


class Judgement(NamedTuple):
    has_failed: bool
    text: str
    is_checked: bool = True


def limit_from(text: str) -> Limit:
    name, _, ratio = (part.strip() for part in text.partition("="))
    try:
        number = float(ratio.lower().removesuffix("x"))
    except ValueError:
        number = 0
    if not 0 < number < 1e9:
        problem = f"takes METRIC=RATIO, such as time=1.05 for 5% slower, not {printable(text)!r}"
        raise ToolError(f"--fail-above {problem}")
    return Limit(AS_TYPED.get(name.lower(), name), number)


def not_measured(limit: Limit, available: list[str], where: str = "") -> str:
    typed = {name: word for word, name in reversed(AS_TYPED.items())}
    names = ", ".join(typed.get(each, each) for each in available)
    name = printable(typed.get(limit.metric, limit.metric))
    problem = "has no ratio" if limit.metric in LAZY else "is not measured"
    return f"{name} {problem}{where}; there are: {names}"


def adapted(limits: list[Limit], available: list[str]) -> list[Limit]:
    """A limit on a server's RSS holds the PSS that stands in its place."""
    names = {rss: pss for rss, pss in FOR_SERVERS.items() if pss in available}
    return [Limit(names.get(each.metric, each.metric), each.ratio) for each in limits]


def check_metrics(limits: list[Limit], available: list[str]) -> None:
    for limit in adapted(limits, available):
        if limit.metric not in available:
            raise ToolError(f"--fail-above: {not_measured(limit, available)}")


def rows_held(rows: list[str], baseline: str) -> list[str]:
    """With one command: libmm, with whatever settings."""
    held = [row for row in rows if row.partition(" ")[0] == "libmm" and row != baseline]
    if not held:
        raise ToolError("--fail-above needs two commands, or libmm and another baseline")
    return held


def judge_row(workload: Workload, row: str, limit: Limit) -> Judgement:
    """Where higher is better, it is the reference over the row that must not be above."""
    reference = workload.reference(row)
    is_inverse = limit.metric in workload.higher_is_better
    above, below = (reference, row) if is_inverse else (row, reference)
    ratio: Ratio = workload.ratio(above, below, limit.metric)
    name = HEADINGS.get(limit.metric, limit.metric)
    factor = f"{ratio.value:.3f} ({ratio.low:.3f}-{ratio.high:.3f})"
    comparison = f"lower by a factor of {factor} than" if is_inverse else f"{factor} times"
    finding = f"{name} of {row} is {comparison} that of {reference}"
    if ratio.low > limit.ratio:
        return Judgement(True, printable(f"FAILED: {finding}, above {limit.ratio:g}"))
    if ratio.high <= limit.ratio:
        return Judgement(False, printable(f"passed: {finding}, within {limit.ratio:g}"))
    remedy = "more rounds (-n)" if workload.in_turns else "--turns or more rounds (-n)"
    doubt = f"the interval is too wide to decide on {limit.ratio:g}; try {remedy}"
    return Judgement(False, printable(f"undecided: {finding}; {doubt}"))


def judge(workloads: list[Workload], limits: list[Limit]) -> list[Judgement]:
    judgements = []
    for workload in workloads if limits else []:
        wanted = adapted(limits, workload.metrics)
        measured = [limit for limit in wanted if limit.metric in workload.metrics]
        for limit in (limit for limit in wanted if limit not in measured):
            problem = not_measured(limit, workload.metrics, f" in {printable(workload.name)}")
            judgements.append(Judgement(False, f"NOT CHECKED: {problem}", is_checked=False))
        rows = [row for row, reference in workload.references.items() if row != reference]
        for row in rows or rows_held(list(workload.samples), workload.baseline):
            judgement = (judge_row(workload, row, limit) for limit in measured)
            suffix = f" [{printable(workload.name)}]" * (len(workloads) > 1)
            judgements += [each._replace(text=each.text + suffix) for each in judgement]
    return judgements
