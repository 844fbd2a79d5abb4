"""Square a matrix: share it once, run one job a row, and send each row to the boss as a task."""

import argparse
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import aiompq
from aiompq import Job, Shared


@dataclass(frozen=True)
class Row(aiompq.Task[None]):
    index: int
    values: NDArray[np.float64]


def square_row(matrix: Shared[NDArray[np.float64]], index: int) -> None:
    aiompq.current_worker().tell(Row(index, matrix.value[index] @ matrix.value))


async def main(boss: aiompq.Boss, size: int) -> None:
    matrix = np.random.default_rng(0).random((size, size))
    square = np.full_like(matrix, np.nan)

    @boss.on(Row)
    def store(row: Row) -> None:
        square[row.index] = row.values

    shared = await boss.share(matrix)
    await boss.run_jobs(Job(square_row, shared, index) for index in range(size))
    np.testing.assert_allclose(square, matrix @ matrix)
    print(f"the square of the {size} x {size} matrix matches numpy's")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10, help="rows and columns (default 10)")
    size = parser.parse_args().size
    if size < 1:
        parser.error("--size must be 1 or more")
    aiompq.run(main, size)
