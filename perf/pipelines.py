"""What a stage of a pipeline costs, and examples/commands.py beside GNU parallel."""

from __future__ import annotations

import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import AsyncIterator
from pathlib import Path
from time import perf_counter
from typing import Any

import anyio
import numpy as np

import aiompq
from aiompq import Boss
from perf.table import Median, header, one, row, run_sections
from perf.values import make
from perf.workloads import noop, report
from tests.launching import ROOT

PAIRS = 7
IMAGE_BYTES = 1_000_000
BUFFERSIZE = 8
TRICKLED_ITEMS = 1000
COMMANDS = 2000
CORES = 2


async def rates(boss: Boss) -> None:
    inputs = make("dataclasses", 40_000)
    ratios = []
    for _ in range(PAIRS):
        began = perf_counter()
        await boss.map(noop, inputs)
        between = perf_counter()
        async with boss.imap(noop, inputs) as values:
            assert len([value async for value in values]) == len(inputs)
        ratios.append((between - began) / (perf_counter() - between))
    report(ratio=statistics.median(ratios))


def load(number: int) -> Any:
    return np.full(IMAGE_BYTES // 8, float(number))


def measure(image: Any) -> float:
    time.sleep(0.002)
    return float(image[0])


async def images(boss: Boss, count: str) -> None:
    """The second stage is the slower, so the first would run ahead if it could."""
    async with (
        boss.imap(load, range(int(count)), buffersize=BUFFERSIZE) as loaded,
        boss.imap(measure, loaded, buffersize=BUFFERSIZE) as measured,
    ):
        assert [value async for value in measured] == list(range(int(count)))
    report(peak=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)


def end_time(seconds: float) -> float:
    time.sleep(seconds)
    return time.monotonic()


async def latency(boss: Boss, job_seconds: str) -> None:
    async def trickle() -> AsyncIterator[float]:
        for _ in range(TRICKLED_ITEMS):
            await anyio.sleep(0.01)
            yield float(job_seconds)

    async with boss.imap(end_time, trickle()) as values:
        delays = [time.monotonic() - ended async for ended in values]
    report(p99=statistics.quantiles(delays, n=100)[-1])


def stages(args: Namespace) -> None:
    ratio = one(args.repeats, "2 perf.pipelines here rates")["ratio"]
    header("stages", "")
    row("the rate of `imap` over that of `map`, on dataclasses", f"{ratio:.2f}")
    for count in (2000, 20_000):
        peak = one(1, f"3 perf.pipelines here images {count}")["peak"]
        row(f"the boss's peak, {count:,} images in two stages", f"{peak / 2**20:.0f} MiB")
    for seconds in (0, 0.005):
        p99 = one(args.repeats, f"2 perf.pipelines here latency {seconds}")["p99"]
        row(
            f"from the end of a {1e3 * seconds:.0f} ms job to the consumer, p99",
            f"{1e3 * p99:.1f} ms",
        )


def commands(args: Namespace) -> None:
    """GNU parallel keeps no folders, logs or journal here, so it has less to do."""
    if shutil.which("parallel") is None:
        sys.exit("GNU parallel is not installed")
    pairs = [_time_both() for _ in range(args.repeats)]
    header(f"{COMMANDS:,} short commands on {CORES} cores", "s")
    row("`examples/commands.py`", f"{Median([own for own, _ in pairs]):.1f}")
    row("GNU parallel", f"{Median([peer for _, peer in pairs]):.1f}")
    row("ratio", f"{Median([own / peer for own, peer in pairs]):.2f}")


def _time_both() -> tuple[float, float]:
    def seconds(*command: object) -> float:
        began = perf_counter()
        words = list(map(str, command))
        subprocess.run(words, cwd=ROOT, check=True, stdout=subprocess.DEVNULL, timeout=600)
        return perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "commands")
        file.write_text("".join(f"/bin/echo {n}\n" for n in range(COMMANDS)))
        own = seconds(sys.executable, "examples/commands.py", file, "--out", folder, "-j", CORES)
        return own, seconds("parallel", "--will-cite", "-j", CORES, "-a", file)


if __name__ == "__main__":
    if sys.argv[1:2] == ["here"]:
        aiompq.run(globals()[sys.argv[2]], *sys.argv[3:])
    else:
        run_sections(__doc__, [stages, commands])
