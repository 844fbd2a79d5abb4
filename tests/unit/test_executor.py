import asyncio
import itertools
import sys
import threading
import time
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, as_completed, wait
from contextlib import suppress

import pytest

import aiompq
from aiompq import Executor, Job, SerializationError
from tests.boss.test_errors import mine_if, outer
from tests.boss.test_running import touch_later
from tests.scenarios import Pass, block_until, boom, echo


@pytest.fixture
def executor(tmp_path):
    with Executor(local_workers=2) as executor:
        yield executor
        (tmp_path / "go").touch()  # or a failed test would wait for its blocked jobs


def test_submit(executor, tmp_path):
    futures = [executor.submit(pow, n, exp=2) for n in range(3000)]
    assert sorted(future.result() for future in as_completed(futures)) == [
        n * n for n in range(3000)
    ]
    assert isinstance(executor.submit(boom).exception(), ValueError)
    assert isinstance(executor.submit(echo, threading.Lock()).exception(), SerializationError)
    assert executor.submit(touch_later, tmp_path / "done", 3).result() == 3
    assert (tmp_path / "done").exists()


def varied(n):
    worker = aiompq.current_worker()
    match n % 100:
        case 1:
            boom(f"job {n}")
        case 2 | 3:
            worker.submit(Job(boom, f"child of {n}"))
        case 4 | 5:
            worker.submit(Job(varied, 0))
        case 6:
            worker.tell(Pass(n))
        case 7:
            return mine_if(True)
    return n


def test_futures_that_travel_together_keep_their_own_fates(executor):
    assert list(executor.map(varied, [0] * 100)) == [0] * 100  # it is now known to be tiny
    futures = [executor.submit(varied, threading.Lock() if n == 8 else n) for n in range(1000)]
    for n, future in enumerate(futures):
        if n % 100 in (1, 2, 3):
            assert str(future.exception()) == (f"job {n}" if n % 100 == 1 else f"child of {n}")
        elif n % 100 == 6:
            assert "no handler" in str(future.exception())
        elif n % 100 == 7 or n == 8:
            assert isinstance(future.exception(), SerializationError)
        else:
            assert future.result() == n
    assert isinstance(executor.submit(threading.Lock().acquire).exception(), SerializationError)


def test_map(executor, tmp_path):
    assert list(executor.map(pow, range(9000), [1] * 9001, chunksize=7)) == list(range(9000))
    assert list(executor.map(echo, [])) == []
    assert list(executor.map(touch_later, [tmp_path / "done"], [2])) == [2]
    assert (tmp_path / "done").exists()
    results = executor.map(outer, range(20))
    assert [next(results) for _ in range(7)] == list(range(7))
    with pytest.raises(ValueError, match="seven"):
        next(results)
    for fn, last in ((mine_if, True), (echo, threading.Lock())):
        with pytest.raises(SerializationError):
            list(executor.map(fn, [False, last]))
    with pytest.raises(SerializationError):
        list(executor.map(threading.Lock().acquire, [1]))
    with pytest.raises(TypeError):
        executor.map(1, [])
    with pytest.raises(TimeoutError):
        list(executor.map(block_until, [tmp_path / "go"], timeout=0.01))
    (tmp_path / "go").touch()


def test_a_cancelled_future_never_runs(executor, tmp_path):
    blockers = [executor.submit(block_until, tmp_path / "go") for _ in range(3)]
    late = executor.submit((tmp_path / "ran").touch)
    while not blockers[0].running():
        time.sleep(0.001)
    assert (blockers[0].cancel(), late.cancel()) == (False, True)
    (tmp_path / "go").touch()
    assert wait(blockers, return_when=FIRST_COMPLETED).done
    assert not wait([*blockers, late]).not_done
    executor.shutdown()
    assert not (tmp_path / "ran").exists()
    with pytest.raises(RuntimeError, match="after shutdown"):
        executor.submit(echo, 1)


def arrive_and_block(folder, n):
    (folder / f"arrived {n}").touch()
    block_until(folder / "go")


def test_shutdown_may_cancel_what_has_not_started(executor, tmp_path):
    futures = [executor.submit(arrive_and_block, tmp_path, n) for n in range(9)]
    while not (futures[2].running() and len(list(tmp_path.iterdir())) == 2):
        time.sleep(0.001)
    results = executor.map(echo, range(9))
    executor.shutdown(wait=False, cancel_futures=True)
    with pytest.raises(CancelledError):
        next(results)
    (tmp_path / "go").touch()
    assert not wait(futures).not_done
    assert [future.cancelled() for future in futures] == [False] * 3 + [True] * 6


