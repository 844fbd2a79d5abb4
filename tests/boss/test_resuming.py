"""The running program is the truth, and its journal only remembers what is finished."""

import functools
import itertools
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from collections import OrderedDict
from contextlib import closing
from pathlib import Path

import anyio
import numpy as np
import pytest

import aiompq
from aiompq import Job, JobTimeout, JournalError, current_worker, read_journal
from aiompq._boss.journal import records
from aiompq._boss.journal.file import read_counts
from tests.boss.test_journal import once
from tests.boss.test_retries import attempt
from tests.boss.test_tasks import Note, tell
from tests.samples import program
from tests.scenarios import boom, collect, echo, scenario

SAMPLES = Path(program.__file__).parent


async def started_by(boss, work):
    """The value of the work, and how many jobs it ran."""
    async with boss.events() as events:
        value = await work
    return value, sum([isinstance(event, aiompq.JobStarted) async for event in events])


def search(n, by_task):
    time.sleep(0.01)
    if n == 3:
        return tell("hit") if by_task else "hit"


@scenario
async def test_jobs_after_a_cancel_are_kept(boss, tmp_path):
    async def run(by_task, wanted):
        def refine(note=None):
            queue.cancel()
            for n in range(6):
                queue.submit(Job(echo, n))

        boss.on(Note)(refine)
        jobs, got = [Job(search, n, by_task) for n in range(20)], []
        async with boss.queue(jobs, journal=tmp_path / str(by_task)) as queue:
            async for result in queue:
                refine() if result == "hit" else got.append(result)
                if len(got) == wanted:
                    break
        return sorted(got)

    for by_task in (False, True):
        await run(by_task, 2)
        assert await run(by_task, None) == list(range(6))
        assert await started_by(boss, run(by_task, None)) == (list(range(6)), 0)


def with_default(p):
    def power(x, *, p=p):
        return x**p

    return power


def with_global(scale):
    return eval("lambda x: x * scale", {"scale": scale})


def with_class(k):
    class Model:
        factor = k

        def __call__(self, x):
            return x * self.factor

    return Model()


@scenario
async def test_whatever_can_change_a_result_is_refused_by_name(boss, tmp_path):
    changes = [
        (with_default(2), with_default(3), "function's default p"),
        (with_global(2), with_global(10), "function's global scale"),
        (lambda x: x + 1, lambda x: x - 1, "function's text"),
        (functools.partial(pow, 2), functools.partial(pow, 3), "bound argument 1"),
        (with_class(1), with_class(2), "function's object"),
    ]
    for n, (old, new, cause) in enumerate(changes):
        path = tmp_path / str(n)
        assert await boss.map(old, [2, 3], journal=path) == [old(2), old(3)]
        before = path.read_bytes()
        with pytest.raises(JournalError, match=rf"{cause}.*key=") as refused:
            await boss.map(new, [2, 3], journal=path)
        assert "delete" not in str(refused.value)
        assert path.read_bytes() == before
    await boss.run_jobs([Job(max, 1, 2, key=abs)], journal=tmp_path / "j")
    with pytest.raises(JournalError, match=r"Job\(builtins.max, 1, 2, .*differs in argument 2\."):
        await boss.run_jobs([Job(max, 1, 3, key=abs)], journal=tmp_path / "j")


@scenario(mpi=False)  # it warns
async def test_the_order_of_a_dict_is_never_taken_for_granted(boss, tmp_path):
    for keys in ("ab", "ba", "ba"):
        inputs = [dict.fromkeys(keys)]
        assert await boss.map(list, inputs, journal=tmp_path / "j") == [list(keys)]
    assert [entry.result for entry in read_journal(tmp_path / "j")] == [["b", "a"]]
    await boss.map(list, [OrderedDict.fromkeys("ab")], journal=tmp_path / "k")
    with pytest.raises(JournalError):
        await boss.map(list, [OrderedDict.fromkeys("ba")], journal=tmp_path / "k")


