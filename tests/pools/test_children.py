"""What `multiprocessing` gives a child, a worker process has too."""

import errno
import multiprocessing
import os
import socket
import sys
import threading
import time
from multiprocessing.shared_memory import SharedMemory

import numpy as np
import pytest

import aiompq
from aiompq import Executor, Job

kept = {}


def keep_all(objects):
    kept.update(objects)


def use_all(n):
    with kept["lock"], kept["count"].get_lock():
        kept["count"].value += 1
    kept["raw"][n] = n
    kept["queue"].put(n)
    kept["pipe"].send(n)
    kept["arrived"].release()
    return kept["go"].wait(60)


@pytest.mark.parametrize("made_for", ["fork", "spawn"])
@pytest.mark.parametrize("processes", [True, False])
def test_an_initializer_is_given_locks_queues_and_shared_values(made_for, processes):
    context = multiprocessing.get_context(made_for)
    reader, writer = context.Pipe(duplex=False)
    objects = {
        "lock": context.Lock(),
        "count": context.Value("i", 0),
        "raw": context.RawArray("i", 20),
        "queue": context.Queue(),
        "pipe": writer,
        "arrived": context.Semaphore(0),
        "go": context.Event(),
    }
    with Executor(2, initializer=keep_all, initargs=[objects], processes=processes) as pool:
        answers = pool.map(use_all, range(20))
        assert objects["arrived"].acquire(timeout=60)
        objects["go"].set()
        assert list(answers) == [True] * 20
    numbers = list(range(20))
    assert (objects["count"].value, list(objects["raw"])) == (20, numbers)
    assert sorted(objects["queue"].get(timeout=60) for _ in numbers) == numbers
    assert sorted(reader.recv() for _ in numbers) == numbers
    kept.clear()


def die_once_in_the_lock(path):
    with kept["lock"]:
        if not path.exists():
            path.touch()
            os._exit(1)
    return "done"


def test_a_dead_child_gives_back_a_borrowed_lock(tmp_path):
    objects = {"lock": multiprocessing.get_context("fork").Lock()}
    with Executor(1, initializer=keep_all, initargs=[objects]) as pool:
        assert pool.submit(die_once_in_the_lock, tmp_path / "died").result(60) == "done"


def test_a_job_is_given_a_proxy_or_a_connection():
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    with context.Manager() as manager, Executor(1) as pool:
        numbers = manager.list()
        pool.submit(type(numbers).append, numbers, 7).result()
        pool.submit(send, writer, 8).result()
        assert (list(numbers), reader.recv()) == ([7], 8)


def send(connection, value):
    connection.send(value)


def add_one(name):
    block = SharedMemory(name)
    block.buf[0] += 1
    block.close()


def test_shared_memory_outlives_the_children_that_use_it(run):
    source = """
        from multiprocessing.shared_memory import SharedMemory
        from tests.pools.test_children import add_one

        block = SharedMemory(create=True, size=8)
        for _ in range(3):
            with Executor(1) as pool:
                pool.submit(add_one, block.name).result()
        print(block.buf[0])
        block.close()
        block.unlink()
    """
    assert run(source) == "3"


def write_later(path, seconds):
    threading.Timer(seconds, path.touch).start()


def test_a_child_waits_for_a_jobs_thread(tmp_path):
    with Executor(1) as pool:
        pool.submit(write_later, tmp_path / "written", 0.5).result()
    assert (tmp_path / "written").exists()


@pytest.mark.mpi
def test_the_child_of_a_rank_waits_for_it_too(run, tmp_path):
    source = """
        import pathlib, sys
        from tests.pools.test_children import write_later

        async def main(boss):
            await boss.call(Job(write_later, pathlib.Path(sys.argv[1]), 0.5))

        aiompq.run(main, processes=True)
    """
    run(source, tmp_path / "written", ranks=2)
    assert (tmp_path / "written").exists()


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.mpi)])
def test_a_file_that_is_left_open_in_a_workers_state_is_written(run, tmp_path, ranks):
    source = """
        import sys

        def log(path):
            aiompq.current_worker().state[path] = file = open(path, "w")
            file.write("kept")

        async def main(boss, path):
            await boss.call(Job(log, path))

        aiompq.run(main, sys.argv[1], processes=False)
        aiompq.run(main, sys.argv[2], processes=True, local_workers=1)
    """
    paths = tmp_path / "in the process", tmp_path / "in a child"
    run(source, *paths, ranks=ranks)
    assert [path.read_text() for path in paths] == ["kept", "kept"]


def test_a_child_waits_no_longer_than_grace_and_says_so(tmp_path, capfd):
    with Executor(1, grace=0.3) as pool:
        pool.submit(write_later, tmp_path / "written", 300).result()
    assert "has waited 0.3 s (`grace`) for 'Thread-" in capfd.readouterr().err


def test_a_pool_that_a_job_has_left_open_does_not_hold_up_its_child(run):
    source = """
        import joblib

        def nested():
            return joblib.Parallel(2)(joblib.delayed(abs)(-n) for n in range(3))

        with Executor(1, grace=60) as pool:
            print(pool.submit(nested).result())
    """
    assert run(source) == "[0, 1, 2]"


def test_a_child_gets_a_long_command_line_and_the_interpreters_options(run):
    source = """
        import socket, sys

        socket.setdefaulttimeout(0.001)

        def look():
            return len(sys.argv), sys.flags.int_max_str_digits, sys._xoptions["mine"]

        print(*Executor(1).submit(look).result())
    """
    names = [f"data/run-2026-sample-{n:06}.npy" for n in range(5000)]
    options = "-X", "int_max_str_digits=700", "-X", "mine=yes"
    assert run(source, *names, options=options) == "5001 700 yes"


