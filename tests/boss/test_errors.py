import asyncio
import functools
import socket
import sys
import threading
import traceback
from dataclasses import dataclass

import anyio
import numpy as np
import pytest

import aiompq
from aiompq import Job, RemoteError, SerializationError, current_worker
from tests.boss.test_tasks import Note, ask, tell
from tests.scenarios import boom, collect, echo, scenario


def outer(n):
    return middle(n)


def middle(n):
    return boom("seven") if n == 7 else n


@scenario
async def test_an_exception_keeps_its_type_frames_rank_and_host(boss):
    with pytest.raises(ValueError, match=r"^seven$") as caught:
        await boss.map(outer, range(20))
    text = "".join(traceback.format_exception(caught.value))
    for expected in ("in outer", "in middle", "in boom", "on rank ", socket.gethostname()):
        assert expected in text
    assert text.count("ValueError: seven") == 1

    async with boss.queue((Job(outer, n) for n in range(20)), errors="collect") as queue:
        assert len(await collect(queue)) == 19
    (failure,) = queue.failures
    assert (failure.job, type(failure.error)) == (Job(outer, 7), ValueError)
    assert failure.rank in (1, 2, 3)


class TwoArguments(Exception):
    def __init__(self, left, right):
        super().__init__(f"{left} and {right}")
        self.right = right


class Formats(Exception):
    def __init__(self, value):
        super().__init__(f"bad value {value}")


class HoldsLock(Exception):
    def __init__(self):
        super().__init__("locked")
        self.lock = threading.Lock()


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


@dataclass(frozen=True)
class Frozen(Exception):
    pass


def throw(cls, *args):
    raise cls(*args)


@scenario
async def test_awkward_exceptions_arrive_whole(boss):
    with pytest.raises(TwoArguments, match=r"^1 and 2$") as caught:
        await boss.call(Job(throw, TwoArguments, 1, 2))
    assert caught.value.right == 2
    with pytest.raises(Formats, match=r"^bad value 1$"):
        await boss.call(Job(throw, Formats, 1))
    with pytest.raises(Unprintable):
        await boss.call(Job(throw, Unprintable))
    with pytest.raises(KeyError) as caught:
        await boss.call(Job(throw, KeyError, np.ones(99_999)))
    assert caught.value.args[0].sum() == 99_999
    with pytest.raises(FileNotFoundError, match="no-such-file"):
        await boss.call(Job(open, "no-such-file"))


@scenario
async def test_what_cannot_be_raised_on_the_boss_becomes_a_remote_error(boss):
    kinds = HoldsLock, Frozen, StopIteration, StopAsyncIteration, KeyboardInterrupt
    for cls in (*kinds, GeneratorExit, asyncio.CancelledError):
        with pytest.raises(RemoteError, match=cls.__name__) as caught:
            await boss.call(Job(throw, cls))
        assert "in throw" in caught.value.traceback
    with pytest.raises(RemoteError, match="SystemExit: 0"):
        await boss.broadcast(Job(sys.exit, 0))
    assert await boss.broadcast(Job(echo, 1)) == [1, 1, 1]


def deep():
    return functools.reduce(lambda inner, _: [inner], range(100_000), [])


def submit_result_of(make):
    current_worker().submit(Job(echo, make()))


def tell_result_of(make):
    tell(make())


@scenario
async def test_an_unpicklable_value_fails_that_call_alone(boss):
    def lock():
        return threading.Lock()

    for make, culprit in ((lock, "_thread.lock"), (deep, "RecursionError")):
        boss.on(Note)(lambda note, make=make: make())
        bad = {
            "echo": Job(echo, make()),
            make.__name__: Job(make),
            "arguments of tests.scenarios.echo": Job(submit_result_of, make),
            "Footnote": Job(tell_result_of, make),
            "reply to Note": Job(ask, 0),
        }
        for name, job in bad.items():
            with pytest.raises(SerializationError, match=f"{name}.*{culprit}"):
                await boss.call(job)
        with pytest.raises(SerializationError, match=culprit):
            await boss.share(make())
        good = [Job(echo, 1)] * 500
        async with boss.queue([*good, *bad.values(), *good], errors="collect") as queue:
            assert await collect(queue) == [1] * 1000
        assert [type(failure.error) for failure in queue.failures] == [SerializationError] * 5


class Mine:
    def __reduce__(self):
        return boom, ("will not load",)

    def __call__(self):
        pass


def mine_if(condition):
    return Mine() if condition else 1


