"""The work that the benchmarks give to aiompq and to its peers, and how it is timed."""

from __future__ import annotations

import json
import statistics
from collections.abc import Callable, Iterator
from itertools import repeat
from time import perf_counter
from typing import Any

ARRAY_BYTES = 64 << 20
# Round trips are timed in blocks, so that a slow one among many fast ones counts.
BLOCKS, TRIPS = 100, 100


def noop(value: Any) -> Any:
    return value


def spin(turns: int) -> None:
    for _ in repeat(None, turns):
        pass


def serial_seconds(turns: int) -> float:
    """What one `spin` takes in a plain loop."""
    count, runs = max(1, 2_000_000 // (turns + 20)), []
    for _ in range(5):
        began = perf_counter()
        for _ in repeat(None, count):
            spin(turns)
        runs.append((perf_counter() - began) / count)
    return statistics.median(runs)


def granularities(jobs_per_second: float) -> Iterator[tuple[int, float, int]]:
    """Ever longer jobs: the argument of `spin`, its seconds, and how many take about 0.4 s."""
    turns = max(1, int(5e6 / jobs_per_second))
    while True:
        seconds = serial_seconds(turns)
        yield turns, seconds, max(20, int(0.4 / (seconds + 1 / jobs_per_second)))
        turns *= 2


def median_seconds(action: Callable[[], object], count: int) -> float:
    runs = []
    for _ in range(count):
        began = perf_counter()
        action()
        runs.append(perf_counter() - began)
    return statistics.median(runs)


def round_trip(action: Callable[[], object]) -> float:
    return median_seconds(lambda: [action() for _ in range(TRIPS)], BLOCKS) / TRIPS


def report(**figures: object) -> None:
    print(json.dumps(figures), flush=True)
