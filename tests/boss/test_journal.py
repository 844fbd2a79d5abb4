import os
import pickle
import resource
import shutil
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

import aiompq
from aiompq import Job, JournalError, current_worker
from aiompq._boss.journal.file import Counts, WritableFile, read_counts
from aiompq._cli.main import main
from aiompq._protocol.old_digest import old_digest
from aiompq._worker import local_queue
from tests.boss.test_retries import attempt
from tests.boss.test_tasks import Footnote, Note, ask, tell
from tests.scenarios import boom, collect, echo, scenario, until

SAMPLE = Path(__file__).parent.parent / "samples" / "journal-1.sqlite"


def node(n, shared, folder):
    runs = attempt(folder / str(n))
    if n < 32:
        current_worker().submit(Job(node, 2 * n, shared, folder))
        tell(n)
        if n == 9 and runs == 1:
            boom()
        current_worker().submit(Job(node, 2 * n + 1, shared, folder))
    return n, np.full(5000, shared.value[-1])


def long_walk(start):
    work, nodes = current_worker().local_queue([start], long_walk), 0
    for n in work:
        nodes += 1
        time.sleep(0.001)
        for child in (2 * n, 2 * n + 1) if n < 128 else ():
            work.push(child)
    return nodes


async def test_a_long_local_queue_ends_in_pieces_that_a_journal_keeps(tmp_path, monkeypatch):
    monkeypatch.setattr(local_queue, "_LONGEST_WALK_SECONDS", 0.02)
    async with aiompq.open_boss() as boss:
        assert await boss.run_jobs([Job(long_walk, 1)]) == [255]
        pieces = await boss.run_jobs([Job(long_walk, 1)], journal=tmp_path / "journal")
    assert sum(pieces) == 255
    assert max(pieces) < 64


@scenario
async def test_a_resumed_run_has_each_result_and_tell_once(boss, tmp_path):
    journal, told = tmp_path / "journal", []
    boss.on(Note)(lambda note: told.append(note.value))

    async def run():
        told.clear()
        shared = await boss.share(np.arange(9000))
        try:
            return await boss.run_jobs([Job(node, 1, shared, tmp_path)], journal=journal)
        finally:
            await shared.release()

    def runs():
        return {n: len((tmp_path / str(n)).read_text()) for n in range(1, 64)}

    with pytest.raises(ValueError, match="boom"):
        await run()
    counts = read_counts(journal)
    assert counts.failed == 1
    for _ in range(2):
        results = await run()
        assert sorted(n for n, _ in results) == list(range(1, 64))
        assert all(array[0] == 8999 and array.flags.writeable for _, array in results)
        assert sorted(told) == list(range(1, 32))
        assert sum(count == 1 for count in runs().values()) >= counts.done
        after = runs()
    await run()
    assert runs() == after
    assert read_counts(journal) == (63, 0, 0, True)
    assert journal.stat().st_mode & 0o777 == 0o600
    assert not (tmp_path / "journal.lock").exists()


def once(n, folder):
    assert attempt(folder / str(n)) == 1
    return n or None


@scenario
async def test_map_checks_its_inputs_and_changes_nothing(boss, tmp_path):
    journal = tmp_path / "journal"
    for _ in range(2):
        assert await boss.map(once, range(50), [tmp_path] * 50, journal=journal) == [
            None,
            *range(1, 50),
        ]
    before = journal.read_bytes()
    for fn, inputs in (
        (once, range(1, 51)),
        (once, range(49)),
        (max, range(50)),
    ):
        with pytest.raises(JournalError, match="other inputs"):
            await boss.map(fn, inputs, [tmp_path] * 99, journal=journal)
    assert journal.read_bytes() == before


async def numbers(count):
    for n in range(count):
        yield Job(echo, n)


@scenario
async def test_a_queue_that_was_left_goes_on(boss, tmp_path):
    for wanted in (10, 3000, None):
        seen = []
        async with boss.queue(numbers(6000), journal=tmp_path / "journal") as queue:
            async for n in queue:
                seen.append(n)
                if len(seen) == wanted:
                    break
    assert sorted(seen) == list(range(6000))


@pytest.mark.slow
@scenario
async def test_the_boss_may_repeat_its_own_submissions(boss, tmp_path):
    async def run(first, last, stop=None):
        seen = []
        async with boss.queue(journal=tmp_path / "journal") as queue:
            queue.submit(Job(once, first, tmp_path))
            queue.cancel(queue.submit(Job(boom)))
            async for n in queue:
                seen.append(n)
                if n == stop:
                    break
                if n < last:
                    queue.submit(Job(once, n + 1, tmp_path))
        return seen

    assert await run(1, 9, stop=4) == [1, 2, 3, 4]
    assert await run(1, 9) == await run(1, 9) == list(range(1, 10))
    for other in ((20, 29), (1, 5)):
        with pytest.raises(JournalError, match="other inputs"):
            await run(*other)


@scenario
async def test_collected_failures_and_asks_come_back(boss, tmp_path):
    asked = []
    for _ in range(2):
        jobs = [Job(boom, "kept"), Job(ask, 7)]
        async with boss.queue(jobs, errors="collect", journal=tmp_path / "journal") as queue:

            @boss.on(Note)
            async def handle(note):
                asked.append(note.value)
                return len(asked)

            assert await collect(queue) == [1]
        assert [(f.job, repr(f.error)) for f in queue.failures] == [(jobs[0], "ValueError('kept')")]
    assert asked == [7, 7]


def submit_and_tell():
    for _ in range(50):  # past the effects that leave one by one
        current_worker().submit(Job(echo, 1))
    tell(0)


