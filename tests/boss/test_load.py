import itertools
import time

import anyio
import numpy as np
import pytest

from aiompq import Job, QueueFull, current_worker
from aiompq._protocol.payload import OUT_OF_BAND_BYTES
from aiompq._scheduler.sizing import BATCH_BYTES
from aiompq._transport.framing import HEAD_BYTES, INLINE_BYTES
from aiompq._worker.core.report import FULL_BYTES
from tests.boss.test_tasks import Note, ask, tell
from tests.scenarios import WORKERS, collect, echo, rank, scenario, until

MIB = 1 << 20
THRESHOLDS = HEAD_BYTES, 2 * HEAD_BYTES, OUT_OF_BAND_BYTES, FULL_BYTES, BATCH_BYTES, INLINE_BYTES


def pattern(size):
    return np.resize(np.arange(251, dtype=np.uint8), size)


def tell_patterns(sizes):
    for size in sizes:
        array = pattern(size)
        tell((rank(), array))
        array[:] = 0  # must not reach the boss


@scenario
async def test_every_size_around_each_threshold(boss):
    sizes = [0, 1] + [limit + extra for limit in THRESHOLDS for extra in range(-130, 10)]
    values = [pattern(size).tobytes() for size in sizes]
    assert await boss.map(echo, values) == values
    # Two in one frame, to reach the largest frame with payloads that stay in band.
    boss.on(Note)(lambda note: note.value)
    for size in range(INLINE_BYTES // 2 - 100, INLINE_BYTES // 2):
        assert await boss.call(Job(lambda a: ask(a) + a, bytes(size))) == bytes(2 * size)


@scenario
async def test_mixed_sizes_from_all_workers_arrive_intact_and_in_order(boss):
    sizes = [0, MIB, 3, MIB - 1, MIB + 1, 40_000, 100 * MIB, 1, 4 * MIB, 4 * MIB, 70_000]
    seen = {sender: [] for sender in (1, 2, 3)}

    @boss.on(Note)
    def check(note):
        sender, array = note.value
        assert np.array_equal(array, pattern(len(array)))
        seen[sender].append(len(array))

    await boss.broadcast(Job(tell_patterns, sizes))
    assert list(seen.values()) == [sizes] * WORKERS


def change(array):
    array[...] = array
    return array


@scenario
async def test_arrays_of_every_layout_arrive_writable(boss):
    for side in (4, 300):
        grid = np.arange(side * side, dtype=float).reshape(side, side)
        frozen = grid.copy()
        frozen.flags.writeable = False
        objects = np.array([{"a": 1}, None] * side)
        dates = np.arange(side * side).astype("datetime64[s]")
        for array in (grid, grid.T, grid[::2, ::3], frozen, frozen.T, objects, dates, grid[:0]):
            back = await boss.call(Job(change, array))
            assert np.array_equal(back, array)
            assert back.flags.writeable
            assert np.isfortran(back) == np.isfortran(array)


@scenario
async def test_buffers_are_not_reused_while_anything_points_into_them(boss):
    views = [(await boss.call(Job(np.full, MIB, float(n))))[::1000] for n in range(6)]
    assert [set(view) for view in views] == [{n} for n in range(6)]


@scenario
async def test_a_reused_array_is_captured(boss):
    array = np.zeros(50_000)

    def refilled():
        for n in range(20):
            array[:] = n
            yield array

    class Reader:
        __iter__ = staticmethod(refilled)

    for inputs in (refilled(), Reader()):
        assert await boss.map(np.max, inputs) == list(range(20))
    assert sorted(await boss.run_jobs(Job(np.max, a) for a in refilled())) == list(range(20))
    async with boss.queue() as queue:
        for filled in refilled():
            queue.submit(Job(np.max, filled))
        assert sorted(await collect(queue)) == list(range(20))


@scenario
async def test_a_slow_consumer_pauses_its_own_queue_only(boss):
    for job, most in ((Job(echo, 1), 80_000), (Job(bytes, 8 * MIB), 80_000)):
        read = itertools.count()
        async with boss.queue(job for _ in read) as queue:
            await anext(queue)
            stream = queue._stream
            await until(
                lambda group=queue._group: group.lane.backlog.pauses and not boss.info().busy
            )
            before = len(stream.buffer), repr(read)
            assert await boss.map(abs, range(99)) == list(range(99))
            await anyio.sleep(0.05)
            assert (len(stream.buffer), repr(read)) == before
            assert next(read) < most
            assert (
                sum(map(len, stream.buffer)) < 200 * MIB if job.fn is bytes else before[0] < 30_000
            )
            for _ in range(before[0] + 5):
                await anext(queue)


def breed(ballast=None):
    while True:
        current_worker().submit(Job(breed, ballast))


@scenario(max_queued=5000)
async def test_endless_submission_ends_in_queue_full(boss):
    with pytest.raises(QueueFull, match=r"5,000.*local_queue"):
        await boss.run_jobs([Job(breed)])
    async with boss.queue() as queue:
        with pytest.raises(QueueFull):
            while True:
                queue.submit(Job(time.sleep, 0))
        queue.cancel()
    assert len(await boss.map(abs, range(20_000))) == 20_000


@scenario
async def test_the_bytes_of_waiting_jobs_are_bounded(boss):
    boss._engine._memory_limit = 20 * MIB
    with pytest.raises(QueueFull, match="20 MiB"):
        await boss.run_jobs([Job(breed, bytes(MIB))])
