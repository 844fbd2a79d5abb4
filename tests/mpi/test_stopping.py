"""However a run stops, it ends: no rank is left, and the status and the cause tell the truth."""

import os
import re
import signal

import pytest

from tests.launching import Launch, is_open_mpi, launch

pytestmark = [pytest.mark.mpi, pytest.mark.every_mpi]

PROGRAMS = "-m", "tests.mpi.programs"
CAUSE = "ValueError: the cause"


def run(*args, ranks=3, **how):
    return launch(ranks, *PROGRAMS, *args, limit=30, **how)


@pytest.mark.parametrize(
    "name", ["job_raises", "raises_before_opening", "first_of_two_runs_raises"]
)
def test_an_uncaught_exception_is_printed_once(name):
    outcome = run(name)
    assert outcome.status != 0
    assert outcome.err.count(CAUSE) == 1


def test_a_misspelt_option_is_reported_once():
    outcome = run("misspelt_option")
    assert outcome.status != 0
    assert outcome.err.count("Did you mean 'grace'?") == 1


@pytest.mark.parametrize(("name", "status"), [("raises", 1), ("exits", 3), ("returns", 0)])
def test_sleeping_jobs_are_interrupted_and_clean_up(name, status):
    outcome = run(f"main_{name}")
    assert outcome.status == status
    assert outcome.out.count("sleeping") == outcome.out.count("cleaned up") == 2
    assert outcome.err.count(CAUSE) == (name == "raises")
    assert status or outcome.err == ""


@pytest.mark.slow
def test_an_exit_does_not_leave_workers_waiting_for_the_next_run():
    assert run("first_of_two_runs_exits").status != 0


def test_a_job_stuck_in_c_ends_by_abort():
    outcome = run("main_raises_while_stuck", env={"AIOMPQ_GRACE": "1"})
    assert outcome.status != 0
    assert "buffered" in outcome.out
    assert outcome.err.count(CAUSE) == 1
    assert re.search(r"after 1 s .* rank 2 \(.+\) in job stuck_in_c", outcome.err)


def signalled(program, target, number, ranks=3):
    with Launch(ranks, *PROGRAMS, program, limit=30) as running:
        running.wait_for("ready")
        pids = dict(re.findall(r"(?:boss|sleeping) (\d+) (\d+)", running.output()))
        os.kill(running.process.pid if target == "mpiexec" else int(pids[target]), number)
        return running.finish()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda s: s.name)
@pytest.mark.parametrize("target", ["mpiexec", "0", "2"])
def test_a_signal_never_looks_like_success(target, number):
    outcome = signalled("waits", target, number)
    assert outcome.status != 0
    if target != "mpiexec":
        assert outcome.out.count("cleaned up") == 2
        assert outcome.err.count(number.name) + outcome.err.count("\nKeyboardInterrupt") == 1


@pytest.mark.parametrize(
    ("program", "ranks"), [("blocks", 3), ("never_opens", 3), ("never_opens", 0)]
)
def test_a_signal_reaches_a_boss_that_is_not_polling(program, ranks):
    outcome = signalled(program, "0", signal.SIGTERM, ranks)
    assert outcome.status == 128 + signal.SIGTERM
    assert "stopped by SIGTERM" in outcome.err


def test_a_signal_reaches_a_worker_that_is_in_c():
    outcome = signalled("waits_for_c", "1", signal.SIGTERM)
    assert outcome.status != 0
    assert "received SIGTERM" in outcome.err


def test_a_segfault_names_its_line():
    outcome = run("segfault")
    assert outcome.status != 0
    assert "in string_at" in outcome.err


@pytest.mark.parametrize("status", [0, 5])
def test_an_abrupt_exit_ends_the_run(status):
    outcome = run("exit_abruptly", status)
    # MPICH's launcher may pass on a status of 0; docs/limits.md says so.
    assert outcome.status != 0 or (status == 0 and not is_open_mpi())


@pytest.mark.parametrize("receiver", ["boss", "worker"])
def test_a_foreign_frame_names_its_sender(receiver):
    outcome = run("damaged_frame", receiver)
    assert outcome.status != 0
    assert "rank 1 sent a damaged or foreign frame" in outcome.err
