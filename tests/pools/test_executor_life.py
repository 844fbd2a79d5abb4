"""An `Executor` lives and dies as a `ProcessPoolExecutor` does."""

import asyncio
import gc
import os
import pickle
import signal
import tempfile
import threading
import time
import weakref
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import numpy as np
import psutil
import pydantic
import pytest

import aiompq
from aiompq import Executor
from aiompq._boss.tenant import Tenant
from tests.scenarios import block_until


def test_a_dropped_executor_finishes_its_jobs_and_ends():
    pool = Executor(1)
    child = pool.submit(os.getpid).result()
    values = pool.map(abs, [-1, -2])
    del pool
    assert list(values) == [1, 2]
    while psutil.pid_exists(child) or "aiompq-boss" in str(threading.enumerate()):
        time.sleep(0.01)


def test_jobs_that_outlive_the_script_where_no_thread_can_start_then(run):
    source = """
        import threading, time

        def refuse(thread):
            raise RuntimeError("can't create new thread at interpreter shutdown")

        def announce(n):
            time.sleep(0.3)
            print("ran", n)

        pool = Executor(1, max_tasks_per_child=1)
        pool.submit(announce, 1)
        pool.submit(announce, 2)
        threading.Thread.start = refuse
    """
    outcome = run(source, quiet=False)
    assert outcome.out == "ran 1\n"
    assert "could not finish its jobs at the exit" in outcome.err


def has_its_folder(folder):
    return os.path.isdir(folder.name)


@pytest.mark.filterwarnings("ignore:Implicitly cleaning up")
def test_an_argument_lives_until_its_job_has_ended():
    with Executor(1) as pool:
        future = pool.submit(has_its_folder, tempfile.TemporaryDirectory())
        found = pool.map(has_its_folder, (tempfile.TemporaryDirectory() for _ in range(3)))
        assert [future.result(), *found] == [True] * 4


def add_in_place(totals, n):
    totals[0] += n
    return totals[0]


@pytest.mark.parametrize("kind", [list, np.array])
@pytest.mark.parametrize("processes", [False, True])
def test_each_job_has_its_own_copy_of_a_large_partial(kind, processes):
    fn = partial(add_in_place, kind([0] * 20_000))
    numbers = list(range(300))
    with Executor(1, processes=processes) as pool:
        assert list(pool.map(fn, numbers)) == numbers
        futures = [pool.submit(fn, n) for n in numbers]
        assert [future.result() for future in futures] == numbers


def test_a_map_in_chunks_does_not_copy_a_large_partial_for_each_job():
    with Executor(1) as pool:
        counts = pool.map(partial(add_in_place, np.zeros(20_000)), [1] * 3000, chunksize=100)
        assert max(counts) > 1


def test_an_initializer_that_dies_is_named():
    with Executor(1, initializer=os._exit, initargs=[3]) as pool:
        error = pool.submit(abs, 1).exception()
    assert isinstance(error, BrokenProcessPool) and "The initializer runs as a part" in str(error)


class Model:
    pass


def test_a_closed_executor_is_freed_inside_start():
    with aiompq.start():
        with Executor(initializer=id, initargs=[Model()]) as pool:
            pool.submit(abs, 1).result()
        references = [weakref.ref(pool), weakref.ref(pool._dispatcher)]
        del pool
        while any(reference() for reference in references):
            gc.collect()


def test_a_fork_can_end_and_cannot_use_its_parents_executor(run):
    source = """
        import multiprocessing, os, sys, time

        with Executor(1) as pool:
            future = pool.submit(time.sleep, 1)
            child = multiprocessing.get_context("fork").Process(target=print, args=["forked"])
            child.start()
            child.join()
            if not (pid := os.fork()):
                try:
                    pool.submit(abs, 1)
                except RuntimeError as error:
                    print("has forked" in str(error))
                sys.exit()
            print(child.exitcode, os.waitpid(pid, 0)[1], future.result())
    """
    assert run(source, options=["-u", "-Wignore"]) == "forked\nTrue\n0 0 None"


CTRL_C = """
    import os, signal, time

    signal.signal(signal.SIGINT, signal.default_int_handler)

    def press_ctrl_c():
        os.killpg(0, signal.SIGINT)
        time.sleep(300)
"""


def test_the_program_may_catch_ctrl_c_and_go_on(run):
    source = """
        with Executor(2) as pool:
            for job in (None, Job(press_ctrl_c).options(retries=2), None):
                try:
                    future = job and pool.submit(job)
                    time.sleep(300) if job else press_ctrl_c()
                except KeyboardInterrupt:
                    print(future and repr(future.exception()), *pool.map(abs, [-1, -2]))
                time.sleep(0.2)
    """
    assert run([CTRL_C, source]) == "None 1 2\nKeyboardInterrupt() 1 2\nNone 1 2"


def press_ctrl_c_below():
    aiompq.current_worker().submit(aiompq.Job(signal.raise_signal, signal.SIGINT))


