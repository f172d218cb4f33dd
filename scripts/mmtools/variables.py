"""The names of libmm's settings, and near misses of them."""

import difflib
import os
import re

NAMES = (
    "MM_MODE MM_FIT MM_FILL MM_RETAIN MM_HUGE_PAGES MM_ON_ERROR MM_LOG MM_STATS MM_LEAKS"
    " MM_PROFILE MM_SNAPSHOT MM_AT_PEAK MM_SIGNAL MM_LIMIT MM_FAIL MM_MEMBARRIER"
    " MM_CHECK MM_RECORD MM_BACKGROUND MM_SAMPLE"
).split()


def meant_by(name: str) -> list[str]:
    """The known name that this one nearly is, if any."""
    prefix, stem = re.findall(r"^((?:LIB)?MM_?)?(.*)", name.upper())[0]
    stems = [known.removeprefix("MM_") for known in NAMES]
    matches = difflib.get_close_matches(stem, stems, n=1, cutoff=0.65 if prefix else 0.9)
    return [f"MM_{match}" for match in matches]


def inherited_near_misses() -> list[str]:
    """The environment also holds other programs' variables, so these are only worth a warning."""
    unknown = [name for name in os.environ if name.startswith("MM_") and name not in NAMES]
    return [
        f"libmm has no setting {name}; did you mean {meant}?"
        for name in unknown
        for meant in meant_by(name)
    ]