@scenario
async def test_the_present_code_and_options_run(boss, tmp_path):
    def f(x):
        return 12 // (x - 3)

    with pytest.raises(ZeroDivisionError):
        await boss.map(f, range(6), journal=tmp_path / "j")
    done, fallback = read_counts(tmp_path / "j").done, 0

    def f(x):
        return 12 // (x - 3) if x != 3 else fallback

    resumed = await started_by(boss, boss.map(f, range(6), journal=tmp_path / "j"))
    assert resumed == ([-4, -6, -12, 0, 12, 6], 6 - done)
    fallback = 1
    with pytest.raises(JournalError, match="variable fallback"):
        await boss.map(f, range(6), journal=tmp_path / "j")

    job = Job(lambda: [time.sleep(0.01) for _ in range(30)] and current_worker().rank)
    with pytest.raises(JobTimeout):
        await boss.run_jobs([job.options(timeout=0.05, worker=1)], journal=tmp_path / "k")
    assert await boss.run_jobs([job.options(timeout=30, worker=2)], journal=tmp_path / "k") == [2]


@scenario
async def test_other_orders_more_inputs_and_equal_inputs(boss, tmp_path):
    for inputs, new in (([1, 2, 2, 3], 4), ([3, 2, 9, 1, 2, 2], 2), ([2, 2, 2, 9, 1, 3], 0)):
        work = boss.map(str, inputs, journal=tmp_path / "j")
        assert await started_by(boss, work) == (list(map(str, inputs)), new)
    with pytest.raises(JournalError, match=r"builtins.str, 2\)"):
        await boss.map(str, [2, 2, 9, 1, 3], journal=tmp_path / "j")


@scenario(max_queued=5000)
async def test_an_endless_input_that_has_changed_is_refused(boss, tmp_path):
    await boss.map(abs, [-1], journal=tmp_path / "j")
    with pytest.raises(JournalError, match="very many others"):
        await boss.map(abs, itertools.count(), journal=tmp_path / "j")


@pytest.mark.slow
@scenario
async def test_a_wrong_program_does_not_spoil_the_journal(boss, tmp_path):
    async def run(n):
        async with boss.queue(journal=tmp_path / "j") as queue:
            queue.submit(Job(once, n, tmp_path))
            return await collect(queue)

    assert await run(1) == [1]
    with pytest.raises(JournalError, match="argument 1"):
        await run(2)
    assert await run(1) == [1]


@scenario
async def test_paced_submissions_and_phases(boss, tmp_path):
    async def run():
        async def produce():
            for n in range(4):
                queue.submit(Job(lambda n: time.sleep(0.3) or n, n))
                await anyio.sleep(0.03)

        async with boss.queue(journal=tmp_path / "j") as queue, anyio.create_task_group() as tasks:
            tasks.start_soon(produce)
            await anyio.sleep(0.01)
            first = sorted(await collect(queue))
            queue.submit(Job(sum, first))
            return first, await collect(queue)

    assert await run() == ([0, 1, 2, 3], [6])
    assert await started_by(boss, run()) == (([0, 1, 2, 3], [6]), 0)


class Unsteady:
    def __init__(self):
        self.noise = os.urandom(8)


@scenario
async def test_keys_stand_for_content(boss, tmp_path):
    for new in (2, 0):
        shared = await boss.share(Unsteady(), key="tree")
        jobs = [Job(bool, shared), Job(bool, Unsteady()).options(key="other")]
        work = boss.run_jobs(jobs, journal=tmp_path / "j")
        assert await started_by(boss, work) == ([True, True], new)
    with pytest.raises(TypeError, match="key must be a string"):
        Job(abs, 1).options(key=1)


def tell_and_fail_twice(path):
    tell("once")
    return boom() if attempt(path) < 3 else "fine"


@scenario
async def test_collected_failures_run_again_only_on_request(boss, tmp_path):
    told, job = [], Job(tell_and_fail_twice, tmp_path / "attempts")
    boss.on(Note)(lambda note: told.append(note.value))
    for rerun, outcome in [(0, "boom"), (0, "boom"), (1, "boom"), (1, "fine"), (0, "fine")]:
        async with boss.queue(
            [job], "collect", journal=tmp_path / "j", rerun_failed=rerun
        ) as queue:
            assert await collect(queue) + [str(f.error) for f in queue.failures] == [outcome]
        (entry,) = read_journal(tmp_path / "j")
        assert (entry.result or str(entry.error), entry.args) == (outcome, job.args)
        assert told == ["once"]
        told.clear()


@scenario
async def test_the_counts_are_right_after_a_rerun_that_was_broken_off(boss, tmp_path):
    path = tmp_path / "j"
    async with boss.queue(errors="collect", journal=path) as queue:
        queue.submit(Job(boom))
        await collect(queue)
    async with boss.queue(errors="collect", journal=path, rerun_failed=True) as queue:
        queue.submit(Job(boom))
        queue.cancel(queue.submit(Job(echo, 1)))
        queue.cancel()
    assert read_counts(path)[:3] == (0, 1, 0)
    async with boss.queue(errors="collect", journal=path) as queue:
        queue.submit(Job(boom))
        await collect(queue)
    assert read_counts(path)[:3] == (0, 0, 1)


