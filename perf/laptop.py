"""Measures one way to use two processes, with no launcher: `python -m perf.laptop NAME`.

Each pool is imported only in its own run, because `spawn` imports this file again in its workers.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from time import perf_counter
from typing import Any

from perf.workloads import noop, report

Map = Callable[[list[Any]], list[Any]]


@dataclass
class Point:
    x: float
    y: float
    name: str


@contextmanager
def open_pool(name: str) -> Iterator[tuple[float, Map]]:
    """When it began to open, after its imports, and its map."""
    if name == "joblib":
        from joblib import Parallel, delayed

        began = perf_counter()
        with Parallel(2) as parallel:
            yield began, lambda values: parallel(map(delayed(noop), values))
        return
    if name == "aiompq":
        from aiompq import Executor
    began = perf_counter()
    with Executor(2) if name == "aiompq" else ProcessPoolExecutor(2, get_context(name)) as pool:
        yield began, lambda values: list(pool.map(noop, values))


def main(name: str, is_first_only: bool) -> None:
    with open_pool(name) as (began, mapper):
        mapper([0])
        report(first=perf_counter() - began)
        if is_first_only:
            return print(json.dumps({"library": sys.modules["aiompq"].__file__}))
        count = 5000 if name in ("fork", "spawn") else 50_000
        kinds: dict[str, list[Any]] = {
            "dicts": [{"n": n, "rate": n / 7, "name": f"case {n}"} for n in range(count)],
            "dataclasses": [Point(n / 3, n / 7, f"point {n}") for n in range(count)],
        }
        for kind, values in kinds.items():
            mapper(values[:100])
            began = perf_counter()
            results = mapper(values)
            report(**{kind: count / (perf_counter() - began)})
            assert results == values


if __name__ == "__main__":
    main(sys.argv[1], "--first-only" in sys.argv)
