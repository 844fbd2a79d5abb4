"""`imap`, async inputs, a `Job` as the function, and `buffersize`."""

import asyncio
import gc
import os
import random
import time
import weakref
from itertools import count, product

import anyio
import pytest

import aiompq
from aiompq import Job
from aiompq._boss.journal import replay
from tests.boss.test_resuming import started_by
from tests.boss.test_retries import attempt
from tests.boss.test_tasks import Note, tell
from tests.scenarios import Gates, block_until, boom, collect, echo, rank, scenario, until, wait_at


class Source:
    """It counts what has been read, and knows whether it has been closed."""

    def __init__(self, items):
        self._items = items
        self.read = 0
        self.is_closed = False

    def plain(self):
        for item in self._items:
            self.read += 1
            yield item

    async def slowly(self):
        try:
            for item in self.plain():
                yield item
                await anyio.sleep(0)
        finally:
            self.is_closed = True


def jitter(value):
    time.sleep(random.random() / 500)
    return value


async def at_rest(boss):
    for _ in range(3):
        await until(lambda: boss.info().queued + boss.info().busy == 0)
        await anyio.sleep(0.01)


@scenario
async def test_one_value_for_each_input_in_order(boss):
    inputs = [None, 1, "two", None, *range(50)]
    for iterable in (inputs, iter(inputs), Source(inputs).slowly()):
        async with boss.imap(jitter, iterable) as values:
            assert await collect(values) == inputs
            assert await collect(values) == []
    async with boss.imap(abs, range(30_000)) as values:
        assert await collect(values) == list(range(30_000))
    async with boss.imap(abs, []) as values:
        assert await collect(values) == []
    assert await boss.map(pow, Source([2, 3, 4]).slowly(), count(2)) == [4, 27, 256]


@scenario
async def test_each_value_comes_as_soon_as_it_is_due(boss):
    gates = Gates(boss)
    gates.open("b")
    async with boss.imap(wait_at, "ab", "AB", unordered=True) as values:
        assert await anext(values) == "B"
        gates.open("a")
        assert await collect(values) == ["A"]

    async def stalling():
        yield -1
        await anyio.sleep_forever()

    async with boss.imap(abs, stalling()) as first, boss.imap(str, first) as second:
        assert await anext(second) == "1"


def describe(*args, **kwargs):
    return args, kwargs, rank()


def fail_once(folder, n):
    return boom() if attempt(folder / str(n)) == 1 else n


@scenario
async def test_a_job_as_the_function(boss, tmp_path):
    job = Job(describe, "model", scale=2).options(worker=2)
    assert await boss.map(job, [1], "a") == [(("model", 1, "a"), {"scale": 2}, 2)]
    async with boss.imap(Job(fail_once, tmp_path).options(retries=1), range(9)) as values:
        assert await collect(values) == list(range(9))
    with pytest.raises(aiompq.JobTimeout):
        await boss.map(Job(wait_at).options(timeout=0.05), [Gates(boss) and "never"])
    with pytest.raises(ValueError, match="pinned to rank 99"):
        await boss.map(Job(abs).options(worker=99), [1])
    keyed = Job(pow, 2).options(key="two")
    assert await boss.map(keyed, [1, 2], journal=tmp_path / "j") == [2, 4]
    assert await started_by(boss, boss.map(keyed, [3, 2, 1], journal=tmp_path / "j")) == (
        [8, 4, 2],
        1,
    )


def test_a_job_as_the_function_of_an_executors_map(tmp_path):
    with aiompq.Executor(local_workers=2) as pool:
        for buffersize in (None, 2):
            (folder := tmp_path / str(buffersize)).mkdir()
            job = Job(fail_once, folder).options(retries=1)
            assert list(pool.map(job, range(5), buffersize=buffersize)) == list(range(5))


@scenario
async def test_a_slow_consumer_holds_back_every_stage(boss):
    for form in (Source.plain, Source.slowly):
        source = Source(count())
        async with (
            boss.imap(echo, form(source), buffersize=3) as first,
            boss.imap(echo, first, buffersize=2) as second,
        ):
            for taken in range(4):
                await until(lambda taken=taken, source=source: source.read >= taken + 5)
                await at_rest(boss)
                assert source.read == taken + 5
                assert await anext(second) == taken


