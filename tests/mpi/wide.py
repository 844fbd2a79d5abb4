"""Programs with wide jobs and direct sends: `python -m tests.mpi.wide NAME`."""

import logging
import os
import signal
import sys
import time
import traceback
from collections import Counter
from contextlib import suppress
from pathlib import Path

import anyio
import numpy as np

import aiompq
from aiompq import Job, current_worker
from tests.mpi.programs import say


def leave_the_others_waiting(how, marker):
    comm = current_worker().comm
    if comm.rank == int(how[-1]) and not Path(marker).exists():
        Path(marker).touch()
        time.sleep(0.3)
        if how.startswith("raise"):
            raise ValueError("the first error")
        os.kill(os.getpid(), signal.SIGKILL)
    return comm.allreduce(1)


async def one_rank_fails(boss, how, marker):
    try:
        say(await boss.call(Job(leave_the_others_waiting, how, marker).options(ranks=3)))
    except ValueError as error:
        say(error)
    say(len(await boss.broadcast(Job(abs, 0))) if how.startswith("kill") else "")
    while boss.info().busy:
        await boss.call(Job(time.sleep, 0.1))
    say(boss.info().workers)


def sum_over_the_ranks():
    return current_worker().comm.allreduce(1)


async def a_death_while_a_rank_is_late(boss, victim):
    """Two ranks wait for the third to make their communicator."""
    late, bystander = (await boss.broadcast(Job(os.getpid)))[2:]
    os.kill(late, signal.SIGSTOP)
    async with boss.queue([Job(sum_over_the_ranks).options(ranks=3)]) as queue:
        await anyio.sleep(0.3)
        os.kill(late if victim == "late" else bystander, signal.SIGKILL)
        await anyio.sleep(0.3)
        if victim != "late":
            os.kill(late, signal.SIGCONT)
        say([total async for total in queue], boss.info().workers)


def reduce_for_ever():
    while True:
        current_worker().comm.allreduce(np.sin(np.ones(10_000)).sum())


async def times_out(boss):
    try:
        await boss.call(Job(reduce_for_ever).options(ranks=3, timeout=0.2, retries=4))
    except aiompq.JobTimeout:
        say(await boss.call(Job(lambda: current_worker().comm.allreduce(1)).options(ranks=3)))


def reduce_until_all_agree_to_stop():
    worker = current_worker()
    is_cancelled = False
    while not worker.comm.allreduce(is_cancelled):
        # The last rank is nearly always here, while the others wait for it.
        time.sleep(0.3 * (worker.comm.rank == worker.comm.size - 1))
        try:
            worker.check_cancelled()
        except aiompq.JobCancelled:
            is_cancelled = True


async def ends_during_collectives(boss):
    with anyio.move_on_after(0.5):
        await boss.call(Job(reduce_until_all_agree_to_stop).options(ranks=3))


async def ends_during_a_long_sleep(boss):
    with anyio.move_on_after(0.5):
        await boss.call(Job(time.sleep, 600).options(ranks=3))


def fail_together():
    if current_worker().comm.allreduce(1):
        raise ValueError("agreed")


def leave_a_message(how):
    """Both ranks raise at the same line, but the second has not taken what the first has sent."""
    comm = current_worker().comm
    if how in ("bcast", "Bcast", "send"):
        comm.barrier()
    if comm.rank == 1 and how == "mixed":
        comm.gather("stale")
    elif comm.rank == 1:
        pass
    elif how in ("bcast", "mixed"):
        comm.bcast("stale")
    elif how == "Bcast":
        comm.Bcast(np.full(1, -1))
    elif how == "send":
        comm.send("stale", 1)
    else:
        # Compiled code reaches the communicator like this, past any method of its object.
        sys.modules["mpi4py.MPI"].Intracomm(comm).Bcast(np.full(1, -1))
    raise ValueError(how)


def exchange_fresh_values():
    comm = current_worker().comm
    number = np.full(1, comm.rank + 7)
    comm.Bcast(number)
    seen = int(number[0]), comm.bcast("fresh"), comm.sendrecv("fresh", 1 - comm.rank)
    assert comm.gather("fresh") in (None, ["fresh"] * 2)
    return set(comm.allgather(seen))


async def count_errors(boss, job, count):
    async with boss.queue([job.options(ranks=2)] * count, errors="collect") as queue:
        assert [result async for result in queue] == []
    return Counter(type(failure.error).__name__ for failure in queue.failures), queue.failures[-1]


