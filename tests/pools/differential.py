"""Runs random small programs on `ProcessPoolExecutor` and on `Executor`, and compares them.

    python -m tests.pools.differential --first 0 --count 100

It is run as a script, so that the jobs' functions and classes have to travel as a user's do.
"""

import argparse
import dataclasses
import enum
import gc
import multiprocessing
import os
import random
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed, wait
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import aiompq


@dataclasses.dataclass(slots=True, frozen=True)
class Point:
    x: int
    y: float


class Colour(enum.Flag):
    RED = 1
    BLUE = 2
    PURPLE = 3


class Refused(Exception):
    def __init__(self, code):
        super().__init__(code)
        self.code = code


counter = None
offset = 0


def initialize(shared_counter, new_offset):
    global counter, offset
    if new_offset < 0:
        raise Refused(new_offset)
    counter = shared_counter
    offset = new_offset


def compute(n, folder=None):
    if counter is not None:
        with counter.get_lock():
            counter.value += 1
    if folder is not None:
        threading.Timer(0.02, Path(folder, str(n)).touch).start()
    match n % 11:
        case 0:
            raise Refused(n)
        case 1:
            return {}[n]
        case 2:
            return open(f"/nowhere/{n}")
        case 3:
            return Point(n, offset / 2), Colour.PURPLE
        case 4:
            return bytes(n * 1000)
        case 5:
            return None
    return n + offset


def add_in_place(totals, n):
    totals[0] += n
    return int(totals[0])


def pid(n):
    return os.getpid()


def outcome_of(action):
    try:
        return action()
    except BrokenExecutor:
        return BrokenExecutor
    except Exception as error:
        return type(error), error.args, getattr(error, "code", None)


def take_step(pool, rng, folder):
    numbers = [rng.randrange(200) for _ in range(rng.choice([0, 1, 3, 12]))]
    match rng.choice(["submit", "wait", "as_completed", "map", "partial", "callback", "files"]):
        case "submit":
            return [outcome_of(pool.submit(compute, n=n).result) for n in numbers]
        case "wait":
            futures = [pool.submit(compute, n) for n in numbers]
            return len(wait(futures).done), [outcome_of(future.result) for future in futures]
        case "as_completed":
            futures = {pool.submit(compute, n): n for n in numbers}
            return {futures[done]: outcome_of(done.result) for done in as_completed(futures)}
        case "map":
            # What runs after a map's first error is a matter of timing, so that comes last.
            sound = [n for n in numbers if n % 11 > 2]
            values = pool.map(compute, [*sound, rng.randrange(200)], chunksize=1)
            return [outcome_of(values.__next__) for _ in range(len(sound) + 2)]
        case "partial":
            totals = rng.choice([list, np.array])([0] * rng.choice([1, 20_000]))
            return list(pool.map(partial(add_in_place, totals), numbers * 10))
        case "callback":
            called = threading.Semaphore(0)
            for n in numbers:
                pool.submit(compute, n).add_done_callback(lambda future: called.release())
            return [called.acquire(timeout=60) for _ in numbers]
        case "files":
            return len([pool.submit(compute, n, folder) for n in numbers])


def run_program(kind, seed):
    rng = random.Random(seed)
    before = resources()
    context = multiprocessing.get_context("spawn")
    shared_counter = context.Value("i", 0)
    options = {}
    # With no context, aiompq's children are sent the definitions, and Python's import them.
    if rng.random() < 0.4 or kind is ProcessPoolExecutor:
        options["mp_context"] = context
    is_broken = rng.random() < 0.1
    if is_broken or rng.random() < 0.5:
        arguments = shared_counter, -1 if is_broken else rng.randrange(9)
        options |= {"initializer": initialize, "initargs": arguments}
    seen = []
    with tempfile.TemporaryDirectory() as folder:
        if is_broken:
            with kind(1, **options) as pool:
                for _ in range(2):
                    seen.append(outcome_of(lambda: pool.submit(compute, 7).result()))
        elif rng.random() < 0.2:
            with kind(1, max_tasks_per_child=rng.randint(1, 3), **options) as pool:
                # Python's own pool can hang if more jobs wait than its children may run.
                seen += Counter(pool.submit(pid, n).result() for n in range(4)).values()
        else:
            pool = kind(rng.randint(1, 3), **options)
            seen += [take_step(pool, rng, folder) for _ in range(rng.randint(1, 5))]
            ending = rng.choice(["with", "shutdown", "no wait", "drop"])
            if ending == "with":
                with pool:
                    pass
            elif ending != "drop":
                pool.shutdown(wait=ending == "shutdown")
                seen.append(outcome_of(lambda: pool.submit(compute, 7)))
        pool = None
        leftovers = wait_for_the_leftovers(before)
        return seen, sorted(os.listdir(folder)), shared_counter.value, leftovers


def resources():
    own = psutil.Process()
    return Counter(children=len(own.children()), threads=threading.active_count())


def wait_for_the_leftovers(before):
    deadline = time.monotonic() + 30
    while (leftovers := resources() - before) and time.monotonic() < deadline:
        gc.collect()
        time.sleep(0.02)
    return leftovers


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    arguments = parser.parse_args()
    # This starts the resource tracker and the heap of shared values, which both stay.
    multiprocessing.get_context("spawn").Value("i", 0)
    descriptors = psutil.Process().num_fds()
    alike = 0
    for seed in range(arguments.first, arguments.first + arguments.count):
        expected, found = (
            run_program(kind, seed) for kind in (ProcessPoolExecutor, aiompq.Executor)
        )
        alike += found == expected
        if found != expected:
            print(f"seed {seed}:\n  expected {expected!r:.2000}\n  found    {found!r:.2000}")
    gc.collect()
    leaked = psutil.Process().num_fds() - descriptors
    print(f"{alike} of {arguments.count} programs are alike, {leaked} descriptors are left")


if __name__ == "__main__":
    main()