def test_ctrl_c_in_a_job_that_a_maps_job_has_submitted():
    with Executor(1) as pool, pytest.raises(KeyboardInterrupt):
        list(pool.starmap(press_ctrl_c_below, [()]))


def test_an_uncaught_ctrl_c_does_not_wait_for_the_queued_jobs(run):
    source = """
        pool = Executor(1)
        futures = [pool.submit(press_ctrl_c), *(pool.submit(time.sleep, 300) for _ in range(5))]
        time.sleep(300)
    """
    assert run([CTRL_C, source], fails=True).err.count("Traceback") == 1


def test_ctrl_c_while_children_start_stops_a_boss_in_the_usual_way(run):
    source = """
        async def main(boss):
            os.killpg(0, signal.SIGINT)
            await boss.call(Job(time.sleep, 300))

        try:
            aiompq.run(main, processes=True, local_workers=2)
        except KeyboardInterrupt:
            print("stopped")
    """
    outcome = run([CTRL_C, source], quiet=False)
    assert (outcome.out, "Traceback" in outcome.err) == ("stopped\n", False)


def test_ctrl_c_while_an_executor_opens_leaves_no_boss_behind(run, tmp_path):
    source = f"""
        import threading

        class InterruptingPath:
            def __fspath__(self):
                if threading.current_thread() is not threading.main_thread() and not bosses:
                    bosses.append(threading.current_thread())
                    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                    interrupted.wait()
                return {str(tmp_path / "status")!r}

        bosses = []
        interrupted = threading.Event()
        try:
            Executor(1, status=InterruptingPath())
        except KeyboardInterrupt:
            interrupted.set()
            bosses[0].join()
            print("ended")
    """
    assert run([CTRL_C, source]) == "ended"


@pytest.mark.mpi
def test_a_failing_initializer_breaks_only_its_own_executor(run):
    source = """
        import logging
        from concurrent.futures import BrokenExecutor

        logging.disable()
        with aiompq.start() as is_boss:
            if is_boss:
                with Executor() as healthy, Executor(initializer=int, initargs="x") as broken:
                    print(isinstance(broken.submit(abs, 1).exception(), BrokenExecutor))
                    print(healthy.submit(abs, -1).result(), *healthy.map(abs, [-2]))
    """
    assert run(source, ranks=2) == "True\n1 2"


class Sample(pydantic.BaseModel):
    mass: int


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.mpi
def test_on_ranks_a_callback_may_wait_for_another_executor(run):
    source = """
        import time

        def refine(future):
            time.sleep(0.2)
            print(second.submit(pow, 2, future.result()).result())
            first.shutdown()

        with aiompq.start() as is_boss:
            if is_boss:
                with Executor() as second:
                    with Executor() as first:
                        first.submit(time.sleep, 0.3).add_done_callback(lambda future: 1 / 0)
                        first.submit(abs, -5).add_done_callback(refine)
                    print("closed")
    """
    outcome = run(source, ranks=2, quiet=False)
    assert outcome.out == "32\nclosed\n"
    assert outcome.err.count("ZeroDivisionError") == 1


def test_the_exceptions_are_those_that_users_of_a_pool_catch():
    with Executor(1) as pool:
        assert isinstance(pool.submit(os._exit, 1).exception(), BrokenProcessPool)
        assert isinstance(pool.submit(id, threading.Lock()).exception(), pickle.PicklingError)
        assert isinstance(pool.submit(Sample, mass="?").exception(), pydantic.ValidationError)
        error = pool.submit(interrupt).exception()
        assert isinstance(error, KeyboardInterrupt)
        assert isinstance(error, aiompq.RemoteError)


def arrive_and_block(n, folder):
    (folder / f"arrived {n}").touch()
    block_until(folder / "go")
    return n


def test_cancelling_lets_the_running_items_of_a_map_finish(tmp_path):
    with Executor(local_workers=1, batching=False) as pool:
        values = pool.map(arrive_and_block, range(50), [tmp_path] * 50)
        block_until(tmp_path / "arrived 0")
        pool.shutdown(wait=False, cancel_futures=True)
        with pytest.raises(RuntimeError):
            pool.submit(abs, 1)
        threading.Timer(0.3, (tmp_path / "go").touch).start()
        assert next(values) == 0
        with pytest.raises(CancelledError):
            list(values)


def test_a_share_that_the_end_of_the_boss_cuts_short_names_that(monkeypatch):
    has_begun = threading.Event()

    async def share_for_ever(self, value):
        has_begun.set()
        await asyncio.Event().wait()

    monkeypatch.setattr(Tenant, "share", share_for_ever)
    with ThreadPoolExecutor(1) as threads:
        with aiompq.Executor(local_workers=1) as pool:
            sharing = threads.submit(pool.share, 7)
            assert has_begun.wait(60)
        with pytest.raises(RuntimeError, match="boss is closed"):
            sharing.result(60)
