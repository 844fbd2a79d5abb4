"""Async tests that run on asyncio, uvloop and trio with threads, and again under mpiexec."""

import asyncio
import inspect
import os
import sys
import time
from collections import defaultdict
from dataclasses import dataclass

import anyio
import pytest

import aiompq

WORKERS = 3
registry = defaultdict(list)


def scenario(body=None, /, *, mpi=True, **options):
    """Make a test of `async def body(boss)`, which may also take `tmp_path`."""
    if body is None:
        return lambda body: scenario(body, mpi=mpi, **options)

    async def with_boss(tmp_path):
        extra = [tmp_path] if "tmp_path" in inspect.signature(body).parameters else []
        with anyio.fail_after(90):
            async with aiompq.open_boss(**{"local_workers": WORKERS, **options}) as boss:
                await body(boss, *extra)

    @pytest.mark.parametrize("loop", ["asyncio", "uvloop", "trio"])
    async def test(loop, tmp_path):
        if loop == "asyncio":
            await with_boss(tmp_path)
        else:
            how = (
                {"backend": "trio"} if loop == "trio" else {"backend_options": {"use_uvloop": True}}
            )
            await asyncio.to_thread(anyio.run, with_boss, tmp_path, **how)

    if mpi:
        registry[body.__module__].append((body.__name__, with_boss))
    return test


@dataclass(frozen=True)
class Pass(aiompq.Task[None]):
    name: object


class Gates:
    """Holds jobs at `wait_at(name)` until the test opens that gate."""

    def __init__(self, boss):
        self.arrivals = []
        self._gates = defaultdict(anyio.Event)

        @boss.on(Pass)
        async def hold(task):
            self.arrivals.append(task.name)
            await self._gates[task.name].wait()

    def open(self, name="gate"):
        self._gates[name].set()

    async def arrived(self, count):
        await until(lambda: len(self.arrivals) >= count)


def wait_at(name="gate", value=None):
    aiompq.current_worker().ask(Pass(name))
    return value


async def until(condition):
    while not condition():
        await anyio.sleep(0.002)


def block_until(path):
    """Wait without calling the library, as a long computation would."""
    while not path.exists():
        time.sleep(0.002)


def echo(value):
    return value


def rank():
    return aiompq.current_worker().rank


def boom(message="boom"):
    raise ValueError(message)


async def collect(queue):
    return [result async for result in queue]


def on_threads():
    """An earlier test may have loaded MPI as a world of one, by reading `worker.comm`."""
    mpi = sys.modules.get("mpi4py.MPI")
    return (mpi is None or mpi.COMM_WORLD.size == 1) and "AIOMPQ_PROCESSES" not in os.environ
