"""An `Executor` with a journal."""

import os
import time
from concurrent.futures import CancelledError, as_completed, wait

import pytest

import aiompq
from aiompq import Job
from aiompq._cli.main import main
from aiompq._executor import turnstile
from tests.boss.test_retries import attempt
from tests.launching import launch
from tests.resuming.executors import WAYS, optimise
from tests.scenarios import block_until, boom


@pytest.mark.parametrize("way", WAYS)
def test_an_optimiser_retraces_its_steps(way, tmp_path):
    first = optimise(way, tmp_path / "j", 60, stop_after=35, local_workers=3)
    second = optimise(way, tmp_path / "j", 60, local_workers=2)
    assert (len(second), second[:35]) == (60, first)
    assert optimise(way, tmp_path / "j", 60) == second


def test_this_python_lets_waits_be_seen():
    assert turnstile._waits_can_be_seen()


def test_futures_complete_at_once_where_waits_cannot_be_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(turnstile, "_waits_can_be_seen", lambda: False)
    monkeypatch.setattr(turnstile._Waiters, "append", list.append)
    with aiompq.Executor(journal=tmp_path / "j") as pool:
        assert len(wait([pool.submit(abs, n) for n in range(9)]).done) == 9


def fail_once(path):
    return boom() if attempt(path) == 1 else "mended"


def test_finished_jobs_keep_their_values_and_failed_ones_run_again(tmp_path, capsys):
    values = []
    for is_mended in (False, True):
        with aiompq.Executor(2, journal=tmp_path / "j") as pool:
            flaky = pool.submit(fail_once, tmp_path / "runs")
            values.append([*pool.map(os.urandom, [8, 8, 9]), pool.submit(os.urandom, 8).result()])
        assert (flaky.exception() is None) == is_mended
        assert main(["status", str(tmp_path / "j")]) == 0
        counts = f"{4 + is_mended} done, 0 pending, {1 - is_mended} failed\n"
        assert capsys.readouterr().out == counts
    assert values[0] == values[1]
    assert len(set(values[0])) == 4
    results = {entry.result for entry in aiompq.read_journal(tmp_path / "j")}
    assert results == {*values[0], "mended"}


def test_every_way_of_asking_sees_a_finished_job(tmp_path):
    with aiompq.Executor(journal=tmp_path / "j") as pool, aiompq.Executor() as other:
        polled, waited, called_back, mixed = (pool.submit(abs, n) for n in range(4))
        while not polled.done():
            time.sleep(0.001)
        while not wait([waited], timeout=0).done:
            time.sleep(0.001)
        heard = []
        called_back.add_done_callback(heard.append)
        while not heard:
            time.sleep(0.001)
        assert len(list(as_completed([mixed, other.submit(abs, 9)]))) == 2
        pool.submit(abs, 4)  # Nobody asks about this one, and it must not hold up the next.
        pool.submit(abs, 4).add_done_callback(heard.append)
        while len(heard) < 2:
            time.sleep(0.001)
        last = pool.submit(abs, 5)
    assert "finished" in repr(last)


def test_cancelled_jobs_do_not_run(tmp_path):
    pool = aiompq.Executor(journal=tmp_path / "j", batching=False)
    running = pool.submit(Job(block_until, tmp_path / "go"))
    futures = [pool.submit(attempt, tmp_path / "runs") for _ in range(5)]
    assert futures[0].cancel()
    assert wait(futures[:1]).done == {futures[0]}
    while not pool._dispatcher._tenant._engine.scheduler.busy:
        time.sleep(0.001)
    pool.shutdown(wait=False, cancel_futures=True)
    wait(futures)
    (tmp_path / "go").touch()
    assert running.result() is None
    pool.shutdown()
    with pytest.raises(CancelledError):
        futures[-1].result()
    assert not (tmp_path / "runs").exists()


def test_a_journal_that_cannot_be_used_is_refused_at_once(tmp_path):
    aiompq.run(lambda boss: boss.map(abs, [1], journal=tmp_path / "of a map"))
    (tmp_path / "text").write_text("notes")
    with aiompq.Executor(journal=tmp_path / "in use"):
        for name in ("of a map", "text", "in use", "nowhere/j"):
            with pytest.raises(aiompq.JournalError, match=name):
                aiompq.Executor(journal=tmp_path / name)
    aiompq.Executor(journal=tmp_path / "in use").shutdown()


CTRL_C_MEETS_A_JOB = """
import os, signal, sys, time
from pathlib import Path
import aiompq
from tests.scenarios import block_until

def solve(is_interrupted):
    try:
        if is_interrupted.exists():
            block_until(folder / "waiting")
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.3)
            return "cut short"
    except KeyboardInterrupt:
        return "cut short"
    return "whole"

def run():
    with aiompq.Executor(journal=folder / "j", processes=sys.argv[2] == "children") as pool:
        future = pool.submit(solve, folder / "ctrl-c")
        try:
            (folder / "waiting").touch()
            return future.result()
        except KeyboardInterrupt:
            return future.result()

folder = Path(sys.argv[1])
(folder / "ctrl-c").touch()
first = run()
(folder / "ctrl-c").unlink()
print(first, run(), signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


@pytest.mark.parametrize("workers", ["threads", "children"])
def test_a_value_that_ctrl_c_may_have_spoilt_is_not_kept(workers, tmp_path):
    program = tmp_path / "program.py"
    program.write_text(CTRL_C_MEETS_A_JOB)
    outcome = launch(0, program, tmp_path, workers)
    assert (outcome.out, outcome.err) == ("cut short whole True\n", "")
