"""A resume shows the program what the first run showed it, in the same order."""

import asyncio
import os
import random
import time

import anyio
import pytest

import aiompq
from aiompq import Job
from aiompq._boss.journal import replay
from aiompq._boss.journal.file import read_counts
from tests.boss.test_resuming import started_by
from tests.boss.test_retries import attempt
from tests.boss.test_tasks import Note, ask, tell
from tests.scenarios import Gates, block_until, boom, collect, scenario, until, wait_at


def chatter(n):
    time.sleep(random.random() / 100)
    tell(("told", n))
    time.sleep(random.random() / 100)
    if n % 3 == 0:
        ask(("asked", n))
    return boom() if n % 7 == 6 else n


async def read_by_async_for(queue, react):
    async for result in queue:
        await react(result)


async def read_by_for_each(queue, react):
    await queue.for_each(react, limit=3)


@scenario
async def test_a_queue_shows_everything_in_its_old_order(boss, tmp_path):
    async def run(read, is_async, path):
        seen = []

        async def react(result):
            seen.append((result, len(queue.failures)))
            await anyio.sleep(random.random() / 200)
            if result < 12:
                queue.submit(Job(chatter, result + 12))

        async def handle(note):
            seen.append(note.value)
            await anyio.sleep(random.random() / 200)

        jobs = [Job(chatter, n) for n in range(12)]
        async with boss.queue(jobs, "collect", journal=path) as queue:
            queue.on(Note)(handle if is_async else lambda note: seen.append(note.value))
            await read(queue, react)
        return seen

    for read in (read_by_async_for, read_by_for_each):
        for is_async in (False, True):
            path = tmp_path / f"{read.__name__} {is_async}"
            first = await run(read, is_async, path)
            before = path.read_bytes()
            assert await started_by(boss, run(read, is_async, path)) == (first, 0)
            assert path.read_bytes() == before


async def test_a_phase_may_end_in_a_run_that_has_only_replayed_it(tmp_path, caplog):
    async def run(goes_on):
        async with (
            aiompq.open_boss(local_workers=1) as boss,
            boss.queue([Job(abs, -1)], journal=tmp_path / "j") as queue,
        ):
            results = [await anext(queue)]
            if goes_on:
                results += await collect(queue)
                queue.submit(Job(abs, -2))
                results += await collect(queue)
        return results

    assert await run(goes_on=False) == [1]
    assert await run(goes_on=True) == [1, 2]
    assert await run(goes_on=True) == [1, 2]
    assert "old order" not in caplog.text


@pytest.mark.parametrize("phases", [1, 2])
async def test_inputs_that_were_added_to_a_finished_queue_keep_their_order(
    tmp_path, caplog, phases
):
    async def run(numbers):
        async def inputs():
            for number in numbers:
                yield Job(abs, number)
                await anyio.sleep(0.02)

        async with (
            aiompq.open_boss(local_workers=1) as boss,
            boss.queue(inputs(), journal=tmp_path / "j") as queue,
        ):
            results = await collect(queue)
            if phases == 2:
                queue.submit(Job(abs, 9))
                results += await collect(queue)
        return results

    await run([1])
    first = await run([1, 2, 3])
    assert first == [1, 2, 3, 9][: 2 + phases]
    assert await run([1, 3, 2]) == first
    assert "old order" not in caplog.text


def ask_in_vain():
    ask("never answered")


@scenario
async def test_a_handler_that_was_cancelled_is_cancelled_again(boss, tmp_path):
    boss.on(Note)(lambda note: anyio.sleep_forever())
    for _ in range(2):
        job = Job(ask_in_vain).options(timeout=0.2)
        async with boss.queue([job], "collect", journal=tmp_path / "j") as queue:
            assert await collect(queue) == []
        assert [type(failure.error) for failure in queue.failures] == [aiompq.JobTimeout]


