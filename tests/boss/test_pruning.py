import itertools
import math
import random
import time

import anyio
import numpy as np
import pytest

import aiompq
from aiompq import Job, current_worker
from aiompq._cli.main import main
from tests.boss.test_resuming import started_by
from tests.boss.test_tasks import Note, tell
from tests.scenarios import WORKERS, Gates, collect, echo, scenario, until, wait_at


def ranked(priority):
    return Job(echo, priority).options(priority=priority)


@scenario
async def test_the_floor_drops_jobs_now_and_later(boss):
    async with boss.events() as events, boss.queue([ranked(7)]) as queue:
        assert (queue.floor, queue.ceiling) == (-math.inf, 7)
        for job in (*map(ranked, (-1, 0, 2, 3, 9)), Job(echo, 0.5)):
            queue.submit(job)
        queue.floor = 2
        queue.floor = 1
        assert (queue.floor, queue.ceiling, boss.info().queued) == (2, 9, 3)
        queue.submit(ranked(1))
        queue.submit(Job(lambda: [current_worker().submit(ranked(n)) for n in (2, 4)] and None))
        assert (sorted(await collect(queue)), queue.ceiling) == ([0.5, 3, 4, 7, 9], None)
        with pytest.raises(ValueError, match="nan"):
            queue.floor = math.nan
    dropped = [event.priority async for event in events if isinstance(event, aiompq.JobDropped)]
    assert sorted(dropped) == [-1, 0, 1, 2, 2]


def wait_for_the_floor(value):
    tell("waiting")
    while current_worker().floor < value:
        time.sleep(0.001)
    return current_worker().floor


@scenario
async def test_running_jobs_hear_their_own_floor_without_a_flood(boss):
    waiting, frames, send = [], [], boss._engine.pool.send
    boss.on(Note)(waiting.append)
    job = Job(wait_for_the_floor, 5000).options(priority=1)
    async with boss.queue([job] * 2) as queue, boss.queue([Job(wait_for_the_floor, 1)]) as other:
        await until(lambda: len(waiting) == 3)
        boss._engine.pool.send = lambda rank, *news: frames.append(rank) or send(rank, *news)
        for queue.floor in range(1, 5001):
            pass
        assert await collect(queue) == [5000] * 2
        del boss._engine.pool.send
        other.floor = 2
        assert await collect(other) == [2]
    assert len(frames) < 200


def gate_or_number(n):
    return wait_at(value="gate") if n < 0 else n


@scenario
async def test_the_floor_reaches_jobs_that_workers_hold(boss):
    gates = Gates(boss)
    async with boss.queue([Job(gate_or_number, 1).options(priority=1)] * 5000) as queue:
        await collect(queue)  # it is now known to be tiny, and may be batched
        for n in range(3000):
            queue.submit(Job(gate_or_number, -1 if n < 50 else n).options(priority=3000 - n))
        await gates.arrived(WORKERS)
        queue.floor = 3000
        await until(lambda: not boss.info().queued)
        gates.open()
        assert await collect(queue) == ["gate"] * WORKERS


def hand_on(items):
    for _ in current_worker().local_queue(items, echo, 0, priority=lambda item: item):
        pass


@scenario
async def test_a_local_queue_gives_priorities(boss):
    queue = boss.queue([Job(hand_on, [0, 5, 1, 6, 99])])
    queue.floor = 1
    async with queue:
        assert sorted(await collect(queue)) == [5, 6]


def offer(value):
    for child in range(value) if value == 9 else ():
        current_worker().submit(Job(offer, child).options(priority=child))
    return value


@scenario
async def test_a_resume_drops_what_its_own_floor_says(boss, tmp_path):
    async def run(floor):
        async with boss.queue([Job(offer, 9)], journal=tmp_path / "j") as queue:
            queue.floor = floor
            return sorted(await collect(queue))

    assert await started_by(boss, run(5)) == ([6, 7, 8, 9], 4)
    assert await started_by(boss, run(5)) == ([6, 7, 8, 9], 0)
    assert await started_by(boss, run(3)) == ([4, 5, 6, 7, 8, 9], 2)


async def test_dropped_jobs_are_shown(tmp_path, capsys):
    async with (
        aiompq.open_boss(trace=tmp_path / "t", progress=True) as boss,
        boss.queue([Job(offer, 9)], journal=tmp_path / "j") as queue,
    ):
        queue.floor = 5
        await collect(queue)
    assert main(["summary", str(tmp_path / "t")]) == main(["status", str(tmp_path / "j")]) == 0
    out, err = capsys.readouterr()
    assert "4 jobs (0 failed, 6 more dropped)" in out
    assert out.endswith("4 done, 6 dropped, 0 pending, 0 failed\n")
    assert "0 failed, 6 dropped" in err


async def test_dropping_frees_memory_and_an_endless_input_goes_on():
    async with aiompq.open_boss() as boss, boss.queue(map(ranked, itertools.count())) as queue:
        for n in range(2000):
            queue.submit(Job(len, bytes(1000)).options(priority=-n))
        queue.floor = 5000
        assert (boss._engine.scheduler.memory, len(queue._group.lane.backlog.heap)) == (0, 0)
        assert await anext(queue) > 5000


_rng = random.Random(5)
_weights = [_rng.randint(100, 1000) for _ in range(40)]
ITEMS = sorted(((w, w + 100 + _rng.randint(-20, 20)) for w in _weights), key=lambda i: i[0] / i[1])


def bound(first, room, total):
    for weight, value in ITEMS[first:]:
        if weight > room:
            return total + room * value / weight
        room, total = room - weight, total + value
    return total


def expand(first, room, total):
    children = []
    for weight, value in ITEMS[first : first + 1]:
        children = [(first + 1, room, total), (first + 1, room - weight, total + value)]
    return total, [(bound(*child), child) for child in children if child[1] >= 0]


@pytest.mark.slow
@pytest.mark.parametrize("slow", [False, True])
async def test_best_first_stays_within_twice_the_serial_nodes(slow):
    root = 0, sum(_weights) // 2, 0
    todo, best, serial = [(math.inf, root)], 0, 0
    while todo and todo[-1][0] > best:
        total, children = expand(*todo.pop()[1])
        todo, best, serial = sorted(todo + children), max(best, total), serial + 1
    nodes = 0
    async with aiompq.open_boss(local_workers=2) as boss, boss.queue([Job(expand, *root)]) as queue:
        async for total, children in queue:
            nodes, queue.floor = nodes + 1, total
            await anyio.sleep(0.001 * slow)
            for hope, child in children:
                queue.submit(Job(expand, *child).options(priority=hope))
    assert (queue.floor, nodes <= 2 * serial) == (best, True), (nodes, serial)


@scenario
async def test_jobs_with_a_time_out_see_the_floor(boss):
    job = Job(lambda: current_worker().floor).options(timeout=30)
    async with boss.queue([job] * 500) as queue:
        queue.floor = 3
        assert await collect(queue) == [3] * 500


@scenario
async def test_large_whole_numbers_are_compared_exactly(boss):
    async with boss.queue([ranked(np.int64(2**60 + n)) for n in (0, 1)]) as queue:
        queue.floor = np.int64(2**60)
        assert await collect(queue) == [2**60 + 1]
