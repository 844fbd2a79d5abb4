from collections import defaultdict

import pytest

from aiompq import EventsDropped, Job, JobFailed, JobFinished, JobStarted, JobSubmitted
from aiompq._observers.events import BUFFERED_EVENTS
from tests.boss.test_running import tree
from tests.scenarios import Gates, boom, collect, scenario, wait_at


@scenario
async def test_each_job_is_submitted_started_and_ended(boss):
    async with boss.events() as events, boss.queue(errors="collect") as queue:
        root, bad = queue.submit(Job(tree, 8)), queue.submit(Job(boom))
        await collect(queue)
    assert boss._engine.observers == []
    lives = defaultdict(list)
    async for event in events:
        lives[event.job_id].append(event)
    *_, failed = lives.pop(bad)
    assert (type(failed), type(failed.error), failed.retrying) == (JobFailed, ValueError, False)
    assert len(lives) == 511
    for job, (submitted, started, finished) in lives.items():
        assert submitted == JobSubmitted(job, "tests.boss.test_running.tree", submitted.parent)
        assert submitted.parent in lives or (job, submitted.parent) == (root, None)
        assert (type(started), type(finished), started.rank) == (
            JobStarted,
            JobFinished,
            finished.rank,
        )


@scenario
async def test_a_start_is_seen_while_the_job_runs(boss):
    gates = Gates(boss)
    with pytest.raises(RuntimeError, match="async with"):
        await anext(boss.events())
    async with boss.events() as events, boss.queue([Job(wait_at)]) as queue:
        assert [type(await anext(events)) for _ in range(2)] == [JobSubmitted, JobStarted]
        gates.open()
        await collect(queue)


@scenario
async def test_a_slow_listener_is_told_what_it_missed(boss):
    async with boss.events() as events:
        await boss.map(abs, range(40_000))
    *kept, gap = await collect(events)
    assert len(kept) == BUFFERED_EVENTS
    assert isinstance(gap, EventsDropped)
    assert len(kept) + gap.count >= 3 * 40_000