@scenario
async def test_large_values_are_bounded_by_default_even_behind_a_slow_one(boss):
    gates = Gates(boss)
    source = Source(count())
    async with boss.imap(large_after_a_gate, source.plain()) as values:
        await gates.arrived(1)
        await until(lambda: source.read > 16 and boss.info().busy == 1 and not boss.info().queued)
        await anyio.sleep(0.05)
        assert source.read <= 17 + 4 * boss.info().workers
        gates.open()
        assert len(await anext(values)) == 4 << 20


def large_after_a_gate(n):
    if n == 0:
        wait_at()
    return bytes(4 << 20)


def submit_a_child(n):
    aiompq.current_worker().submit(Job(jitter, n))


@scenario
async def test_a_queue_counts_children_and_unread_results(boss):
    source = Source(Job(submit_a_child, n) for n in range(40))
    async with boss.queue(source.plain(), buffersize=4) as queue:
        results = []
        async for result in queue:
            results.append(result)
            assert source.read <= len(results) + 4
            if len(results) == 5:
                await at_rest(boss)
                assert source.read == 9
    assert sorted(results) == list(range(40))
    jobs = [Job(boom), Job(echo, None), Job(echo, lambda: (yield)), Job(echo, 1)] * 3
    async with boss.queue(jobs, "collect", buffersize=1) as queue:
        assert len(await collect(queue)) + len(queue.failures) == 9


