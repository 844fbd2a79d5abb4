"""The program of the sample journals. They name it by module, and hold no code.

`python -m tests.samples.program PATH STEPS` writes one: 0 steps for a half-done journal, 1 for a
finished one. Those of format 1 were written by commit 761d2a5. With `calls` in place of the steps,
it writes a journal of calls.
"""

import sys
import time
from dataclasses import dataclass

import anyio
import numpy as np

import aiompq
from aiompq import Job, current_worker


@dataclass(frozen=True)
class Seen(aiompq.Task[None]):
    what: object


def leaf(table, n):
    return n * int(table.value[-1])


def branch(table, names):
    worker = current_worker()
    worker.submit(Job(leaf, table, 1))
    worker.tell(Seen((table, names)))
    if not worker.state["go on"]:
        raise OSError("the run ends here")
    worker.submit(Job(leaf, table, 2).options(priority=1))
    worker.tell(Seen("late"))
    return len(names)


async def main(boss, path, go_on):
    await boss.broadcast(Job(lambda: current_worker().state.update({"go on": go_on})))
    table, told, results = await boss.share(np.arange(5000, dtype="<i8")), [], []
    boss.on(Seen)(lambda task: told.append(task.what if task.what == "late" else task.what[1]))
    mapped = await boss.map(pow, [2, 3], [5, 2], journal=f"{path}-map")
    jobs = [Job(abs, -5), Job(abs, -5), Job(len, bytes(40_000)), Job(dict, a=1)]
    async with boss.queue(jobs, journal=path) as queue:
        async for result in queue:
            results.append(result)
            if result == {"a": 1}:
                queue.submit(Job(branch, table, {"x", "y"}))
    return mapped, sorted(results, key=repr), told


def after(seconds, name):
    time.sleep(seconds)
    current_worker().tell(Seen(f"told {name}"))
    return name


async def make_calls(boss, path):
    """The last to be made is the first to return."""
    seen = []
    boss.on(Seen)(lambda task: seen.append(task.what))

    async def call(seconds, name):
        seen.append(await boss.call(Job(after, seconds, name), journal=path))

    async with anyio.create_task_group() as tasks:
        for seconds, name in ((0.6, "a"), (0.3, "b"), (0, "c")):
            tasks.start_soon(call, seconds, name)
    return seen


if __name__ == "__main__":
    from tests.samples import program

    if sys.argv[2] == "calls":
        print(aiompq.run(program.make_calls, sys.argv[1], local_workers=3))
    else:
        print(aiompq.run(program.main, sys.argv[1], int(sys.argv[2])))
