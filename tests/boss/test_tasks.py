import asyncio
from dataclasses import dataclass

import anyio
import pytest

from aiompq import AiompqError, Job, JobTimeout, Task, current_worker
from tests.scenarios import WORKERS, Gates, collect, echo, rank, scenario, until, wait_at


@dataclass(frozen=True)
class Note(Task[object]):
    value: object


class Footnote(Note):
    pass


def ask(value):
    return current_worker().ask(Note(value))


def tell(*values):
    for value in values:
        current_worker().tell(Footnote(value))


def use_everything():
    worker = current_worker()
    worker.submit(Job(echo, "submitted"))
    tell("told")
    return ask("asked"), worker.info().workers


@scenario
async def test_others_are_served_while_a_handler_is_slow(boss):
    gates, notes = Gates(boss), []
    boss.on(Note)(lambda note: notes.append(note.value) or "answered")
    async with boss.queue([Job(wait_at, "gate", "slow")]) as slow:
        await gates.arrived(1)
        results = await boss.run_jobs([Job(use_everything)] * 2)
        assert sorted(results, key=str) == [("answered", WORKERS)] * 2 + ["submitted"] * 2
        assert sorted(notes) == ["asked", "asked", "told", "told"]
        gates.open()
        assert await collect(slow) == ["slow"]


def tell_numbers():
    tell(*((rank(), n) for n in range(20)))


@scenario
async def test_tasks_are_ordered_for_one_worker_and_concurrent_across_workers(boss):
    active, seen, overlap = set(), [], anyio.Event()

    @boss.on(Note)
    async def handle(note):
        sender, _ = note.value
        assert sender not in active
        active.add(sender)
        if len(active) == WORKERS:
            overlap.set()
        await overlap.wait()
        await anyio.sleep(0.001)
        active.remove(sender)
        seen.append(note.value)

    await boss.broadcast(Job(tell_numbers))
    for sender in (1, 2, 3):
        assert [n for who, n in seen if who == sender] == list(range(20))


@scenario
async def test_a_queue_waits_for_its_tells_and_what_they_submit(boss):
    async with boss.queue([Job(tell, "late")]) as queue:

        @boss.on(Note)
        async def handle(note):
            await until(lambda: boss.info().busy == 0)
            queue.submit(Job(echo, note.value))

        assert await collect(queue) == ["late"]


def ask_and_catch():
    try:
        ask(0)
    except (AiompqError, ZeroDivisionError) as error:
        return repr(error)


@scenario
async def test_a_missing_or_failing_handler(boss):
    assert "@boss.on(Note)" in await boss.call(Job(ask_and_catch))
    with pytest.raises(AiompqError, match="no handler for the task Footnote"):
        await boss.call(Job(tell, 0))

    async def divide(note):
        return 1 / note.value

    for handler in (divide, lambda note: 1 / note.value):
        boss.on(Note)(handler)
        assert "ZeroDivisionError" in await boss.call(Job(ask_and_catch))
        async with boss.queue([Job(tell, 0)], errors="collect") as queue:
            with pytest.raises(ZeroDivisionError):
                await collect(queue)
        assert await boss.call(Job(ask, 2)) == 0.5


@scenario
async def test_a_handler_may_call_while_a_worker_is_free(boss):
    boss.on(Note)(lambda note: boss.call(Job(abs, note.value)))
    assert await boss.call(Job(ask, -3)) == 3


@scenario
async def test_a_handlers_own_job_may_send_tasks_from_the_same_worker(boss):
    seen = []

    @boss.on(Note)
    async def handle(note):
        seen.append(note.value)
        if note.value:
            await boss.call(Job(ask, note.value - 1).options(worker=1 if note.value == 2 else 2))

    await boss.call(Job(tell, 2).options(worker=1))
    assert seen == [2, 1, 0]


@scenario(grace=1)
async def test_a_deadlock_of_handlers_is_explained(boss):
    arrived, lock = [], anyio.Lock()

    async def call_when_all_wait(note):
        arrived.append(note)
        await until(lambda: len(arrived) % WORKERS == 0)
        return await boss.call(Job(abs, -1))

    async def call_under_a_lock(note):
        arrived.append(note)
        async with lock:
            await until(lambda: len(arrived) % WORKERS == 0)
            return await boss.call(Job(abs, -1))

    for handler in (call_when_all_wait, call_under_a_lock):
        boss.on(Note)(handler)
        with pytest.raises(AiompqError, match="deadlock: the handler of Note"):
            await boss.broadcast(Job(ask, 0))
    boss.on(Note)(lambda note: boss.broadcast(Job(abs, -1)))
    with pytest.raises(AiompqError, match="deadlock"):
        await boss.call(Job(ask, 0))
    assert await boss.call(Job(abs, -1)) == 1