@scenario
async def test_a_handler_is_cancelled_again_only_where_it_had_got_to(boss, tmp_path):
    @boss.on(Note)
    async def handle(note):
        await anyio.sleep(0.05)
        seen.append("tries a server")
        if len(seen) == 1:
            try:
                await anyio.sleep_forever()
            finally:
                with anyio.CancelScope(shield=True):
                    await anyio.sleep(0.01)
        return 7

    for _ in range(2):
        seen = []
        job = Job(ask, "for a value").options(timeout=1.5, retries=1)
        assert await boss.run_jobs([job], journal=tmp_path / "j") == [7]
        assert len(seen) == 2


async def test_a_handler_that_now_awaits_less_is_cancelled_all_the_same(tmp_path, caplog):
    async def handle(note):
        for _ in range(awaits):
            await anyio.sleep(0.001)
        await anyio.sleep_forever()

    async with aiompq.open_boss() as boss:
        boss.on(Note)(handle)
        for awaits in (3, 1):  # noqa: B007
            job = Job(ask_in_vain).options(timeout=0.5)
            async with boss.queue([job], "collect", journal=tmp_path / "j") as queue:
                assert await collect(queue) == []
            assert [type(failure.error) for failure in queue.failures] == [aiompq.JobTimeout]
    assert not caplog.records


def evaluate(point, folder):
    time.sleep(random.random() / 100)
    attempt(folder / f"runs of {point}")
    tell(point)
    return boom() if point % 5 == 0 else point * point % 101


class Study:
    """Each proposal depends on all that it has heard, and on the order."""

    def __init__(self, budget):
        self.history = []
        self.left = budget

    def propose(self):
        self.left -= 1
        return random.Random(repr(self.history) + str(len(self.history))).getrandbits(40)


async def optimise(path, folder, stop_after=None):
    study = Study(60)
    async with aiompq.open_boss(local_workers=3) as boss:
        boss.on(Note)(lambda note: study.history.append(note.value))

        async def trial(point):
            try:
                return point, await boss.call(Job(evaluate, point, folder), journal=path)
            except ValueError:
                return point, None

        trials = set()
        while trials or study.left:
            while study.left and len(trials) < 5:
                trials.add(asyncio.create_task(trial(study.propose())))
                study.history.append("proposed")
            done, trials = await asyncio.wait(trials, return_when=asyncio.FIRST_COMPLETED)
            study.history += [task.result() for task in done]
            if stop_after is not None and len(study.history) > stop_after:
                seen = list(study.history)
                for task in trials:
                    task.cancel()
                await asyncio.wait(trials)
                return seen
    return study.history


@pytest.mark.parametrize("stop_after", [None, 70])
async def test_a_loop_over_asyncio_wait_retraces_its_steps(tmp_path, stop_after):
    first = await optimise(tmp_path / "j", tmp_path, stop_after)
    second = await optimise(tmp_path / "j", tmp_path)
    assert second[: len(first)] == first
    assert await optimise(tmp_path / "j", tmp_path) == second
    for point, value in (entry for entry in first if isinstance(entry, tuple)):
        runs = len((tmp_path / f"runs of {point}").read_text())
        assert runs == (3 if value is None else 1)


async def test_equal_calls_are_counted_and_old_ones_may_be_left_out(tmp_path):
    async def run(*sizes):
        async with aiompq.open_boss() as boss:
            jobs = [Job(os.urandom, size) for size in sizes]
            return [await boss.call(job, journal=tmp_path / "j") for job in jobs]

    first = await run(8, 8, 9)
    assert first[0] != first[1]
    second = await run(8, 8, 8)
    assert second[:2] == first[:2]
    assert second[2] not in first
    assert read_counts(tmp_path / "j").done == 4


class Unconverged(Exception):
    """It pickles, but cannot be unpickled."""

    def __init__(self, step, residual):
        super().__init__(f"step {step}: {residual}")