def invert(n):
    return jitter(12 // (n - 7))


def broken(last):
    yield from range(last)
    raise OSError("the camera is gone")


@scenario
async def test_an_error_is_raised_at_its_place_in_the_whole_chain(boss):
    cases = [(invert, count(), ZeroDivisionError), (jitter, broken(7), OSError)]
    cases.append((echo, [*range(7), (n for n in "unpicklable"), 8], aiompq.SerializationError))
    cases.append((jitter, Source(broken(7)).slowly(), OSError))
    for fn, inputs, error in cases:
        seen = []
        async with boss.imap(fn, inputs) as first, boss.imap(jitter, first) as second:
            for _ in range(2):
                with pytest.raises(error):
                    async for value in second:
                        seen.append(value)
        assert len(seen) == 7
    assert await boss.call(Job(abs, -1)) == 1


@scenario
async def test_an_error_stops_the_stages_before_it_at_once(boss):
    source = Source(count())
    async with boss.imap(jitter, source.slowly()) as first, boss.imap(invert, first) as second:
        await until(lambda: source.is_closed)
        await at_rest(boss)
        with pytest.raises(ZeroDivisionError):
            await collect(second)
        with pytest.raises(RuntimeError, match="before a later stage"):
            await anext(first)


@scenario
async def test_a_cancelled_chain_leaves_the_boss_usable(boss):
    source = Source(count())
    with anyio.CancelScope() as scope:
        async with boss.imap(jitter, source.slowly()) as first, boss.imap(jitter, first) as second:
            async for value in second:
                if value == 20:
                    scope.cancel()
    await until(lambda: source.is_closed)
    await at_rest(boss)
    assert await boss.map(abs, [-1]) == [1]


def submit_a_failure(n):
    aiompq.current_worker().submit(Job(boom))


@scenario
async def test_mistakes_are_named(boss):
    with pytest.raises(RuntimeError, match="inside `async with"):
        await collect(boss.imap(abs, [1]))
    with pytest.warns(RuntimeWarning, match="without being read"):
        async with boss.imap(abs, [1]):
            pass
    with pytest.raises(ValueError, match="buffersize"):
        boss.imap(abs, [1], buffersize=0)
    with pytest.raises(TypeError, match="at least one iterable"):
        boss.imap(abs)
    with pytest.raises(ValueError, match="boom"):
        async with boss.imap(submit_a_failure, [1]) as values:
            await collect(values)


def stamp(value):
    return jitter((value, os.urandom(4)))


async def run_a_chain(boss, sizes, length, folder, stop_after=None):
    async def stage(number, inputs):
        if number == len(sizes):
            return (
                [await anext(inputs) for _ in range(stop_after)]
                if stop_after
                else await collect(inputs)
            )
        journal = folder / str(number)
        async with boss.imap(stamp, inputs, buffersize=sizes[number], journal=journal) as values:
            return await stage(number + 1, values)

    return await stage(0, Source(range(length)).slowly())


@scenario
async def test_chains_of_any_sizes_end_and_resume_on_one_worker(boss, tmp_path):
    for other in range(2, boss.info().workers + 1):
        boss.retire(other)
    for number, sizes in enumerate([(1, 1, 1), (1, None), (None, 1), (5, 2, 9)]):
        (folder := tmp_path / str(number)).mkdir()
        first = await run_a_chain(boss, sizes, 30, folder, stop_after=12)
        second = await run_a_chain(boss, sizes[::-1], 30, folder)
        assert (len(second), second[:12]) == (30, first)
        assert await started_by(boss, run_a_chain(boss, sizes, 30, folder)) == (second, 0)


async def test_a_stage_resumes_although_the_one_before_has_lost_values(tmp_path):
    async with aiompq.open_boss() as boss:
        first = await run_a_chain(boss, (4, 4), 6, tmp_path)
        (tmp_path / "0").unlink()
        second = await run_a_chain(boss, (4, 4), 6, tmp_path)
        assert len(second) == len({*first, *second}) - 6 == 6
        assert await started_by(boss, run_a_chain(boss, (4, 4), 6, tmp_path)) == (second, 0)


@pytest.mark.parametrize("is_waiting", [False, True])
@pytest.mark.parametrize("form", ["imap", "map", "queue"])
async def test_a_source_has_cleaned_up_when_its_stage_is_left(form, is_waiting, caplog):
    done = []

    async def source(wrap):
        try:
            yield wrap(7)
            while True:
                await anyio.sleep(60 * is_waiting)
                yield wrap(8)
        finally:
            await anyio.sleep(0.01)
            done.append("cleaned up")
            raise OSError("cannot flush")

    async with aiompq.open_boss() as boss:
        with pytest.raises(ZeroDivisionError):
            if form == "map":
                await boss.map(invert, source(int))
            elif form == "imap":
                async with boss.imap(invert, source(int), buffersize=2) as values:
                    await collect(values)
            else:
                async with boss.queue(source(lambda n: Job(invert, n)), buffersize=2) as queue:
                    await collect(queue)
        assert done == ["cleaned up"]
        assert "cannot flush" in caplog.text
        assert await boss.call(Job(abs, -1)) == 1


def finish_out_of_order(folder, n):
    """Nothing finishes until more inputs have been read than one worker would be allowed."""
    block_until(folder / "read")
    if n < 2:
        block_until(folder / "taken")
    return n


async def read_unordered(path, workers, buffersize=None):
    async def source():
        for n in range(40):
            if n == 11:
                (path.parent / "read").touch()
            yield n

    async with aiompq.open_boss(local_workers=workers) as boss:
        how = {"unordered": True, "buffersize": buffersize, "journal": path}
        async with boss.imap(Job(finish_out_of_order, path.parent), source(), **how) as values:
            some = [await anext(values) for _ in range(10)]
            (path.parent / "taken").touch()
            return some + await collect(values)


@pytest.mark.parametrize("buffersize", [None, 12])
async def test_unordered_values_keep_their_order_on_fewer_workers(buffersize, tmp_path, caplog):
    first = await read_unordered(tmp_path / "j", 6, buffersize)
    assert sorted(first) == list(range(40))
    assert await read_unordered(tmp_path / "j", 1, buffersize) == first
    assert not caplog.records


async def test_a_buffer_too_small_for_the_old_order_is_named(tmp_path, caplog):
    first = await read_unordered(tmp_path / "j", 6)
    assert sorted(await read_unordered(tmp_path / "j", 6, buffersize=2)) == sorted(first)
    assert "not replayed in its old order" in caplog.text
    assert "buffersize" in caplog.text


def tell_and_return(n):
    time.sleep(random.random() / 200)
    tell(n)
    time.sleep(random.random() / 200)
    return n if n % 4 else None


@scenario
async def test_values_and_tells_come_again_in_their_old_order(boss, tmp_path):
    async def hear_slowly(note):
        seen.append(("told", note.value))
        await anyio.sleep(0.002)

    handlers = hear_slowly, lambda note: seen.append(("told", note.value))
    for number, (handler, unordered) in enumerate(product(handlers, (False, True))):
        boss.on(Note)(handler)
        how = {"unordered": unordered, "journal": tmp_path / str(number)}
        histories = []
        for _ in range(2):
            seen = []
            async with boss.imap(tell_and_return, Source(range(20)).slowly(), **how) as values:
                async for value in values:
                    seen.append(value)
            histories.append(seen)
        assert len(histories[0]) == 40
        assert histories[0] == histories[1]


async def test_old_values_behind_a_new_input_do_not_hold_up_the_replay(tmp_path, caplog):
    async with aiompq.open_boss() as boss:
        boss.on(Note)(lambda note: None)
        for inputs in ([1, 2, 3], [5, 3, 2, 1]):
            async with boss.imap(tell_and_return, inputs, journal=tmp_path / "j") as values:
                assert await collect(values) == inputs
    assert not caplog.records


@pytest.mark.parametrize("is_a_queue", [False, True])
async def test_a_journal_keeps_no_task_that_has_taken_a_value(is_a_queue, tmp_path):
    async with aiompq.open_boss(local_workers=1) as boss:
        if is_a_queue:
            stream = boss.queue([Job(echo, n) for n in range(3)], journal=tmp_path / "j")
        else:
            stream = boss.imap(echo, range(3), journal=tmp_path / "j")
        async with stream as values:
            task = asyncio.ensure_future(anext(values))
            assert await task == 0
            reference = weakref.ref(task)
            del task
            assert await collect(values) == [1, 2]
            await anyio.sleep(0)
            gc.collect()
            assert reference() is None


async def test_other_inputs_on_a_resume_are_bounded_too(tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "_SECONDS_FOR_A_GIFT", 1e6)
    async with aiompq.open_boss() as boss:
        for first in (0, 1, 100):
            source = Source(range(first, first + 10))
            how = {"buffersize": 4, "journal": tmp_path / "j"}
            async with boss.imap(echo, source.slowly(), **how) as values:
                assert await anext(values) == first
                assert source.read <= 5
                assert await collect(values) == list(range(first + 1, first + 10))


async def test_a_warning_counts_the_finished_inputs_that_others_have_replaced(tmp_path, caplog):
    async def warnings_for(*inputs):
        caplog.clear()
        source = Source(inputs).slowly()
        assert await boss.map(echo, source, journal=tmp_path / "j") == list(inputs)
        return [text for text in caplog.messages if "have not come again" in text]

    async with aiompq.open_boss() as boss:
        assert not await warnings_for(1, 2, 3, 4)
        assert not await warnings_for(1, 2, 3, 4, 5)
        assert not await warnings_for(1, 2, 3, 4)
        (warning,) = await warnings_for(1, 2, 6)
        assert "2 finished inputs" in warning
        assert not await warnings_for(1, 2, 6, 7)


async def test_an_input_that_is_made_from_the_values_retraces_its_steps(tmp_path, caplog):
    async def run(boss):
        history = []

        async def proposals():
            for number in range(12):
                await anyio.sleep(0.002)
                yield number, len(history)

        how = {"buffersize": 3, "unordered": True, "journal": tmp_path / "j"}
        async with boss.imap(jitter, proposals(), **how) as values:
            async for value in values:
                history.append(value)
        return history

    async with aiompq.open_boss() as boss:
        first = await run(boss)
        assert await started_by(boss, run(boss)) == (first, 0)
    assert not caplog.records


async def test_a_refusal_names_the_remedy_for_an_input_that_is_made_from_the_values(tmp_path):
    async def run(boss):
        history = []
        proposals = ((number, len(history)) for number in range(6))
        async with boss.imap(echo, proposals, buffersize=2, journal=tmp_path / "j") as values:
            async for value in values:
                history.append(value)

    async with aiompq.open_boss() as boss:
        await run(boss)
        with pytest.raises(aiompq.JournalError, match="made from the results so far"):
            await run(boss)