def tell_bytes(size, count=1):
    tell(*[bytes(size)] * count)


@scenario
async def test_jobs_that_only_tell_never_deadlock_with_handlers_that_call(boss):
    lengths = []

    @boss.on(Note)
    async def measure(note):
        lengths.append(await boss.call(Job(len, note.value)))

    for size, jobs in ((30_000, 400), (1_200_000, 20)):
        lengths.clear()
        await boss.map(tell_bytes, [size] * jobs)
        assert lengths == [size] * jobs


@scenario
async def test_a_deadlock_of_tells_names_their_limit(boss):
    @boss.on(Note)
    async def call_when_all_wait(note):
        await until(lambda: boss.info().busy == WORKERS)
        await boss.call(Job(abs, -1))

    with pytest.raises(AiompqError, match="own unhandled tells have reached 2 MiB"):
        await boss.broadcast(Job(tell_bytes, 600_000, 10))


def tell_many(count, marker):
    tell(*range(count))
    marker.touch()


@scenario
async def test_a_slow_handler_holds_back_its_sender(boss, tmp_path):
    go, seen = anyio.Event(), []

    @boss.on(Note)
    async def handle(note):
        await go.wait()
        seen.append(note.value)

    async with boss.queue([Job(tell_many, 12_000, tmp_path / "told")]) as queue:
        boxes = boss._services.tasks.mailboxes.values()
        await until(lambda: any(box.wait for box in boxes))
        assert not (tmp_path / "told").exists()
        assert sum(len(box.entries) for box in boxes) < 8_200
        go.set()
        await collect(queue)
    assert seen == list(range(12_000))


@scenario(grace=0.5)
async def test_a_call_that_a_handler_does_not_wait_for_is_no_deadlock(boss):
    results = []

    async def call():
        results.append(await boss.call(Job(abs, -1)))

    async with anyio.create_task_group() as background:

        @boss.on(Note)
        async def handle(note):
            await anyio.sleep(0.05)
            background.start_soon(call)
            await anyio.sleep(1)
            return 2

        assert await boss.broadcast(Job(ask, 0)) == [2] * WORKERS
    assert results == [1] * WORKERS


@scenario(grace=20)
async def test_a_handler_that_waits_through_other_tasks_is_a_deadlock(boss):
    def call():
        return boss.broadcast(Job(abs, -1))

    async def in_a_group(note):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(call)

    async def by_wait(note):
        (task,), _ = await asyncio.wait([asyncio.create_task(call())])
        task.result()

    handlers = [in_a_group]
    if asyncio._get_running_loop():
        handlers += (
            by_wait,
            lambda note: asyncio.gather(call()),
            lambda note: asyncio.wait_for(call(), 50),
        )
    for handler in handlers:
        boss.on(Note)(handler)
        with anyio.fail_after(15), pytest.raises(Exception) as caught:
            await boss.call(Job(ask, 0))
        assert "deadlock" in repr(caught.value)


@scenario
async def test_each_queue_hears_its_own_tasks(boss):
    boss.on(Footnote)(lambda note: "boss")

    async def request(name):
        heard = []
        async with boss.queue([Job(tell, name), Job(ask, name)]) as queue:
            queue.on(Note)(lambda note: heard.append(note.value) or name)
            assert (await collect(queue), heard) == ([name], [name] * 2)

    async with anyio.create_task_group() as tasks:
        for name in "abcd":
            tasks.start_soon(request, name)
    await boss.call(Job(tell, "the queues' handlers have ended"))
    with pytest.raises(TypeError, match=r"@queue.on\(MyTask\)"):
        boss.queue().on(int)


@scenario
async def test_the_handler_of_an_ask_ends_with_its_job(boss):
    stalled, cancelled = [], []

    @boss.on(Note)
    async def look_up(note):
        if isinstance(note.value, str):
            stalled.append(note.value)
            try:
                await anyio.sleep_forever()
            finally:
                cancelled.append(note.value)
        return note.value

    healthy = [Job(ask, n).options(worker=1) for n in range(4)]
    late = Job(ask, "timed out").options(timeout=0.5, worker=1, priority=1)
    async with boss.queue([late, *healthy], errors="collect") as queue:
        assert await collect(queue) == [0, 1, 2, 3]
        assert [type(failure.error) for failure in queue.failures] == [JobTimeout]
        job_id = queue.submit(Job(ask, "withdrawn").options(worker=1))
        await until(lambda: "withdrawn" in stalled)
        queue.submit(healthy[1])
        queue.cancel(job_id)
        assert await collect(queue) == [1]
    assert cancelled == stalled
