"""A telescope's pipeline in an asyncio program that owns its loop. It needs the `service` extra.

Frames arrive from a simulated camera. The workers calibrate each, and then find its stars. The boss
stores the catalogues in order. If it is killed and started again, it stores each frame once.
"""

import argparse
import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial

import aiosqlite
import numpy as np
from numpy.typing import NDArray

import aiompq
from aiompq import Shared

SIZE = 512
STAR_SPACING = 32
SKY = 100.0
NOISE = 3.0
FRAMES_AHEAD = 8
SCHEMA = """
    CREATE TABLE IF NOT EXISTS frames (number INTEGER PRIMARY KEY, sky REAL);
    CREATE TABLE IF NOT EXISTS stars (frame INTEGER, x INTEGER, y INTEGER, peak REAL);
"""

Image = NDArray[np.float32]


@dataclass(frozen=True)
class Frame:
    number: int
    pixels: Image


@dataclass(frozen=True)
class Catalogue:
    number: int
    sky: float
    stars: list[tuple[int, int, float]]


def vignetting() -> Image:
    """The optics pass less light towards the corners."""
    y, x = np.mgrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j]
    flat: Image = (1 - 0.2 * (x**2 + y**2)).astype(np.float32)
    return flat


def expose(number: int, flat: Image) -> Frame:
    """Frame n has 5 + n % 7 stars, no two of which touch."""
    rng = np.random.default_rng(number)
    light = SKY + NOISE * rng.standard_normal((SIZE, SIZE), dtype=np.float32)
    spot = np.exp(-np.add.outer(np.arange(-3, 4) ** 2, np.arange(-3, 4) ** 2) / 2)
    cells = SIZE // STAR_SPACING
    for cell in rng.choice(cells**2, 5 + number % 7, replace=False):
        y, x = (STAR_SPACING * place + 10 for place in divmod(cell, cells))
        light[y : y + 7, x : x + 7] += rng.uniform(200, 2000) * spot
    return Frame(number, (light * flat).astype(np.float32))


async def camera(numbers: range, flat: Image, seconds: float) -> AsyncIterator[Frame]:
    for number in numbers:
        await asyncio.sleep(seconds)
        yield await asyncio.to_thread(expose, number, flat)


def calibrate(flat: Shared[Image], frame: Frame) -> Frame:
    return Frame(frame.number, frame.pixels / flat.value)


def find_stars(frame: Frame) -> Catalogue:
    sky = float(np.median(frame.pixels))
    excess = frame.pixels - sky
    is_peak = excess > 10 * 1.48 * np.median(np.abs(excess))
    for shift in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        is_peak &= excess > np.roll(excess, shift, axis=(0, 1))
    stars = [(int(x), int(y), float(excess[y, x])) for y, x in np.argwhere(is_peak)]
    return Catalogue(frame.number, sky, stars)


async def store(database: aiosqlite.Connection, catalogue: Catalogue) -> None:
    """A frame and its stars are one transaction, so a kill leaves both or neither."""
    await database.execute("INSERT INTO frames VALUES (?, ?)", (catalogue.number, catalogue.sky))
    rows = [(catalogue.number, *star) for star in catalogue.stars]
    await database.executemany("INSERT INTO stars VALUES (?, ?, ?, ?)", rows)
    await database.commit()


async def count(database: aiosqlite.Connection, table: str) -> int:
    ((rows,),) = await database.execute_fetchall(f"SELECT count(*) FROM {table}")
    return int(rows)


async def main(args: argparse.Namespace) -> None:
    async with aiosqlite.connect(args.database) as database, aiompq.open_boss() as boss:
        await database.executescript(SCHEMA)
        # Frames are stored in order, so the database itself says where to go on.
        missing = range(await count(database, "frames"), args.frames)
        flat = vignetting()
        calibration = partial(calibrate, await boss.share(flat))
        frames = camera(missing, flat, args.seconds)
        async with (
            boss.imap(calibration, frames, buffersize=FRAMES_AHEAD) as calibrated,
            boss.imap(find_stars, calibrated, buffersize=FRAMES_AHEAD) as catalogues,
        ):
            async for catalogue in catalogues:
                await store(database, catalogue)
                print(f"frame {catalogue.number}: {len(catalogue.stars)} stars", flush=True)
        print(f"{await count(database, 'frames')} frames, {await count(database, 'stars')} stars")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=28, help="default 28")
    parser.add_argument("--seconds", type=float, default=0.01, help="for an exposure")
    parser.add_argument("--database", default=":memory:", help="an SQLite file to keep them in")
    arguments = parser.parse_args()
    with aiompq.start() as is_boss:
        if is_boss:
            asyncio.run(main(arguments))