def test_the_program_can_still_choose_its_start_method_and_be_a_daemon(run):
    source = """
        import multiprocessing

        def inside():
            with Executor(1) as pool:
                print(pool.submit(abs, -2).result())

        if __name__ == "__main__":
            inside()
            multiprocessing.set_start_method("spawn")
            daemon = multiprocessing.Process(target=inside, daemon=True)
            daemon.start()
            daemon.join()
    """
    assert run(source) == "2\n2"


def test_a_child_imports_only_what_a_worker_needs():
    with Executor(1) as pool:
        loaded = pool.submit(eval, "list(__import__('sys').modules)").result()
    needless = {"anyio", "asyncio", "cloudpickle", "numpy", "psutil", "sqlite3", "aiompq._boss"}
    needless |= {"concurrent.futures", "multiprocessing.connection", "tempfile"}
    assert needless.isdisjoint(loaded)


def test_no_single_send_is_large(monkeypatch):
    """macOS refuses one of 2 GiB. The limit is scaled down here."""
    send = socket.socket.sendmsg

    def send_like_macos(self, buffers, *rest):
        buffers = list(buffers)
        if sum(map(len, buffers)) > 16 << 20:
            raise OSError(errno.EINVAL, "Invalid argument")
        return send(self, buffers, *rest)

    monkeypatch.setattr(socket.socket, "sendmsg", send_like_macos)
    with Executor(1) as pool:
        assert pool.submit(len, np.zeros(32 << 20, "u1")).result(60) == 32 << 20


def run_a_program():
    import subprocess

    with subprocess.Popen(["sleep", "60"]) as program:
        try:
            while True:
                time.sleep(0.01)
        finally:
            program.kill()


def test_a_system_that_cannot_find_a_threads_programs_says_so(monkeypatch):
    monkeypatch.setattr("aiompq._system.descendants._CHILDREN_OF_A_THREAD", "/nowhere/{}")
    with pytest.warns(RuntimeWarning, match="programs are not killed"), Executor() as pool:
        error = pool.submit(Job(run_a_program).options(timeout=0.3)).exception()
    assert isinstance(error, aiompq.JobTimeout)


def test_windows_is_refused_by_name(run):
    source = """
        import importlib, os

        os.name = "nt"
        importlib.reload(aiompq)
    """
    assert "run it under WSL" in run(source, fails=True).err


def test_a_frozen_application_does_not_start_itself_without_end(monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    monkeypatch.setattr(sys, "argv", ["application", "--multiprocessing-fork"])
    with pytest.raises(aiompq.LaunchError, match="freeze_support"):
        Executor(1)


UNGUARDED = """
    import multiprocessing, sys
    from concurrent.futures import ProcessPoolExecutor

    def solve(method):
        with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
            return pool.submit(abs, -1).result()

    async def main(boss):
        print("main runs")
        await boss.call(Job(solve, "spawn"))

    aiompq.run(main, processes=True, local_workers=1, start_method=sys.argv[1] or None)
"""


@pytest.mark.parametrize("start_method", ["", "spawn"])
def test_a_script_that_is_run_again_needs_its_guard(run, start_method):
    outcome = run(UNGUARDED, start_method, fails=True)
    assert outcome.out == "main runs\n"
    assert 'under `if __name__ == "__main__":`' in outcome.err


def test_a_process_that_a_job_has_forked_is_given_definitions_and_ends_with_its_child(run):
    source = """
        import logging, multiprocessing, os

        def double(n):
            return 2 * n

        def square(n):
            return n * n

        def solve(fn, n):
            state = aiompq.current_worker().state
            if "pool" not in state:
                state["pool"] = multiprocessing.get_context("fork").Pool(1)
            return state["pool"].apply_async(fn, [n]).get(30)

        def fork_and_die():
            if not os.fork():
                os.execvp("sleep", ["sleep", "300"])
            os._exit(1)

        logging.disable()
        with Executor(1) as pool:
            print(pool.submit(solve, double, 1).result(), pool.submit(solve, square, 3).result())
        with Executor(1) as pool:
            pool.submit(solve, double, 1).result()
            print(type(pool.submit(fork_and_die).exception()).__name__)
    """
    assert run(source, options=["-Wignore"]) == "2 9\nWorkerLostError"


@pytest.mark.mpi
@pytest.mark.every_mpi
def test_a_job_that_loads_mpi_in_a_child_has_a_world_of_one(run):
    source = """
        def solve():
            from mpi4py import MPI

            return MPI.COMM_WORLD.size

        async def main(boss):
            print(await boss.call(Job(solve)))

        aiompq.run(main, processes=True)
    """
    assert run(source, ranks=2, quiet=False).out == "1\n"


@pytest.mark.mpi
def test_the_bosss_initializer_prepares_children_and_ranks(run):
    source = """
        def load(mesh):
            aiompq.current_worker().state["mesh"] = mesh

        def solve():
            worker = aiompq.current_worker()
            return worker.comm.allreduce(worker.state["mesh"])

        def look():
            return aiompq.current_worker().state["mesh"]

        async def main(boss):
            print(await boss.call(Job(solve).options(ranks=2)), await boss.broadcast(Job(look)))

        for mesh in (7, 8):
            aiompq.run(main, processes=True, initializer=load, initargs=[mesh])
    """
    assert run(source, ranks=3) == "14 [7, 7]\n16 [8, 8]"


def test_a_fork_is_refused_with_its_reason():
    with pytest.raises(ValueError, match="cannot be forked"):
        Executor(1, multiprocessing.get_context("fork"))
    with pytest.raises(ValueError, match="needs worker processes"):
        Executor(start_method="spawn", processes=False)