def nap(seconds, began=None):
    if began is not None:
        began.touch()
    if seconds:
        time.sleep(seconds)


def test_shutdown_cancels_long_jobs_that_were_taken_for_tiny_ones(executor, tmp_path):
    list(executor.map(nap, [0] * 20_000))
    futures = [executor.submit(nap, 1, tmp_path / "began") for _ in range(600)]
    block_until(tmp_path / "began")  # A future counts as running before any worker has its job.
    executor.shutdown(cancel_futures=True)
    assert not wait(futures).not_done
    assert 0 < sum(not future.cancelled() for future in futures) < 30


def test_a_callback_that_exits_harms_no_other_future(executor, tmp_path, caplog):
    futures = [executor.submit(block_until, tmp_path / "go") for _ in range(20)]
    for future in futures:
        future.add_done_callback(sys.exit)
    (tmp_path / "go").touch()
    assert [future.result() for future in futures] == [None] * 20
    assert "SystemExit" in caplog.text


def swallow_interrupts(path):
    while not path.exists():
        with suppress(aiompq.JobCancelled):
            block_until(path)


def strand_children(path):
    worker = aiompq.current_worker()
    worker.submit(Job(swallow_interrupts, path).options(worker=1, timeout=0.05))
    worker.submit(Job(echo, 1).options(worker=1))


def test_a_future_may_lose_several_children_with_one_worker(tmp_path):
    with Executor(local_workers=2, grace=0.3) as executor:
        error = executor.submit(strand_children, tmp_path / "go").exception()
        (tmp_path / "go").touch()
        assert isinstance(error, aiompq.WorkerLostError | aiompq.JobTimeout)
        assert executor.submit(echo, 2).result() == 2


def test_an_exception_does_not_wait_for_the_jobs(tmp_path):
    with pytest.raises(ValueError, match="boom"), Executor() as executor:
        futures = [executor.submit(block_until, tmp_path / "never") for _ in range(9)]
        boom()
    assert all(future.done() for future in futures)


def test_start_waits_for_an_executor_that_was_left_open():
    with aiompq.start():
        future = Executor().submit(time.sleep, 0.05)
    assert future.result(timeout=0) is None


def test_a_misspelt_option():
    with pytest.raises(TypeError, match=r"proceses.*Did you mean 'processes'"):
        Executor(proceses=True)
    with pytest.raises(ValueError, match="greater than 0"):
        Executor(0)


def test_lazy_unordered_and_starred_maps(executor):
    read = itertools.count()
    results = executor.map(echo, read, buffersize=5)
    assert ([next(results) for _ in range(3)], next(read)) == ([0, 1, 2], 8)
    results.close()
    for size in (None, 3):
        results = executor.map(nap_and_return, [0.5, 0, 0], unordered=True, buffersize=size)
        assert list(results) == [0, 0, 0.5]
        assert list(executor.starmap(max, [(1, 2), [5, 3, 4]], buffersize=size)) == [2, 5]
        with pytest.raises(ValueError, match="seven"):
            list(executor.map(outer, range(20), unordered=True, buffersize=size))
        with pytest.raises(TimeoutError):
            list(executor.map(nap, [0.3], timeout=0.01, unordered=True, buffersize=size))


def nap_and_return(seconds):
    return nap(seconds) or seconds


def test_jobs_with_options_and_shared_values(executor):
    shared = executor.share(list(range(50_000)))
    job = Job(lambda: (aiompq.current_worker().rank, shared.value[-1]))
    assert executor.submit(job.options(worker=2)).result() == (2, 49_999)
    assert isinstance(executor.submit(job.options(worker=9)).exception(), ValueError)
    assert executor.num_workers == executor.size == executor._max_workers == 2


def test_an_initializer_that_raises_breaks_the_executor():
    with Executor(initializer=boom, initargs=["no licence"]) as executor:
        with pytest.raises(BrokenExecutor, match="no licence"):
            executor.submit(echo, 1).result()
        with pytest.raises(BrokenExecutor):
            executor.submit(echo, 1)


async def test_run_in_executor(executor):
    assert await asyncio.get_running_loop().run_in_executor(executor, abs, -4) == 4