def solve(n, folder, bad_runs):
    tell(n)
    return Unconverged(n, 0.1) if n == 2 and attempt(folder / "runs") <= bad_runs else [n]


@scenario
async def test_a_result_that_cannot_be_unpickled_is_a_failure_like_any(boss, tmp_path):
    told = []
    boss.on(Note)(lambda note: told.append(note.value))
    for failures in (1, 0):
        jobs = [Job(solve, n, tmp_path, 3).options(retries=1) for n in range(4)]
        told.clear()
        async with boss.queue(jobs, "collect", journal=tmp_path / "j", rerun_failed=True) as queue:
            assert len(await collect(queue)) == 4 - failures
        assert len(queue.failures) == read_counts(tmp_path / "j").failed == failures
        assert sorted(told) == [0, 1, 2, 3]
    assert len((tmp_path / "runs").read_text()) == 4


class Old:
    pass


def make(n):
    return globals().get("Old", int)() if n == 1 else n


async def test_a_stored_result_whose_class_is_gone_runs_again(tmp_path, monkeypatch, caplog):
    async with aiompq.open_boss() as boss:
        await boss.map(make, range(3), journal=tmp_path / "j")
        monkeypatch.delitem(globals(), "Old")
        jobs = [Job(make, n) for n in range(3)]
        async with boss.queue(jobs, "collect", journal=tmp_path / "j") as queue:
            assert await collect(queue) == [0, 2]
        assert [failure.job for failure in queue.failures] == [jobs[1]]
        for runs in (1, 0):
            work = boss.map(make, range(3), journal=tmp_path / "j")
            assert await started_by(boss, work) == ([0, 0, 2], runs)
    assert caplog.text.count("run again") == 1


def tell_and_go_on():
    tell("early")
    time.sleep(0.05)
    return os.urandom(8)


async def test_a_call_whose_tell_has_an_async_handler_is_kept(tmp_path):
    async def run():
        async with aiompq.open_boss() as boss:
            boss.on(Note)(lambda note: anyio.sleep(0))
            return await boss.call(Job(tell_and_go_on), journal=tmp_path / "j")

    assert await run() == await run()


async def test_calls_and_queues_refuse_each_others_journals(tmp_path):
    async with aiompq.open_boss() as boss:
        await boss.call(Job(abs, 1), journal=tmp_path / "calls")
        await boss.map(abs, [1], journal=tmp_path / "map")
    async with aiompq.open_boss() as boss:
        with pytest.raises(aiompq.JournalError, match="written for calls"):
            await boss.map(abs, [1], journal=tmp_path / "calls")
        with pytest.raises(aiompq.JournalError, match="written for a queue or a map"):
            await boss.call(Job(abs, 1), journal=tmp_path / "map")


def pin_to_the_last_worker(folder):
    worker = aiompq.current_worker()
    worker.submit(Job(fail_unless_mended, folder).options(worker=worker.info().workers))


def fail_unless_mended(folder):
    return (folder / "mended").read_text()


async def test_a_stored_pin_to_a_rank_that_is_not_there_is_refused_and_kept(tmp_path):
    async def run(workers, errors):
        jobs = [Job(pin_to_the_last_worker, tmp_path)]
        async with (
            aiompq.open_boss(local_workers=workers) as boss,
            boss.queue(jobs, errors, journal=tmp_path / "j") as queue,
        ):
            return await collect(queue)

    with pytest.raises(FileNotFoundError):
        await run(3, "raise")
    (tmp_path / "mended").write_text("done")
    with pytest.raises(aiompq.JournalError, match="a pin to rank 3, while the number of workers"):
        await run(2, "collect")
    assert await run(3, "collect") == ["done"]


@pytest.fixture
def endless_patience(monkeypatch):
    """A wait that ought to be short would now never end."""
    monkeypatch.setattr(replay, "_SECONDS_FOR_A_GIFT", 1e6)


async def call_in_turn(path, sizes):
    async with aiompq.open_boss() as boss:
        return [await boss.call(Job(os.urandom, size), journal=path) for size in sizes]


