import importlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import anyio
import psutil
import pytest

from aiompq import AiompqError, Job, JobTimeout, current_worker
from tests.boss.test_tasks import Note, tell
from tests.scenarios import block_until, boom, collect, echo, on_threads, scenario, until


def attempt(path):
    """How often this has been called with this path."""
    with path.open("a") as file:
        file.write("x")
        return file.tell()


def flaky(path, successful_attempt):
    number, worker = attempt(path), current_worker()
    names = ["a", "b", "b", "c"][: number + 1]
    for name in names[:: (-1) ** number]:
        # Equal sets that iterate, and so pickle, differently.
        worker.submit(Job(echo, (name, set([0, 8, 16][:: (-1) ** number]))))
        tell(name)
    if number < successful_attempt:
        boom()


@scenario
async def test_a_retried_job_has_each_effect_once(boss, tmp_path):
    told = []
    boss.on(Note)(lambda note: told.append(note.value))
    results = await boss.run_jobs([Job(flaky, tmp_path / "a", 3).options(retries=2)])
    assert sorted(name for name, _ in results) == sorted(told) == ["a", "b", "b", "c"]
    with pytest.raises(ValueError, match="boom"):
        await boss.call(Job(flaky, tmp_path / "b", 3).options(retries=1))
    assert (tmp_path / "b").read_text() == "xx"


def run_programs_from_threads():
    with ThreadPoolExecutor(1) as pool:
        for _ in range(4):
            pool.submit(subprocess.run, ["sleep", "60"])
        try:
            time.sleep(60)
        finally:
            pool.shutdown()


@scenario
async def test_a_time_out_ends_programs_that_start_while_the_job_unwinds(boss):
    if not on_threads():
        with pytest.raises(JobTimeout, match="was interrupted"):
            await boss.call(Job(run_programs_from_threads).options(timeout=0.2))
    assert boss.info().workers == 3


def fickle(path):
    number = attempt(path)
    current_worker().submit(Job(echo, number))
    if number == 1:
        boom()


@scenario
async def test_a_job_that_changes_its_mind_is_an_error(boss, tmp_path):
    with pytest.raises(AiompqError, match="fickle behaved differently"):
        await boss.run_jobs([Job(fickle, tmp_path / "a").options(retries=5)])
    assert (tmp_path / "a").read_text() == "xx"


def tell_leaves(node, path=None):
    work, shed = current_worker().local_queue([node], tell_leaves), False
    number, expected = attempt(path) if path else 9, 1
    for node in work:
        shed |= len(work) != expected - 1
        time.sleep(0.0005)
        if node >= 256:
            tell(node)
            if number < 3 and (shed or not len(work)):
                boom()
        else:
            work.push(2 * node)
            work.push(2 * node + 1)
        expected = len(work)


@scenario
async def test_a_local_queue_sheds_again_where_it_did_before(boss, tmp_path):
    told = []
    boss.on(Note)(lambda note: told.append(note.value))
    await boss.call(Job(tell_leaves, 1, tmp_path / "a").options(retries=2))
    assert sorted(told) == list(range(256, 512))


def stubborn(path, slow_attempts):
    try:
        if attempt(path) <= slow_attempts:
            while True:
                try:  # noqa: SIM105
                    time.sleep(0.005)
                except Exception:
                    pass
        return "in time"
    finally:
        path.with_suffix(".clean").touch()


@scenario
async def test_a_time_out_interrupts_the_job(boss, tmp_path):
    jobs = [Job(stubborn, tmp_path / "a", 9).options(timeout=0.2), Job(echo, 1).options(timeout=60)]
    async with boss.queue(jobs, errors="collect") as queue:
        assert await collect(queue) == [1]
    (failure,) = queue.failures
    assert isinstance(failure.error, JobTimeout)
    assert "in stubborn" in str(failure.error.__cause__)
    assert (tmp_path / "a.clean").exists()
    assert (
        await boss.call(Job(stubborn, tmp_path / "b", 1).options(timeout=0.3, retries=9))
        == "in time"
    )
    assert boss.info().workers == 3


