"""Programs that use aiompq beside other tools: `python -m tests.mpi.toolbox NAME`."""

import contextlib
import logging
import os
import sys
import time
import warnings

import numpy as np
import threadpoolctl

import aiompq
from aiompq import Job
from tests.mpi.programs import checksum, say


def log_probability(x):
    return -0.5 * float(x @ x)


def sample(pool):
    import emcee

    np.random.seed(0)
    sampler = emcee.EnsembleSampler(8, 2, log_probability, pool=pool)
    sampler.run_mcmc(np.random.normal(size=(8, 2)), 30)
    return sampler.get_chain()


def optimise(workers):
    from scipy.optimize import differential_evolution, rosen

    how = {"updating": "deferred", "seed": 0, "maxiter": 20, "polish": False}
    return differential_evolution(rosen, [(0, 2)] * 3, workers=workers, **how).x


def clients():
    with aiompq.start() as is_boss:
        if is_boss:
            with aiompq.Executor() as pool:
                say(np.array_equal(sample(pool), sample(None)))
                say(np.array_equal(optimise(pool.map), optimise(1)))


def interrupted_executor():
    with aiompq.start() as is_boss:
        if is_boss:
            with aiompq.Executor() as pool:
                futures = [pool.submit(time.sleep, 3600) for _ in range(9)]
                os.kill(
                    int(
                        pool._dispatcher._tenant._engine.pool.hellos[1].pid
                        if sys.argv[2] == "worker"
                        else os.getpid()
                    ),
                    15,
                )
                futures[-1].result()


def chatter():
    log = logging.getLogger("science")
    log.debug("debug %d%%", 5, extra={"lock": object()})
    logging.getLogger("other").info("too quiet")
    try:
        raise KeyError("inner")
    except KeyError:
        log.exception("caught")
    warnings.warn("careful", RuntimeWarning, stacklevel=1)
    print("printed")


def logs():
    logging.basicConfig(stream=sys.stderr, format="%(name)s %(levelname)s %(message)s")

    async def main(boss):
        await boss.call(Job(abs, 0))
        logging.getLogger("science").setLevel(logging.DEBUG)
        await boss.call(Job(chatter).options(worker=1))
        while len(sys.argv) > 2:  # the test wants to see the print while the ranks still run
            time.sleep(1)

    aiompq.run(main)


def blas_threads():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info()}


def load_another_blas():
    import scipy.linalg  # noqa: F401

    return blas_threads()


def blas():
    async def main(boss):
        say(
            blas_threads(),
            await boss.call(Job(blas_threads)),
            await boss.call(Job(load_another_blas)),
        )

    chosen = threadpoolctl.threadpool_limits(int(sys.argv[2])) if sys.argv[2:] else None
    with chosen or contextlib.nullcontext():
        aiompq.run(main)


def two_hosts():
    from examples import queens

    async def main(boss):
        say("hosts", len(set(await boss.broadcast(Job(os.readlink, "/proc/self/ns/net")))))
        say(await queens.main(boss, 10, None))
        say(set(await boss.broadcast(Job(checksum, await boss.share(np.ones(8_000_000))))))

    aiompq.run(main)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
