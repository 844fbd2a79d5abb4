"""A steady-state optimiser on an `Executor`, in each of the ways that programs wait for futures."""

import asyncio
import random
import sys
import time
from concurrent.futures import FIRST_COMPLETED, as_completed, wait
from contextlib import suppress
from queue import SimpleQueue

import aiompq

AT_ONCE = 4


class Interrupted(Exception):
    pass


def evaluate(point):
    """Its value is another at each run, so a history shows any call that has run again."""
    time.sleep(random.random() / 300)
    return point, random.random()


class Study:
    def __init__(self, trials, stop_after):
        self.history = []
        self.left = trials
        self._stop_after = stop_after

    def propose(self):
        self.left -= 1
        return random.Random(f"{self.history} {self.left}").getrandbits(40)

    def learn(self, value):
        self.history.append(value)
        time.sleep(random.random() / 1000)
        if len(self.history) == self._stop_after:
            raise Interrupted


def by_wait(pool, study):
    futures = set()
    while futures or study.left:
        while study.left and len(futures) < AT_ONCE:
            futures.add(pool.submit(evaluate, study.propose()))
        done, futures = wait(futures, return_when=FIRST_COMPLETED)
        for future in done:
            study.learn(future.result())


def by_next_completed(pool, study):
    futures = set()
    while futures or study.left:
        while study.left and len(futures) < AT_ONCE:
            futures.add(pool.submit(evaluate, study.propose()))
        future = next(as_completed(futures))
        futures.remove(future)
        study.learn(future.result())


def in_generations(pool, study):
    while study.left:
        points = [study.propose() for _ in range(min(study.left, AT_ONCE))]
        for future in as_completed([pool.submit(evaluate, point) for point in points]):
            study.learn(future.result())


def by_unordered_maps(pool, study):
    while study.left:
        points = [study.propose() for _ in range(min(study.left, AT_ONCE))]
        for value in pool.map(evaluate, points, unordered=True):
            study.learn(value)


def by_callbacks(pool, study):
    while study.left:
        points = [study.propose() for _ in range(min(study.left, AT_ONCE))]
        finished = SimpleQueue()
        for future in [pool.submit(evaluate, point) for point in points]:
            future.add_done_callback(
                lambda future, put=finished.put: put(future.exception() or future.result())
            )
        for _ in points:
            study.learn(finished.get())


def by_coroutines(pool, study):
    async def explore():
        loop = asyncio.get_running_loop()
        while study.left:
            study.learn(await loop.run_in_executor(pool, evaluate, study.propose()))

    async def main():
        await asyncio.gather(*(explore() for _ in range(AT_ONCE)))

    asyncio.run(main())


def by_asyncio_wait(pool, study):
    async def main():
        loop = asyncio.get_running_loop()
        futures = []
        while futures or study.left:
            while study.left and len(futures) < AT_ONCE:
                futures.append(loop.run_in_executor(pool, evaluate, study.propose()))
            done, _ = await asyncio.wait(futures, return_when=FIRST_COMPLETED)
            for future in [future for future in futures if future in done]:
                futures.remove(future)
                study.learn(future.result())

    asyncio.run(main())


WAYS = [
    by_wait,
    by_next_completed,
    in_generations,
    by_unordered_maps,
    by_callbacks,
    by_coroutines,
    by_asyncio_wait,
]


def optimise(way, path, trials, stop_after=None, **options):
    study = Study(trials, stop_after)
    with suppress(Interrupted), aiompq.Executor(journal=path, **options) as pool:
        way(pool, study)
    return study.history[:stop_after]


def check_that_it_retraces(seed, path, way=None, least_trials=5):
    rng = random.Random(seed)
    way = way or rng.choice(WAYS)
    trials = least_trials + rng.randint(0, 20)
    first = optimise(way, path, trials, rng.randint(1, trials), local_workers=rng.randint(1, 4))
    second = optimise(way, path, trials, local_workers=rng.randint(1, 4))
    assert (len(second), second[: len(first)]) == (trials, first), way.__name__
    assert optimise(way, path, trials) == second, way.__name__


if __name__ == "__main__":
    with aiompq.start() as is_boss:
        if is_boss:
            for number, each in enumerate(WAYS):
                check_that_it_retraces(number, f"{sys.argv[1]}/{number}", each, least_trials=100)
            print(len(WAYS), "ways retraced")
