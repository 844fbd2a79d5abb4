import os
import re
import signal

import pytest

from aiompq._boss.journal.file import read_counts
from tests.launching import MPIEXEC, ULFM, Launch, has_ulfm, launch
from tests.mpi.test_examples import last_line
from tests.mpi.test_stopping import PROGRAMS
from tests.resuming.optimiser import kill_and_resume

pytestmark = [pytest.mark.mpi, pytest.mark.every_mpi]
needs_ulfm = pytest.mark.skipif(not (MPIEXEC and has_ulfm()), reason="needs Open MPI 5")


def mortal(ranks, *args, flags=ULFM):
    return launch(ranks, "-m", "tests.mpi.mortal", *args, flags=flags)


@needs_ulfm
def test_a_job_that_kills_three_workers_fails_alone():
    outcome = mortal(6, "poison")
    assert outcome.status == 0, outcome.err
    counts, broadcast, pinned = outcome.out.splitlines()
    assert counts == "4999 [((True,), 'WorkerLostError')] 3"
    assert broadcast == "[(300000, 1), (300000, 1)]"
    assert "which is gone" in pinned
    assert outcome.err.count("has died") == 3


@needs_ulfm
def test_a_broadcast_and_a_second_run_go_on_without_the_dead():
    outcome = mortal(4, "broadcast_kills_one+broadcast_kills_one")
    assert (outcome.status, outcome.out) == (0, "[1, 1]\n[1]\n"), outcome.err


@needs_ulfm
def test_input_is_still_read_when_all_that_waited_was_pinned_to_the_dead():
    assert mortal(3, "pinned_input").out == "[] 3000\n"


@needs_ulfm
def test_no_worker_left():
    outcome = mortal(3, "everyone_dies")
    assert outcome.status != 0
    assert "WorkerLostError: every worker is gone" in outcome.err


@needs_ulfm
def test_a_worker_that_exits_counts_as_dead(tmp_path):
    assert mortal(4, "worker_exits", tmp_path / "attempts").out == "survived\n"


@needs_ulfm
def test_workers_end_when_the_boss_dies():
    with Launch(3, *PROGRAMS, "waits", flags=ULFM, limit=30) as running:
        running.wait_for("ready")
        os.kill(int(re.search(r"boss 0 (\d+)", running.output())[1]), signal.SIGKILL)
        outcome = running.finish()
    assert outcome.status != 0
    assert outcome.err.count("the boss has died") == 1


@pytest.mark.parametrize("flags", [(), pytest.param(ULFM, marks=needs_ulfm)], ids=["plain", "ulfm"])
def test_a_stuck_worker_is_written_off(flags):
    outcome = mortal(3, "stuck", flags=flags)
    assert re.findall("workers: (.)", outcome.out) == ["2", "1"]
    assert outcome.out.endswith("returned 4950\n")
    assert "stuck in tests.mpi.programs.stuck_in_c" in outcome.err
    assert (outcome.status == 0) == bool(flags)


@needs_ulfm
def test_a_stuck_rank_that_nobody_can_kill_does_not_keep_the_launcher():
    outcome = mortal(3, "stuck", "a_host_each")
    assert outcome.out.endswith("returned 4950\n")
    assert "will end by a signal to its launcher" in outcome.err


def test_sigterm_flushes_the_journal(tmp_path):
    assert mortal(3, "slow_map", tmp_path / "journal", flags=()).status == 128 + signal.SIGTERM
    assert read_counts(tmp_path / "journal") == (9, 1, 0, True)


@pytest.mark.parametrize("command", ["queens.py 9", "uts.py small"])
def test_examples_take_a_journal(tmp_path, command):
    command += f" --journal {tmp_path / 'journal'}"
    assert last_line(3, command) == last_line(0, command)
    assert read_counts(tmp_path / "journal").pending == 0


@pytest.mark.slow
def test_the_bifurcation_example_resumes_after_a_kill(tmp_path):
    journal = tmp_path / "journal"
    command = "-m", "examples.bifurcation", "square", "--out", tmp_path, "--journal", journal
    with Launch(3, *command) as running:
        while not (journal.exists() and journal.stat().st_size > 100_000):
            running.pause()
    assert "7 branches, 5 bifurcations" in launch(2, *command).out


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode", [pytest.param("workers", marks=needs_ulfm), "everything", "children", "alone"]
)
@pytest.mark.parametrize(("tree", "runs"), [("queens", 2), ("T3", 1)])
def test_a_slice_of_the_chaos(mode, tree, runs):
    outcome = launch(0, "-m", "tests.chaos", mode, tree, "--runs", runs, limit=170)
    assert outcome.status == 0, outcome.out + outcome.err


@pytest.mark.slow
@pytest.mark.parametrize(("where", "programs"), [("memory", 20), ("ranks", 10)])
def test_a_slice_of_the_differential_test(where, programs):
    outcome = launch(0, "-m", "tests.resuming", where, "--programs", programs, limit=170)
    assert outcome.out.startswith(f"{programs} programs, 0 failed"), outcome.out + outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_optimiser_example_resumes_after_a_kill(number, tmp_path):
    kill_and_resume(1, number, tmp_path)


@pytest.mark.slow
@pytest.mark.once
def test_optimisers_on_an_executor_retrace_their_steps_on_ranks(tmp_path):
    outcome = launch(4, "-m", "tests.resuming.executors", tmp_path, limit=150)
    assert (outcome.status, outcome.out, outcome.err) == (0, "7 ways retraced\n", "")


@pytest.mark.slow
@pytest.mark.once
def test_a_stored_width_that_does_not_fit_is_refused_and_kept(tmp_path):
    def run(ranks):
        return mortal(ranks, "sizes_its_wide_job", tmp_path, flags=())

    assert "FileNotFoundError" in run(4).err
    (tmp_path / "mended").touch()
    assert re.search("JournalError: .* ranks=3, while the number of workers is now 2", run(3).err)
    assert run(4).out == "[3]\n"


@pytest.mark.slow
@pytest.mark.parametrize("handler", ["none", "own"])
def test_a_job_whose_program_was_signalled_is_not_finished(handler, tmp_path):
    command = "-m", "tests.mpi.signalled", "runs_programs", tmp_path / "journal", handler
    with Launch(3, *command, 60) as running:
        running.wait_for("started", 2)
        ranks = [p for p in running.processes() if "python" in p.name()]
        while len(programs := [child for rank in ranks for child in rank.children()]) < 2:
            running.pause()
        for process in ranks + programs:  # as a batch system does
            process.terminate()
        running.finish()
    assert launch(3, *command, 0).out.endswith("[0, 0]\n")


@pytest.mark.slow
@needs_ulfm
def test_the_supervisor_example_survives_a_death():
    command = "examples/supervisor.py", "--items", 80
    expected = launch(3, *command).out.splitlines()[-1]
    outcome = mortal(4, "supervised")
    assert (outcome.out.splitlines()[-1], "has died" in outcome.err) == (expected, True)
