import resource

import numpy as np
import pytest

from aiompq import AiompqError, Job, current_worker
from tests.scenarios import WORKERS, Pass, block_until, collect, echo, scenario, until


def read(shared):
    return shared.value


def describe(shared):
    array = shared.value["array"]
    with open("/proc/self/maps") as maps:
        spans = [line.split()[0].split("-") for line in maps if "aiompq-share" in line]
    mapped = any(int(low, 16) <= array.ctypes.data < int(high, 16) for low, high in spans)
    return int(array.sum()), array.flags.writeable, mapped


@scenario
async def test_a_shared_value_is_readable_everywhere_until_released(boss):
    for value in (None, {"a": [1]}, list(range(50_000)), b"x" * 2_000_000):
        shared = await boss.share(value)
        assert shared.value is value
        assert await boss.broadcast(Job(read, shared)) == [value] * WORKERS
        assert (await boss.call(Job(echo, shared))).value is value
        await shared.release()
        await shared.release()
        with pytest.raises(AiompqError, match="released"):
            await boss.call(Job(read, shared))
        with pytest.raises(AiompqError, match="released"):
            read(shared)


@scenario
async def test_large_arrays_are_mapped_read_only(boss):
    shared = await boss.share({"array": np.ones(500_000)})
    assert await boss.broadcast(Job(describe, shared)) == [(500_000, False, True)] * WORKERS
    shared = await boss.share({"array": np.ones(10_000)})
    assert await boss.broadcast(Job(describe, shared)) == [(10_000, True, False)] * WORKERS


def limit_file_size(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))


@scenario
async def test_private_copies_when_shared_memory_is_short(boss):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    await boss.broadcast(Job(limit_file_size, 30_000_000))
    limit_file_size(30_000_000)
    try:
        shared = await boss.share({"array": np.ones(4_000_000)})
    finally:
        limit_file_size(before)
        await boss.broadcast(Job(limit_file_size, before))
    assert await boss.broadcast(Job(describe, shared)) == [(4_000_000, False, False)] * WORKERS


@scenario
async def test_a_busy_worker_holds_up_nobody_and_gets_the_value_as_it_was(boss, tmp_path):
    async with boss.queue([Job(block_until, tmp_path / "go").options(worker=1)]) as queue:
        await until(lambda: boss.info().busy)
        array = np.ones(500_000)
        shared = await boss.share({"array": array})
        array[:] = 0
        assert (await boss.call(Job(describe, shared)))[0] == 500_000
        (tmp_path / "go").touch()
        await collect(queue)
    assert (await boss.call(Job(describe, shared).options(worker=1)))[0] == 500_000


@scenario(mpi=False)
async def test_a_copy_may_overtake_the_order_to_wait_for_it(boss):
    pool, late = boss._engine.pool, []
    await boss.call(Job(abs, 0))  # by then the boss has sent its settings
    send_all = pool.send_all
    pool.send_all = lambda message, ranks: late.append((message, ranks))
    shared = await boss.share(np.ones(10_000))
    pool.send_all = send_all
    assert [type(message).__name__ for message, _ in late] == ["ShareComing"]
    assert await boss.broadcast(Job(lambda: shared.value.sum())) == [10_000] * WORKERS


def read_reply():
    return current_worker().ask(Pass(0)).value.sum()


@scenario
async def test_a_handler_may_share_while_its_worker_waits(boss):
    boss.on(Pass)(lambda task: boss.share(np.ones(300_000)))
    assert await boss.broadcast(Job(read_reply)) == [300_000] * WORKERS
