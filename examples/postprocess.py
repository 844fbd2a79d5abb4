"""Refine an integral adaptively, saving each piece to disk while the workers go on.

The boss awaits a file write for each result, and submits both halves of any piece that is not
accurate enough yet. At the end it adds up what is on disk.
"""

import argparse
import json
import math
import tempfile
from dataclasses import asdict, dataclass

import anyio

import aiompq
from aiompq import Job


@dataclass(frozen=True)
class Piece:
    low: float
    high: float
    area: float
    error: float


def simpson(low: float, high: float) -> float:
    points = zip((1, 4, 1), (low, (low + high) / 2, high), strict=True)
    return (high - low) / 6 * sum(weight * 4 * math.sqrt(1 - x * x) for weight, x in points)


def integrate(low: float, high: float) -> Piece:
    middle = (low + high) / 2
    area = simpson(low, middle) + simpson(middle, high)
    return Piece(low, high, area, abs(area - simpson(low, high)))


async def main(boss: aiompq.Boss, tolerance: float) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = anyio.Path(name)
        async with boss.queue([Job(integrate, 0.0, 1.0)]) as queue:

            async def save_and_refine(piece: Piece) -> None:
                await (folder / f"{piece.low}-{piece.high}").write_text(json.dumps(asdict(piece)))
                if piece.error > tolerance:
                    middle = (piece.low + piece.high) / 2
                    queue.submit(Job(integrate, piece.low, middle))
                    queue.submit(Job(integrate, middle, piece.high))

            await queue.for_each(save_and_refine, limit=16)

        pieces = [Piece(**json.loads(await path.read_text())) async for path in folder.iterdir()]
    area = math.fsum(piece.area for piece in pieces if piece.error <= tolerance)
    print(f"pi is {area:.8f}, from {len(pieces)} files")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tolerance", type=float, default=1e-11, help="the error of one piece")
    tolerance = parser.parse_args().tolerance
    if not tolerance >= 1e-15:
        parser.error("--tolerance must be 1e-15 or more")
    aiompq.run(main, tolerance)
