import itertools
import math
import operator
import time

import anyio
import pytest

from aiompq import Info, Job, current_worker
from examples.factor import split
from tests.scenarios import WORKERS, Gates, collect, echo, rank, scenario, until, wait_at


def tree(depth):
    if depth == 0:
        return 1
    for _ in range(2):
        current_worker().submit(Job(tree, depth - 1))


@scenario
async def test_run_jobs_follows_submissions(boss):
    assert math.prod(await boss.run_jobs([Job(split, 1120581000)])) == 1120581000
    assert await boss.run_jobs([Job(tree, 11)]) == [1] * 2048
    assert await boss.run_jobs([]) == []
    assert await boss.run_jobs(Job(echo, x) for x in [None, 0, None]) == [0]
    assert boss.info() == Info(0, 0, WORKERS)


@scenario
async def test_map_keeps_order_and_none(boss):
    values = [None, "a", 1.5, (1, 2), b"x", [None], (), True] * 500
    assert await boss.map(echo, values) == values
    assert await boss.map(abs, range(-20_000, 0)) == list(range(20_000, 0, -1))
    assert await boss.map(operator.add, "abc", itertools.repeat("!")) == ["a!", "b!", "c!"]
    assert await boss.map(pow, [2, 3], [3, 2]) == [8, 9]
    assert await boss.map(tree, [2, 0]) == [None, 1]
    assert await boss.map(echo, []) == []


def touch_later(path, depth):
    if depth:
        current_worker().submit(Job(touch_later, path, depth - 1))
        return depth
    time.sleep(0.05)
    path.touch()


@scenario
async def test_call_waits_for_descendants(boss, tmp_path):
    assert await boss.call(Job(touch_later, tmp_path / "done", depth=3)) == 3
    assert (tmp_path / "done").exists()


@scenario
async def test_concurrent_calls_and_queues_keep_their_results_apart(boss):
    results = {}

    async def record(key, function, *args):
        results[key] = await function(*args)

    async with anyio.create_task_group() as tasks:
        for n in range(200):
            tasks.start_soon(record, n, boss.call, Job(echo, n))
        tasks.start_soon(record, "tree", boss.run_jobs, [Job(tree, 8)])
        tasks.start_soon(record, "map", boss.map, str, range(999))
    expected = {"tree": [1] * 256, "map": list(map(str, range(999)))}
    assert results == {n: n for n in range(200)} | expected


@scenario
async def test_an_endless_queue_does_not_starve_others(boss):
    async def drain(queue):
        async for _ in queue:
            pass

    endless = (Job(echo, n) for n in itertools.count())
    async with boss.queue(endless) as queue, anyio.create_task_group() as tasks:
        tasks.start_soon(drain, queue)
        assert await boss.map(abs, range(50)) == list(range(50))
        assert await boss.broadcast(Job(rank)) == [1, 2, 3]
        queue.cancel()


@scenario
async def test_an_async_input_may_depend_on_results(boss):
    send, receive = anyio.create_memory_object_stream(1)

    async def jobs():
        async for n in receive:
            yield Job(operator.add, n, 1)

    with send, receive:
        await send.send(0)
        async with boss.queue(jobs()) as queue:
            async for n in queue:
                await (send.send(n) if n < 20 else send.aclose())
    assert n == 20


@scenario
async def test_the_loop_body_may_submit_after_the_last_result(boss):
    seen = []
    async with boss.queue() as queue:
        ids = [queue.submit(Job(echo, 0))]
        async for n in queue:
            seen.append(n)
            await anyio.sleep(0.002)
            if n < 5:
                ids.append(queue.submit(Job(echo, n + 1)))
    assert seen == list(range(6))
    assert len(set(ids)) == 6


@scenario
async def test_workers_stay_fed_while_the_body_awaits(boss):
    async with boss.queue([Job(echo, n) for n in range(300)]) as queue:
        first = await anext(queue)
        await until(lambda: boss.info() == Info(0, 0, WORKERS))
        assert sorted([first, *await collect(queue)]) == list(range(300))


@scenario
async def test_for_each_limits_calls_and_waits_for_what_they_submit(boss):
    running, peak, seen = 0, 0, []
    async with boss.queue([Job(echo, 1)] * 4) as queue:

        async def process(n):
            nonlocal running, peak
            running += 1
            peak = max(peak, running)
            await until(lambda: peak == 3)
            await anyio.sleep(0.005)
            seen.append(n)
            running -= 1
            if n < 4:
                queue.submit(Job(echo, n + 1))

        await queue.for_each(process, limit=3)
    assert (peak, sorted(seen)) == (3, sorted([1, 2, 3, 4] * 4))


@scenario
async def test_for_each_raises_a_bare_exception(boss):
    async with boss.queue(Job(echo, n) for n in range(9)) as queue:
        with pytest.raises(ZeroDivisionError):
            await queue.for_each(lambda n: 1 / n)


def submit_and_change():
    argument = [1]
    for _ in range(2):
        current_worker().submit(Job(sum, argument))
        argument[0] += 1


def append_to_state(value):
    seen = current_worker().state.setdefault("seen", [])
    seen[:] = [value]
    return seen


@scenario
async def test_arguments_and_results_are_captured_at_once(boss):
    assert sorted(await boss.run_jobs([Job(submit_and_change)])) == [1, 2]
    assert await boss.map(append_to_state, range(3000)) == [[n] for n in range(3000)]
    assert await boss.map(list.pop, [[7]] * 3000) == [7] * 3000
    assert await boss.map([7].pop, [0] * 3000) == [7] * 3000


def count_calls():
    state = current_worker().state
    state["calls"] = state.get("calls", 0) + 1
    return rank(), state["calls"]


@scenario
async def test_broadcast_and_state(boss):
    await boss.broadcast(Job(count_calls))
    assert await boss.broadcast(Job(count_calls)) == [(1, 2), (2, 2), (3, 2)]


def submit_and_look():
    for _ in range(10):
        current_worker().submit(Job(wait_at))
    return current_worker().info()


@scenario
async def test_info_counts_earlier_submissions(boss):
    gates = Gates(boss)
    async with boss.queue([Job(submit_and_look)]) as queue:
        seen = await anext(queue)
        assert (seen.queued + seen.busy, seen.workers) == (11, WORKERS)
        await gates.arrived(WORKERS)
        assert boss.info() == Info(queued=7, busy=WORKERS, workers=WORKERS)
        gates.open()
        await collect(queue)


def walk(depth):
    work = current_worker().local_queue([depth], walk, overflow=3)
    leaves = 0
    for left in work:
        assert len(work) < 3
        leaves += left == 0
        for _ in range(2 if left else 0):
            work.push(left - 1)
    return leaves


@scenario
async def test_a_local_queue_hands_on_its_overflow(boss):
    counts = await boss.run_jobs([Job(walk, 8)])
    assert sum(counts) == 256
    assert len(counts) > 1
