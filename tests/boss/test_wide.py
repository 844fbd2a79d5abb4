"""Jobs with several ranks, and sub-supervisors. With no launcher each runs on one worker."""

import subprocess
import sys
import time

import anyio
import numpy as np
import psutil
import pytest

import aiompq
from aiompq import Job, JobTimeout, WorkerLostError, current_worker
from tests.boss.test_retries import attempt
from tests.boss.test_tasks import Note, ask, tell
from tests.scenarios import WORKERS, block_until, boom, collect, echo, rank, scenario, until


def on_ranks():
    return "mpi4py.MPI" in sys.modules


def everyone(value):
    return current_worker().comm.allgather(value) if on_ranks() else [value]


def is_first():
    return not on_ranks() or current_worker().comm.rank == 0


def is_last():
    return not on_ranks() or current_worker().comm.rank == current_worker().comm.size - 1


def members(shared):
    ranks = everyone(rank())
    if is_first():
        tell(ask(len(ranks)))
        current_worker().submit(Job(echo, "child"))
    else:
        with pytest.raises(RuntimeError, match="only the first"):
            tell(0)
    return len(set(ranks)), shared.value.sum()


@scenario
async def test_wide_and_narrow_jobs_mix(boss, tmp_path):
    boss.on(Note)(lambda note: note.value)
    shared, widths = await boss.share(np.ones(200_000)), [1, 2, 3, 2, 3]
    jobs = [job for n in widths for job in (Job(members, shared).options(ranks=n), Job(echo, n))]
    expected = [*widths, *["child"] * 5, *((n if on_ranks() else 1, 200_000) for n in widths)]
    for _ in range(2):
        results = await boss.run_jobs(jobs, journal=tmp_path / "j")
        assert sorted(map(repr, results)) == sorted(
            repr(r if type(r) is not tuple else (r[0], np.float64(r[1]))) for r in expected
        )


@scenario
async def test_neither_starves(boss):
    wide, narrow = Job(everyone, 1).options(ranks=WORKERS), Job(time.sleep, 0.002)

    async def for_ever(job):
        async with boss.queue(iter(lambda: job, None)) as queue:
            async for _ in queue:
                pass

    for endless, single in ((wide, narrow), (narrow, wide)):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(for_ever, endless)
            await until(lambda: boss.info().busy)
            await boss.call(single)
            tasks.cancel_scope.cancel()


def last_fails_once(path):
    if is_first():
        tell("once")
    everyone(0)
    if is_last() and attempt(path) == 1:
        boom("on the last rank")
    return "fine"


def dawdle():
    while True:
        time.sleep(0.005)


@scenario
async def test_errors_retries_and_time_outs(boss, tmp_path):
    told = []
    boss.on(Note)(lambda note: told.append(note.value))
    with pytest.raises(ValueError, match="on the last rank"):
        await boss.call(Job(last_fails_once, tmp_path / "a").options(ranks=3))
    told.clear()
    job = Job(last_fails_once, tmp_path / "b").options(ranks=3, retries=1)
    assert (await boss.call(job), told) == ("fine", ["once"])
    for job in (Job(dawdle), Job(lambda: is_last() and dawdle())):
        with pytest.raises(JobTimeout):
            await boss.call(job.options(ranks=3, timeout=0.1))
    assert len(await boss.call(Job(everyone, 1).options(ranks=3))) == (3 if on_ranks() else 1)


@scenario
async def test_too_many_ranks_and_handlers_that_need_workers(boss):
    with pytest.raises(ValueError, match="ranks"):
        Job(abs, 1).options(ranks=2, worker=1)

    @boss.on(Note)
    async def call(note):
        await anyio.sleep(0.1)
        return await boss.call(Job(echo, 5).options(ranks=note.value))

    jobs = [Job(ask, None), Job(echo, 6).options(ranks=WORKERS)]
    assert sorted(await boss.run_jobs(jobs)) == [5, 6]
    if on_ranks():
        with pytest.raises(WorkerLostError, match="needs 4 ranks"):
            await boss.call(Job(abs, 1).options(ranks=4))
        with pytest.raises(aiompq.AiompqError, match="deadlock"):
            await boss.call(Job(ask, WORKERS))


def total(shared):
    return float(shared.value.sum())


async def survey(boss, outer):
    inner = await boss.share(np.ones(7))
    current_worker().tell(Note(boss.info().workers))
    return await boss.map(total, [outer, inner] * 2)


async def fails(boss):
    await boss.call(Job(lambda: boom("two levels down")))


def wait_and_leave_a_mark(folder):
    try:
        (folder / "started").touch()
        block_until(folder / "never")
    finally:
        (folder / "interrupted").touch()


async def waits(boss, folder):
    await boss.call(Job(wait_and_leave_a_mark, folder))


@scenario
async def test_sub_supervisors(boss, tmp_path):
    told, outer = [], await boss.share(np.ones(300_000))
    boss.on(Note)(lambda note: told.append(note.value))
    jobs = [Job(aiompq.run, survey, outer, local_workers=1).options(ranks=n) for n in (1, 2, 3)]
    assert await boss.run_jobs(jobs) == [[300_000, 7] * 2] * 3
    assert sorted(told) == [1, 1, 2 if on_ranks() else 1]
    with pytest.raises(ValueError, match="two levels down"):
        await boss.call(Job(aiompq.run, fails, local_workers=1).options(ranks=3))
    job = Job(aiompq.run, waits, tmp_path, local_workers=1).options(ranks=3)
    async with boss.queue([job]) as queue:
        await until((tmp_path / "started").exists)
        queue.cancel()
        assert await collect(queue) == []
    await until(lambda: not boss.info().busy)
    assert ((tmp_path / "interrupted").exists(), boss.info().workers) == (True, WORKERS)


