"""Times calls of joblib's `Parallel` on two processes: `python -m perf.joblib_calls BACKEND`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from perf.workloads import noop, report


def sum_of_a_part(array: Any, part: int) -> float:
    return float(array[part].sum())


def seconds_for(call: Callable[[], Any], expected: object) -> float:
    began = perf_counter()
    results = call()
    seconds = perf_counter() - began
    assert results == expected
    return seconds


def main(backend: str) -> None:
    if backend == "aiompq":
        import aiompq.joblib  # noqa: F401
    array = np.ones((100, 100_000))

    def on_the_array() -> Any:
        return Parallel(2, backend)(delayed(sum_of_a_part)(array, part) for part in range(100))

    def tiny() -> Any:
        return Parallel(2, backend)(map(delayed(noop), range(50_000)))

    sums = [100_000.0] * 100
    report(first_array=seconds_for(on_the_array, sums))
    report(array=min(seconds_for(on_the_array, sums) for _ in range(3)))
    report(tiny=min(seconds_for(tiny, list(range(50_000))) for _ in range(3)))


if __name__ == "__main__":
    main(sys.argv[1])