async def test_a_call_that_is_left_out_holds_up_no_other(tmp_path, endless_patience):
    first = await call_in_turn(tmp_path / "j", [5, 6, 7, 8])
    assert await call_in_turn(tmp_path / "j", [6, 8]) == first[1::2]


async def test_a_new_path_is_retraced_with_no_wait_for_the_old_one(tmp_path, monkeypatch):
    await call_in_turn(tmp_path / "j", [5, 6])
    second = await call_in_turn(tmp_path / "j", [7, 8])
    monkeypatch.setattr(replay, "_SECONDS_FOR_A_GIFT", 1e6)
    monkeypatch.setattr(replay, "_SECONDS_AGAINST_THE_SIGNS", 1e6)
    assert await call_in_turn(tmp_path / "j", [7, 8]) == second


async def test_a_call_that_ran_past_a_deadline_holds_up_no_other(tmp_path, endless_patience):
    for deadline in (0.05, 1e6):
        async with aiompq.open_boss(local_workers=2) as boss:
            Gates(boss)
            slow = boss.call(Job(wait_at), journal=tmp_path / "j")
            late = asyncio.create_task(asyncio.wait_for(slow, deadline))
            quick = boss.call(Job(block_until, tmp_path / "go"), journal=tmp_path / "j")
            late.add_done_callback(lambda task: (tmp_path / "go").touch())
            await quick
            late.cancel()
            await asyncio.gather(late, return_exceptions=True)


def fail_and_then_take_long(folder):
    return boom() if attempt(folder / "runs") == 1 else block_until(folder / "go")


async def test_once_a_deadline_has_passed_the_other_values_come_at_once(tmp_path, caplog):
    path = tmp_path / "j"
    async with aiompq.open_boss() as boss:
        jobs = [Job(fail_and_then_take_long, tmp_path), Job(abs, -1), Job(abs, -2)]
        await asyncio.gather(*(boss.call(j, journal=path) for j in jobs), return_exceptions=True)
    async with aiompq.open_boss() as boss:
        failed, first, second = (asyncio.create_task(boss.call(j, journal=path)) for j in jobs)
        await until(lambda: boss.info().busy)
        first.cancel()
        assert await second == 2
        (tmp_path / "go").touch()
        assert await failed is None
    assert "has given up a call" in caplog.text


def tell_after(path):
    block_until(path)
    tell("new")


@scenario
async def test_nothing_new_is_shown_before_the_last_old_thing_has_been_seen(boss, tmp_path):
    jobs = [Job(abs, -1), Job(tell_after, tmp_path / "gate")]
    async with boss.queue(jobs, journal=tmp_path / "j") as queue:
        seen = [await anext(queue)]
    (tmp_path / "gate").touch()
    seen.clear()
    async with boss.queue(jobs, journal=tmp_path / "j") as queue:
        queue.on(Note)(lambda note: seen.append(note.value))
        await anyio.sleep(0.2)
        async for result in queue:
            seen.append(result)
    assert seen == [1, "new"]


def fail_slowly():
    time.sleep(0.2)
    boom()


async def test_a_new_tell_waits_for_the_old_values_behind_a_failed_call(tmp_path):
    async def fail_and_go_on(boss, seen):
        with pytest.raises(ValueError):
            await boss.call(Job(fail_slowly), journal=tmp_path / "j")
        seen.append(await boss.call(Job(abs, -1), journal=tmp_path / "j"))

    async with aiompq.open_boss() as boss:
        await fail_and_go_on(boss, [])
    seen = []
    async with aiompq.open_boss(local_workers=2) as boss:
        boss.on(Note)(lambda note: seen.append(note.value))
        new_call = boss.call(Job(tell, "new"), journal=tmp_path / "j")
        await asyncio.gather(fail_and_go_on(boss, seen), new_call)
    assert seen == [1, "new"]
