"""Programs with worker processes: `python -m tests.mpi.crashing NAME`."""

import ctypes
import functools
import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass

import numpy as np
import psutil

import aiompq
from aiompq import Job

SCALE, CONNECTION, LOCK = 3, None, threading.Lock()


def say(*words):
    print(*words, flush=True)


@dataclass
class Point:
    x: int


@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


def move(point):
    return Point(point.x * SCALE + fibonacci(5))


def solver(n):
    match n:
        case 300:
            ctypes.string_at(0)
        case 400:
            os._exit(0)
        case 500:
            subprocess.Popen(["sleep", "3600"])
            os.kill(os.getpid(), signal.SIGKILL)
    return n


def holds_the_gil():
    return sum(range(10**13))


def locks():
    with LOCK:
        pass


def crashes():
    async def main(boss):
        shared = await boss.share(np.ones(500_000))
        jobs = [*(Job(solver, n) for n in range(1000)), Job(holds_the_gil).options(timeout=0.2)]
        async with boss.queue([*jobs, Job(locks)], errors="collect") as queue:
            say(len({n async for n in queue}), boss.info().workers)
        for failure in queue.failures:
            say(repr(failure.job), type(failure.error).__name__, repr(str(failure.error)))
        say(
            await boss.broadcast(
                Job(lambda: (int(shared.value.sum()), shared.value.flags.writeable))
            )
        )
        say(await boss.map(move, [Point(1)]) == [Point(8)])
        pids = await boss.broadcast(Job(os.getpid))
        say([psutil.Process(pid).net_connections("inet") for pid in pids])
        say(await boss.call(Job(lambda: "mpi4py.MPI" in sys.modules)))

    aiompq.run(main, processes=True, local_workers=2, grace=0.5)


def waits():
    async def main(boss):
        say("workers", *await boss.broadcast(Job(os.getppid)))
        await boss.broadcast(Job(holds_the_gil))

    aiompq.run(main, processes=True, local_workers=2, grace=1)


def cannot_start():
    sys.executable = "/bin/false"
    aiompq.run(lambda boss: boss.call(Job(abs, 1)), processes=True)


def connect(name):
    global CONNECTION
    CONNECTION = name, os.getpid()


def query(marker):
    if marker and not os.path.exists(marker):
        open(marker, "w").close()
        os._exit(1)
    return ("db", os.getpid()) == CONNECTION


def initializes(marker):
    with aiompq.start() as is_boss:
        if is_boss:
            with aiompq.Executor(1, initializer=connect, initargs=["db"], processes=True) as pool:
                say([pool.submit(query, path).result() for path in (None, marker, None)])


def changes_its_script():
    global SCALE
    with aiompq.Executor(2) as pool:
        say(*pool.map(move, [Point(1)] * 2))
        SCALE = 4
        say(*pool.map(move, [Point(1)] * 2))


def noted(value):
    """Leaves this process's mark, and takes long enough for every worker to get a turn."""
    path = f"{sys.argv[2]}/{os.getpid()}"
    if not os.path.exists(path):
        open(path, "w").close()
    time.sleep(0.002 if len(os.listdir(sys.argv[2])) < 3 else 0)
    return value


def likelihood(x):
    return noted(-0.5 * float(x @ x))


def prior(u):
    return 6 * u - 3


def score(model, x, y):
    time.sleep(0.3 * (len(os.listdir(sys.argv[2])) < 3))
    return noted(model.score(x, y))


def with_sklearn(pool):
    import joblib
    from sklearn.datasets import load_iris
    from sklearn.model_selection import GridSearchCV
    from sklearn.svm import SVC

    import aiompq.joblib  # noqa: F401

    search = GridSearchCV(SVC(), {"C": [0.1, 1, 10, 100]}, scoring=score)
    with joblib.parallel_config("aiompq" if pool else "sequential", n_jobs=3):
        return search.fit(*load_iris(return_X_y=True)).cv_results_["mean_test_score"].tolist()


class Serial:
    size, map = 3, staticmethod(lambda fn, items: list(map(fn, items)))


def with_dynesty(pool):
    import dynesty

    how = {"nlive": 30, "pool": pool or Serial(), "rstate": np.random.default_rng(1)}
    sampler = dynesty.NestedSampler(likelihood, prior, 2, **how)
    sampler.run_nested(print_progress=False, dlogz=1)
    return sampler.results.logz[-1]


def with_dask(pool):
    import dask

    parts = [dask.delayed(noted)(n) for n in range(300)]
    return dask.compute(dask.delayed(sum)(parts), scheduler=pool or "sync")


def with_pymoo(pool):
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.optimize import minimize
    from pymoo.parallelization.starmap import StarmapParallelization
    from pymoo.problems.functional import FunctionalProblem

    how = {"elementwise_runner": StarmapParallelization(pool.starmap)} if pool else {}
    problem = FunctionalProblem(2, likelihood, xl=-1, xu=1, **how)
    return minimize(problem, GA(pop_size=40), ("n_gen", 5), seed=1).X.tolist()


def clients(folder):
    with aiompq.start() as is_boss:
        if is_boss:
            with aiompq.Executor(3) as pool:
                for n in (1, 2, 3):
                    pool.submit(Job(abs, n).options(worker=n)).result()
                for client in (with_sklearn, with_dynesty, with_dask, with_pymoo):
                    for name in os.listdir(folder):
                        os.remove(f"{folder}/{name}")
                    result, used = client(pool), os.listdir(folder)
                    say(result == client(None), len(set(used) - {str(os.getpid())}))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