async def agreed_failures(boss):
    say(dict((await count_errors(boss, Job(fail_together), 2500))[0]))
    say(await boss.call(Job(exchange_fresh_values).options(ranks=2)))


async def stale_messages(boss, count, *ways):
    for how in ways:
        await count_errors(boss, Job(leave_a_message, how), int(count))
        for _ in range(3):
            say(await boss.call(Job(exchange_fresh_values).options(ranks=2)))


def free_the_communicator(fails):
    comm = current_worker().comm
    comm.barrier()
    comm.Free()
    if fails:
        raise ValueError


async def jobs_free_their_own(boss):
    await count_errors(boss, Job(free_the_communicator, True), 2)
    await boss.call(Job(free_the_communicator, False).options(ranks=2))
    await boss.call(Job(free_the_communicator, False))
    say(await boss.call(Job(exchange_fresh_values).options(ranks=2)))


async def runs_out(boss):
    _, last = await count_errors(boss, Job(leave_a_message, "send"), 2100)
    say(type(last.error).__name__, last.error)


def send_to_nobody():
    from mpi4py import MPI

    try:
        current_worker().comm.Send(b"", dest=77)
    except MPI.Exception as error:
        error.add_note("a note of the job")
        error.text_on_the_worker = str(error)
        raise


async def an_error_of_mpi(boss):
    from mpi4py import MPI

    try:
        await boss.call(Job(send_to_nobody))
    except MPI.Exception as error:
        shown = "".join(traceback.format_exception_only(error))
        say(error.error_class == MPI.ERR_RANK, error.text_on_the_worker in shown)
        say(error.__notes__[-1])


async def nap_below(boss):
    await boss.map(time.sleep, [0.01] * 1000)


def handle_of_the_communicator():
    return current_worker().comm.py2f()


async def cancelled_supervisors(boss):
    handles = set()
    for _ in range(6):
        with anyio.move_on_after(0.2):
            await boss.call(Job(aiompq.run, nap_below).options(ranks=2))
        handles.add(await boss.call(Job(handle_of_the_communicator).options(ranks=2)))
    say(len(handles))


async def add_below(boss):
    return sum(await boss.map(abs, [-1, -2]))


async def trio_below(boss):
    say(await boss.call(Job(aiompq.run, add_below, backend="trio").options(ranks=2)))


def ignore_interruptions(number):
    while number == 0:
        with suppress(BaseException):
            time.sleep(0.05)
    return number


async def survey_with_a_stuck_job(boss, first):
    jobs = [Job(ignore_interruptions, first + n).options(timeout=0.2) for n in range(3)]
    async with boss.queue(jobs, errors="collect") as queue:
        return sum([result async for result in queue])


async def stuck_below(boss):
    jobs = (Job(aiompq.run, survey_with_a_stuck_job, first, grace=0.3) for first in (0, 10))
    say(sorted(await boss.run_jobs(job.options(ranks=3) for job in jobs)), boss.info().workers)


async def too_wide(boss):
    await boss.call(Job(abs, 1).options(ranks=9))


async def many(boss, count):
    jobs = [Job(lambda: current_worker().comm.size).options(ranks=2)] * int(count)
    say(
        sum(await boss.run_jobs(jobs)),
        sum(await boss.map(lambda _: current_worker().comm.size, range(2500))),
    )


def complain():
    logging.warning("from below")
    raise ValueError(current_worker().rank)


async def survey(boss):
    await boss.call(Job(complain).options(worker=1))


async def numbers(boss):
    async with boss.queue() as queue:
        queue.submit(Job(time.sleep, 1).options(worker=1))
        try:
            await boss.call(Job(aiompq.run, survey).options(ranks=2))
        except ValueError as error:
            say(str(error.__cause__).count("on rank 3"), str(error.__cause__).count("on rank 2"))
        queue.cancel()


def hold_the_gil_with_children(seconds):
    import ctypes

    for _ in range(4):
        current_worker().submit(Job(len, np.ones(1 << 18)))
    ctypes.PyDLL(None).sleep(seconds)
    return "keeper"


async def busy_keeper(boss):
    async with boss.queue([Job(hold_the_gil_with_children, 2)]) as queue:
        await boss.map(time.sleep, [0.3])
        await boss.map(abs, range(1000))
        say(boss.info().busy)  # the keeper, which has held up none of those
        say(sorted([str(result) async for result in queue]))


if __name__ == "__main__":
    aiompq.run(globals()[sys.argv[1]], *sys.argv[2:], grace=float(os.getenv("AIOMPQ_GRACE", 1)))