@scenario
async def test_a_value_that_does_not_unpickle_fails_its_job_alone(boss):
    for job in (Job(echo, Mine()), Job(Mine), Job(Mine()), Job(tell_result_of, Mine)):
        with pytest.raises(SerializationError, match=r"cannot unpickle.*will not load"):
            await boss.call(job)
    jobs = [Job(mine_if, n == 900) for n in range(999)] + [Job(mine_if, Mine())]
    async with boss.queue(jobs, errors="collect") as queue:
        assert await collect(queue) == [1] * 998
    assert len(queue.failures) == 2
    assert all("mine_if" in repr(failure.job) for failure in queue.failures)


@scenario
async def test_lambdas_closures_partials_and_local_classes(boss):
    offset = 3

    class Local:
        def double(self, x):
            return 2 * x

    assert await boss.map(lambda x: x + offset, [1, 2]) == [4, 5]
    assert await boss.call(Job(functools.partial(pow, 2), 5)) == 32
    assert await boss.call(Job(Local().double, 4)) == 8
    assert isinstance(await boss.call(Job(Local)), Local)


async def coroutine():
    pass


def call_from_another_thread():
    worker, errors = current_worker(), []

    def attempt():
        try:
            worker.submit(Job(echo, 1))
        except RuntimeError as error:
            errors.append(str(error))

    thread = threading.Thread(target=attempt)
    thread.start()
    thread.join()
    return errors


def open_a_boss():
    async def attempt():
        async with aiompq.open_boss():
            pass

    anyio.run(attempt)


def failing_input():
    yield Job(echo, 1)
    raise OSError("no more")


@scenario
async def test_slips_show_their_fix(boss):
    slips = [
        (r"Write Job\(tests.scenarios.echo, \*args\)", lambda: boss.call(echo)),
        (r"Write Job\(", lambda: boss.run_jobs([echo])),
        (r"Write Job\(", lambda: boss.broadcast(echo)),
        (r"Write Job\(", lambda: boss.call(Job(lambda: current_worker().submit(echo)))),
        (r"Write \[Job", lambda: boss.run_jobs(Job(echo, 1))),
        (r"Write Job\(fn, x\)", lambda: Job(echo(1))),
        ("plain def", lambda: Job(coroutine)),
        ("plain def", lambda: boss.map(functools.partial(coroutine), [1])),
        (r"boss.map\(fn, inputs\)", lambda: boss.map(echo)),
        ("only inside a job", current_worker),
        ("another thread", lambda: anyio.to_thread.run_sync(boss.info)),
        (r"@boss.on\(MyTask\)", lambda: boss.on(echo)),
        ("instance of a Task", lambda: boss.call(Job(lambda: current_worker().tell(1)))),
        ("async with boss.queue", lambda: boss.queue().submit(Job(echo, 1))),
        ("'raise' or 'collect'", lambda: boss.queue(errors="ignore")),
        ("workers are 1 to 3", lambda: boss.call(Job(echo, 1).options(worker=4))),
        ("0 or more", lambda: boss.call(Job(lambda: current_worker().local_queue([], echo, -1)))),
        ("worker.submit", lambda: boss.call(Job(aiompq.run, coroutine))),
        ("worker.submit", lambda: boss.call(Job(open_a_boss))),
        ("no more", lambda: boss.run_jobs(failing_input())),
    ]
    for fix, slip in slips:
        with pytest.raises((TypeError, ValueError, RuntimeError, OSError), match=fix):
            await slip()
    assert "thread that runs its job" in (await boss.call(Job(call_from_another_thread)))[0]


async def test_a_closed_boss_and_a_running_loop():
    async with aiompq.open_boss() as boss:
        pass
    with pytest.raises(RuntimeError, match="closed"):
        await boss.call(Job(echo, 1))
    with pytest.raises(RuntimeError, match="open_boss"):
        aiompq.run(coroutine)


def test_slips_in_run():
    with pytest.raises(TypeError, match="Did you mean 'local_workers'"):
        aiompq.run(coroutine, local_worker=2)
    with pytest.raises(TypeError, match="async def main"):
        aiompq.run(echo)
    with pytest.raises(TypeError, match=r"aiompq.run\(main\)"):
        aiompq.run(None)
    with pytest.raises(ValueError, match="backend"):
        aiompq.run(coroutine, backend="curio")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_the_exception_of_main_is_not_wrapped(backend):
    with pytest.raises(ValueError, match="boom"):
        aiompq.run(lambda boss: boss.call(Job(boom)), backend=backend)


def count_up():
    yield 1


@scenario
async def test_a_job_that_yields_or_awaits_is_told_what_to_use(boss):
    with pytest.raises(SerializationError, match=r"result of .*count_up.*worker\.tell"):
        await boss.call(Job(count_up))
    with pytest.raises(TypeError, match=r"is an async function.*boss\.call"):
        Job(anyio.sleep, 1)