def pick(table, n):
    value = table[n]
    if isinstance(table, np.ndarray):
        table[:] = -1  # each job has a copy of its own
    return float(value)


@pytest.mark.slow
@scenario
async def test_a_large_value_is_stored_and_sent_about_once(boss, tmp_path):
    array, sent, transport = np.arange(500_000.0), [], boss._engine.pool.transport
    send = transport.send

    def counting(rank, body, buffers):
        sent.append(len(body) + sum(buffer.nbytes for buffer in buffers))
        send(rank, body, buffers)

    transport.send = counting
    tables = array, array.tolist()
    ways = [[Job(pick, table, n) for n in range(40)] for table in tables]
    ways += [[Job(functools.partial(pick, array), n) for n in range(40)]]
    ways += [[Job(lambda n: float(array[n]), n) for n in range(40)]]
    try:
        for n, jobs in enumerate(ways):
            sent.clear()
            assert sorted(await boss.run_jobs(jobs, journal=tmp_path / str(n))) == list(range(40))
            assert (tmp_path / str(n)).stat().st_size < 1.3 * array.nbytes
            assert sum(sent) < 5 * array.nbytes  # to three workers, and one first sight
    finally:
        del transport.send
    for n in range(9):
        array[77] = n  # between the samples by which it is looked up
        assert await boss.call(Job(pick, array, 77)) == n


def submit_code():
    current_worker().submit(Job(lambda: current_worker().state["missing"]))


async def test_stored_code_needs_the_same_python(tmp_path, monkeypatch):
    def nested(x):
        return x

    async with aiompq.open_boss() as boss:
        await boss.map(nested, [1], journal=tmp_path / "given")
        with pytest.raises(KeyError):
            await boss.run_jobs([Job(submit_code)], journal=tmp_path / "stored")
        old = records.PYTHON
        monkeypatch.setattr(records, "PYTHON", "3.99")
        assert await boss.map(nested, [1, 2], journal=tmp_path / "given") == [1, 2]
        with pytest.raises(JournalError, match=rf"Python {old}.*Python 3.99"):
            await boss.run_jobs([Job(submit_code)], journal=tmp_path / "stored")


def cut_short(path):
    if attempt(path) == 1:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.1)
        current_worker().submit(Job(echo, "its child"))
        return "truncated"
    return "whole"


async def test_a_signal_that_the_program_handles_also_taints_running_jobs(tmp_path):
    before = signal.signal(signal.SIGTERM, handler := lambda number, frame: None)
    try:
        async with aiompq.open_boss() as boss:
            for results in (["its child", "truncated"], ["whole"], ["whole"]):
                jobs = [Job(cut_short, tmp_path / "attempts")]
                assert sorted(await boss.run_jobs(jobs, journal=tmp_path / "j")) == results
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


async def test_read_journal_during_a_run(tmp_path):
    jobs = [Job(pow, 2, exp=3), Job(boom), Job(np.sum, np.ones(9000))]
    async with aiompq.open_boss() as boss, boss.queue(jobs, "collect", journal=tmp_path / "j") as q:
        await collect(q)
        while len(entries := list(read_journal(tmp_path / "j"))) < 3:
            await anyio.sleep(0.02)
    assert entries[0] == aiompq.JournalEntry("builtins.pow", (2,), {"exp": 3}, 8, None)
    assert (repr(entries[1].error), entries[2].result) == ("ValueError('boom')", 9000)


def test_a_reader_never_writes(tmp_path):
    """A write whose lock cannot be seen looks like that of a dead writer."""
    live, seen = shutil.copy(SAMPLES / "finished-2.sqlite", tmp_path / "live"), tmp_path / "seen"
    with closing(sqlite3.connect(live)) as db:
        db.execute("PRAGMA cache_size = 1")
        db.execute("UPDATE counts SET done = 999")
        db.execute("INSERT INTO log VALUES (99, 0, ?)", [bytes(1 << 20)])
        copies = [shutil.copy(f"{live}{end}", f"{seen}{end}") for end in ("", "-journal")]
    before = [Path(copy).read_bytes() for copy in copies]
    assert read_counts(seen).done == len(list(read_journal(seen))) == 7
    assert [Path(copy).read_bytes() for copy in copies] == before