def is_running(path):
    try:
        return psutil.Process(int(path.read_text())).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def start_program(how, path):
    command = f"sh -c 'echo $$ > {path}; exec sleep 60'; true"
    if how == "server":  # it starts its own program only during the next job
        script = f"while [ ! -e {path}.go ]; do sleep 0.01; done; {command}"
        current_worker().state["server"] = subprocess.Popen(script, shell=True)
    elif how == "system":
        os.system(command)
    elif how == "orphan":
        os.system(f"({command}) &")
        time.sleep(60)
    else:
        path.with_name("server.go").touch()
        subprocess.run(command, shell=True)


@scenario
async def test_a_time_out_ends_the_jobs_programs_and_no_others(boss, tmp_path):
    async def time_out(how, worker):
        with pytest.raises(JobTimeout, match="was interrupted"):
            job = Job(start_program, how, tmp_path / how)
            await boss.call(job.options(timeout=1, worker=worker))
        await until(lambda: not is_running(tmp_path / how))

    await boss.call(Job(start_program, "server", tmp_path / "server").options(worker=1))
    async with anyio.create_task_group() as tasks:
        for worker, how in enumerate(["shell", "system", "orphan"][: 3 - on_threads()], 1):
            tasks.start_soon(time_out, how, worker)
    assert is_running(tmp_path / "server")
    os.kill(int((tmp_path / "server").read_text()), signal.SIGPIPE)
    await boss.call(Job(lambda: current_worker().state["server"].wait()).options(worker=1))


def deaf_until(path):
    while not path.exists():
        with suppress(BaseException):
            block_until(path)


@scenario(mpi=False, local_workers=1, grace=0.3)
async def test_a_stuck_thread_is_replaced(boss, tmp_path):
    small, large = await boss.share(7), await boss.share(bytes(100_000))
    await boss.call(Job(lambda: large.value))
    jobs = [Job(deaf_until, tmp_path / "go"), Job(lambda: small.value + len(large.value))]
    async with boss.queue((job.options(timeout=0.3) for job in jobs), errors="collect") as queue:
        assert await collect(queue) == [100_007]
    assert [type(failure.error) for failure in queue.failures] == [JobTimeout]
    (tmp_path / "go").touch()
    assert await boss.map(abs, range(99)) == list(range(99))


SLOW_MODULE = """
import pathlib, time
folder = pathlib.Path(__file__).parent
(folder / "importing").touch()
while not (folder / "go on").exists():
    time.sleep(0.002)
(folder / "imported").touch()
"""


def import_slowly(folder):
    sys.path.insert(0, str(folder))
    try:
        importlib.import_module(folder.name)
    finally:
        sys.path.remove(str(folder))
        sys.modules.pop(folder.name, None)
    block_until(folder / "never")


@scenario
async def test_a_job_is_not_interrupted_in_the_middle_of_an_import(boss, tmp_path):
    """Half an import can spoil a module for every later job, as it does numpy."""
    (tmp_path / f"{tmp_path.name}.py").write_text(SLOW_MODULE)
    async with boss.queue([Job(import_slowly, tmp_path).options(timeout=0.2)]) as queue:
        await until((tmp_path / "importing").exists)
        await anyio.sleep(0.4)
        (tmp_path / "go on").touch()
        with pytest.raises(JobTimeout, match="was interrupted"):
            await collect(queue)
    assert (tmp_path / "imported").exists()


@scenario(grace=2)
async def test_an_import_that_does_not_end_is_interrupted_within_grace(boss, tmp_path):
    (tmp_path / f"{tmp_path.name}.py").write_text(SLOW_MODULE)
    with pytest.raises(JobTimeout, match="was interrupted"):
        await boss.call(Job(import_slowly, tmp_path).options(timeout=0.2))