@scenario
async def test_a_failure_in_the_middle_of_a_frame_doubles_nothing(boss, tmp_path):
    for handler in (lambda note: boom(), echo):
        boss.on(Note)(handler)
        with suppress(ValueError):
            results = await boss.run_jobs([Job(submit_and_tell)], journal=tmp_path / "journal")
    assert results == [1] * 50


def tell_and_fail_once(n, folder):
    if folder:
        tell(n)
        if attempt(folder / "attempts") == 1:
            boom()
    return n


@scenario(mpi=False, local_workers=1)
async def test_a_half_done_job_keeps_its_history_among_others(boss, tmp_path):
    told = []
    boss.on(Note)(lambda note: told.append(note.value))
    jobs = [Job(tell_and_fail_once, 0, None), Job(tell_and_fail_once, 1, tmp_path)]
    with closing(WritableFile(str(tmp_path / "journal"))) as file:
        inputs = [old_digest((job.fn, job.args, {}), {}) for job in jobs]
        items = [pickle.dumps((job.args, {})) for job in jobs]
        name = f"{__name__}.tell_and_fail_once"
        records = [("jobs", 0, name, None, (0, None, 0, None), items, inputs)]
        records.append(("effects", 1, old_digest(Footnote(1), {}), []))
        file.append([pickle.dumps(records)], {}, Counts())
    attempt(tmp_path / "attempts")
    await boss.map(tell_and_fail_once, range(999), [None] * 999)  # so that it will be batched
    assert sorted(await boss.run_jobs(jobs, journal=tmp_path / "journal")) == [0, 1]
    assert told == []


@scenario
async def test_replayed_handlers_may_wait_for_each_other(boss, tmp_path):
    for _ in range(2):
        arrived = []

        @boss.on(Note)
        async def meet(note, arrived=arrived):
            arrived.append(note)
            await until(lambda: len(arrived) == 2)
            return sum(await boss.map(abs, [-1], journal=tmp_path / f"inner {note.value}"))

        jobs = [Job(ask, rank).options(worker=rank) for rank in (1, 2)]
        assert await boss.run_jobs(jobs, journal=tmp_path / "journal") == [1, 1]


async def test_other_files_are_refused_and_left_alone(tmp_path, capsys):
    text, foreign, newer, damaged = (tmp_path / name for name in "abcd")
    text.write_text("my thesis")
    shutil.copy(SAMPLE, newer)
    for path, statement in ((foreign, "CREATE TABLE log (x)"), (newer, "PRAGMA user_version = 4")):
        with closing(sqlite3.connect(path)) as db:
            db.execute(statement)
    damaged.write_bytes(SAMPLE.read_bytes().replace(b"builtins.abs", b"builtins.bin"))
    causes = {
        text: "not an aiompq",
        foreign: "not an aiompq",
        newer: "newer aiompq",
        damaged: "damaged",
    }
    async with aiompq.open_boss() as boss:
        for path, cause in causes.items():
            before = path.read_bytes()
            with pytest.raises(JournalError, match=cause):
                await boss.run_jobs([], journal=path)
            assert path.read_bytes() == before
        for path, cause in ((tmp_path, "regular file"), (tmp_path / "no/folder", "No such file")):
            with pytest.raises(JournalError, match=cause):
                await boss.run_jobs([], journal=path)
    assert main(["status", str(text)]) == main(["status", str(tmp_path / "missing")]) == 1
    assert "not an aiompq journal" in capsys.readouterr().err
    assert sorted(os.listdir(tmp_path)) == list("abcd")


async def test_a_second_writer_is_refused_but_status_works(tmp_path, capsys):
    async with aiompq.open_boss() as boss, boss.queue(journal=tmp_path / "journal"):
        with pytest.raises(JournalError, match="in use"):
            await boss.run_jobs([], journal=tmp_path / "journal")
        assert main(["status", str(tmp_path / "journal")]) == 0
    assert capsys.readouterr().out.startswith("0 done, 0 pending, 0 failed")


async def test_a_full_disk_is_an_error_and_loses_nothing_written(tmp_path):
    limits, sizes = resource.getrlimit(resource.RLIMIT_FSIZE), list(range(1 << 20, (1 << 20) + 40))
    async with aiompq.open_boss() as boss:
        resource.setrlimit(resource.RLIMIT_FSIZE, (20 << 20, limits[1]))
        try:
            with pytest.raises(JournalError, match="full"):
                await boss.map(bytes, sizes, journal=tmp_path / "journal")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert list(map(len, await boss.map(bytes, sizes, journal=tmp_path / "journal"))) == sizes


def sample_parent(shared, labels):
    """Stored by name in the sample. The run that wrote it failed where `state` is missing."""
    current_worker().submit(Job(abs, -len(labels)).options(priority=1))
    tell(labels)
    return current_worker().state["sample"] + shared.value[1]


async def run_sample(boss, path, told):
    boss.on(Note)(lambda note: told.append(note.value))
    shared = await boss.share(np.arange(3, dtype="<i4"))
    jobs = [Job(abs, -5), Job(bytes, 33_000), Job(sample_parent, shared, {"x", "y"})]
    return await boss.run_jobs(jobs, journal=path)


async def test_the_sample_of_format_1_resumes(tmp_path):
    path, told = shutil.copy(SAMPLE, tmp_path), []
    assert read_counts(path)[::2] == (2, 1)
    async with aiompq.open_boss() as boss:
        await boss.call(Job(lambda: current_worker().state.update(sample=10)))
        results = await run_sample(boss, path, told)
    assert results[:2] == [5, bytes(33_000)]
    assert (sorted(results[2:]), told) == ([2, 11], [{"x", "y"}])
