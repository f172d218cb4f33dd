"""An allocation-heavy job for CPython: build, serialise, parse, index and drop records."""

import json
import random
from collections import defaultdict
from typing import Any


def make_record(rng: random.Random, number: int) -> dict[str, Any]:
    return {
        "id": number,
        "name": f"user-{rng.getrandbits(40):x}",
        "tags": [f"tag{rng.getrandbits(9)}" for _ in range(number % 7)],
        "position": {"x": rng.random(), "y": rng.random()},
        "note": "lorem ipsum " * (number % 11),
    }


def one_round(rng: random.Random) -> int:
    records = json.loads(json.dumps([make_record(rng, n) for n in range(30_000)]))
    by_tag = defaultdict(list)
    for record in records:
        for tag in record["tags"]:
            by_tag[tag].append((record["name"].upper(), record["note"].split()))
    return sum(len(sorted(entries)) for entries in by_tag.values())


if __name__ == "__main__":
    generator = random.Random(1)
    print([one_round(generator) for _ in range(2)])
