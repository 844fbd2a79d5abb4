"""Where a boss may be opened and closed."""

import asyncio
from contextlib import AsyncExitStack

import pytest
import trio

import aiompq
from aiompq import Job


async def test_a_boss_may_close_in_another_task_than_it_has_opened_in():
    """The cells of a notebook run as separate tasks."""
    stack = AsyncExitStack()
    boss = await asyncio.create_task(stack.enter_async_context(aiompq.open_boss()))
    assert await asyncio.create_task(boss.map(abs, [-1, -2])) == [1, 2]
    await asyncio.create_task(stack.aclose())
    with pytest.raises(RuntimeError, match="this boss is closed"):
        boss.info()
    assert asyncio.all_tasks() == {asyncio.current_task()}


def test_trio_may_run_as_a_guest_of_asyncio():
    async def guest():
        async with aiompq.open_boss() as boss:
            return await boss.call(Job(pow, 2, 5))

    async def host():
        loop = asyncio.get_running_loop()
        ended = loop.create_future()
        trio.lowlevel.start_guest_run(
            guest,
            run_sync_soon_threadsafe=loop.call_soon_threadsafe,
            done_callback=ended.set_result,
        )
        return (await ended).unwrap()

    assert asyncio.run(host()) == 32


async def test_a_queue_shows_what_keeps_it_open():
    async with aiompq.open_boss() as boss:
        queue = boss.queue([])
        assert repr(queue) == "<Queue, not entered>"
        async with queue:
            queue.submit(Job(abs, -1))
            assert repr(queue) == "<Queue, open: 1 unfinished, 1 input>"
            assert [result async for result in queue] == [1]
        assert repr(queue) == "<Queue, closed: 0 unfinished>"