@pytest.mark.parametrize("name", [f"{end}-{n}" for n in (1, 2, 3) for end in ("half", "finished")])
async def test_the_samples_resume(name, tmp_path):
    for end in ("", "-map"):
        shutil.copy(SAMPLES / f"{name}.sqlite{end}", tmp_path / f"j{end}")
    done = read_counts(tmp_path / "j").done
    assert len(list(read_journal(tmp_path / "j"))) == done
    for new in (7 - done, 0):
        async with aiompq.open_boss() as boss:
            outcome, started = await started_by(boss, program.main(boss, tmp_path / "j", True))
        results = [2, 40_000, 4999, 5, 5, 9998, {"a": 1}]
        assert outcome == ([32, 9], results, [{"x", "y"}, "late"])
        assert started == 1 + new  # the first is a broadcast


async def test_the_sample_of_calls_resumes(tmp_path):
    path = shutil.copy(SAMPLES / "calls-3.sqlite", tmp_path)
    assert [entry.result for entry in read_journal(path)] == ["c", "b", "a"]
    async with aiompq.open_boss() as boss:
        seen, started = await started_by(boss, program.make_calls(boss, path))
    assert (seen, started) == (["told c", "c", "told b", "b", "told a", "a"], 0)


PEAK = """
import sys, numpy as np, aiompq
async def main(boss):
    jobs = (aiompq.Job(np.full, 1 << 18, n) for n in range(150))
    async with boss.queue(jobs, journal=sys.argv[1]) as queue:
        print(sum([1 async for _ in queue]))
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
aiompq.run(main)
"""


def test_a_resume_streams_large_results(tmp_path):
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", PEAK, tmp_path / "j"], timeout=99)
    count, peak_kib = map(int, printed.split())
    assert (count, peak_kib < 160 * 1024) == (150, True)  # the results take 300 MiB


def potential(kind):
    if kind == "harmonic":

        def v(x):
            return x**2
    else:

        def v(x):
            return x**4

    return v


def generated(body):
    exec(f"def made(x): return {body}", scope := {})
    return scope["made"]


def at_ten(fn):
    return fn(10)


@scenario
async def test_functions_of_one_name_are_told_apart(boss, tmp_path):
    pairs = [potential("harmonic"), potential("quartic")], [generated("x**2"), generated("x**4")]
    for n, both in enumerate(pairs):
        await boss.map(at_ten, both[1:], journal=tmp_path / str(n))
        assert await boss.map(at_ten, both, journal=tmp_path / str(n)) == [100, 10_000]
    jobs = [Job(v, 10) for v in pairs[0]]
    await boss.run_jobs(jobs[1:], journal=tmp_path / "j")
    with pytest.raises(JournalError, match="different names"):
        await boss.run_jobs(jobs, journal=tmp_path / "j")
    assert sorted(await boss.run_jobs(jobs[::-1], journal=tmp_path / "j")) == [100, 10_000]


def step(n, best):
    time.sleep(0.005)
    tell(n)
    return n


@scenario
async def test_results_and_tells_keep_their_order(boss, tmp_path):
    async def run():
        told = []
        boss.on(Note)(lambda note: told.append(note.value))
        async with boss.queue([Job(step, n, 0) for n in range(6)], journal=tmp_path / "j") as queue:
            async for n in queue:
                if n < 6:
                    queue.submit(Job(step, n + 6, len(told)))
        return sorted(told)

    assert await run() == await run() == await run() == list(range(12))


@scenario
async def test_no_job_runs_until_the_old_inputs_have_all_come(boss, tmp_path):
    """Nothing is written until then, so a stop would lose such a job's result."""

    def slowly(numbers):
        for number in numbers:
            time.sleep(0.002)
            yield number

    async def by_imap(inputs, journal):
        async with boss.imap(abs, inputs, journal=journal) as values:
            return await collect(values)

    async def by_map(inputs, journal):
        return await boss.map(abs, inputs, journal=journal)

    async def refused(work):
        with pytest.raises(JournalError, match="other inputs"):
            await work

    for run in (by_map, by_imap):
        journal = tmp_path / run.__name__
        # This leaves an input, and no result.
        with pytest.raises(TypeError):
            await run(["text"], journal)
        assert await started_by(boss, refused(run(slowly(range(30)), journal))) == (None, 0)
        journal = tmp_path / f"finished {run.__name__}"
        await run([-1], journal)
        assert await started_by(boss, refused(run(slowly(range(30)), journal))) == (None, 0)
