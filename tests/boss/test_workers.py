"""`boss.workers()` and `worker.local_index`."""

import os
import socket
from collections import defaultdict

import anyio

import aiompq
from aiompq import Job, current_worker
from tests.scenarios import Gates, collect, scenario, until, wait_at

MIB = 1 << 20


def seat():
    return current_worker().rank, socket.gethostname(), current_worker().local_index


@scenario
async def test_it_tells_what_each_worker_is_doing(boss):
    seats = await boss.broadcast(Job(seat))
    assert [(each.rank, each.host, each.local_index) for each in boss.workers()] == seats
    by_host = defaultdict(list)
    for _, host, index in seats:
        by_host[host].append(index)
    assert all(indices == list(range(len(indices))) for indices in by_host.values())
    gates = Gates(boss)
    async with boss.queue([Job(wait_at).options(worker=2)]) as queue:
        await gates.arrived(1)
        await anyio.sleep(0.06)
        boss.retire(1)
        first, second, *_ = boss.workers()
        assert (first.function, first.seconds, first.retired) == (None, 0, True)
        assert (second.function, second.retired) == ("tests.scenarios.wait_at", False)
        assert second.seconds > 0.05
        assert min(first.memory, second.memory) > 5 * MIB
        gates.open()
        await collect(queue)
    assert not any(each.function for each in boss.workers())


def hoard():
    ballast = b"x" * (200 * MIB)
    wait_at()
    return len(ballast)


@scenario
async def test_it_follows_the_memory_of_a_running_job(boss):
    gates = Gates(boss)
    await boss.broadcast(Job(seat))
    before = boss.workers()[0].memory
    async with boss.queue([Job(hoard).options(worker=1)]) as queue:
        await until(lambda: boss.workers()[0].memory > before + 100 * MIB)
        peak = boss.workers()[0].memory
        gates.open()
        await collect(queue)
    await until(lambda: boss.workers()[0].memory < peak - 100 * MIB)


def choose_a_device():
    os.environ["DEVICE"] = str(current_worker().local_index)


async def test_each_new_child_has_the_index_of_its_worker():
    options = {"local_workers": 2, "max_tasks_per_child": 1, "initializer": choose_a_device}
    async with aiompq.open_boss(**options) as boss:
        for _ in range(2):
            assert await boss.broadcast(Job(os.getenv, "DEVICE")) == ["0", "1"]
        assert all(each.memory > 5 * MIB for each in boss.workers())