def heavy(depth, array):
    assert (array == depth).all()
    for _ in range(2 if depth else 0):
        current_worker().submit(Job(heavy, depth - 1, array - 1))
    array[:] = -1
    time.sleep(0.003)
    return rank()


def kept_bytes():
    return current_worker()._effects._kept._bytes


@scenario
async def test_large_arguments_pass_the_boss_by(boss):
    transport, seen = boss._engine.pool.transport, []
    receive = transport.receive

    def counting():
        if frame := receive():
            seen.append(len(frame[1]) + sum(map(len, frame[2])))
        return frame

    transport.receive = counting
    try:
        ranks = await boss.run_jobs([Job(heavy, 6, np.full(1 << 18, 6))])
    finally:
        del transport.receive
    assert (len(ranks), len(set(ranks)) > 1) == (127, True)
    if on_ranks() and not boss._engine.options.processes:
        assert sum(seen) < 0.01 * 126 * (2 << 20)
    async with boss.queue([Job(heavy, 9, np.full(1 << 18, 9))]) as queue:
        for _ in range(20):
            await anext(queue)
    while any(await boss.broadcast(Job(kept_bytes))):
        await anyio.sleep(0.02)


def leave_a_message_unreceived(name):
    comm = current_worker().comm
    if comm.rank == 1:
        comm.send(name, 0)
        comm.send(f"the rest of {name}", 0)
    return comm.rank or comm.recv(source=1)


@scenario
async def test_no_message_reaches_a_later_job(boss):
    if on_ranks():
        for name in "abcdef":
            assert await boss.call(Job(leave_a_message_unreceived, name).options(ranks=2)) == name


@scenario
async def test_a_deadlock_is_found_when_a_wide_job_holds_every_worker(boss):
    @boss.on(Note)
    async def call(note):
        return await boss.call(Job(abs, 1))

    if on_ranks():
        with pytest.raises(aiompq.AiompqError, match="deadlock"):
            await boss.call(Job(lambda: is_first() and ask(0)).options(ranks=WORKERS))


def run_a_program(path):
    subprocess.run(["sh", "-c", f"echo $$ > {path}; exec sleep 20"], check=False)


async def has_a_program_run(boss, path):
    await boss.call(Job(run_a_program, path))


def return_after(path):
    block_until(path / "go")
    return "in time"


@scenario
async def test_a_busy_boss_does_not_make_a_job_late(boss, tmp_path):
    job = Job(return_after, tmp_path).options(ranks=2, timeout=2)
    async with boss.queue([job]) as queue:
        await until(lambda: boss.info().busy)
        (tmp_path / "go").touch()
        time.sleep(2.5)
        assert [result async for result in queue] == ["in time"]


def has_ended(path):
    try:
        return psutil.Process(int(path.read_text())).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@scenario
async def test_a_time_out_ends_the_programs_of_every_rank(boss, tmp_path):
    path = tmp_path / "pid"
    jobs = [Job(lambda: is_last() and run_a_program(path))]
    for job in jobs + [Job(aiompq.run, has_a_program_run, path)] * on_ranks():
        with pytest.raises(JobTimeout):
            await boss.call(job.options(ranks=2, timeout=1))
        await until(lambda: has_ended(path) and not boss.info().busy)
        assert boss.info().workers == WORKERS


@scenario
async def test_a_job_withdrawn_as_it_starts_leaves_no_rank_waiting(boss):
    for turn in range(100):
        with anyio.move_on_after(turn * 2e-5):
            await boss.call(Job(everyone, 1).options(ranks=WORKERS))
        await until(lambda: not boss.info().busy)
    assert boss.info().workers == WORKERS


def wait_on_an_executor(folder):
    try:
        with aiompq.start(), aiompq.Executor() as pool:
            pool.submit(begin_and_block, folder).result()
    finally:
        (folder / "left").touch()


def begin_and_block(folder):
    (folder / "began").touch()
    block_until(folder / "never")


@scenario
async def test_an_executor_in_a_job_of_one_rank_stops_with_that_job(boss, tmp_path):
    async with boss.queue([Job(wait_on_an_executor, tmp_path).options(ranks=1)]) as queue:
        await until((tmp_path / "began").exists)
        queue.cancel()
    await until((tmp_path / "left").exists)
    assert await boss.broadcast(Job(echo, 1)) == [1] * WORKERS


def fail_before_the_run():
    if is_last():
        boom()
    aiompq.run(echo)


@scenario(grace=0.5)
async def test_ranks_that_wait_for_a_failed_one_to_join_their_run_are_not_written_off(boss):
    with pytest.raises(ValueError, match="boom"):
        await boss.call(Job(fail_before_the_run).options(ranks=WORKERS))
    assert await boss.broadcast(Job(echo, 1)) == [1] * WORKERS
