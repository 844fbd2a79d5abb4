import os
import re
import signal

import pytest

from tests.launching import Launch, launch

pytestmark = pytest.mark.mpi

PROGRAM = "-m", "tests.mpi.crashing"
anywhere = pytest.mark.parametrize("ranks", [0, 3])


@anywhere
def test_a_crash_costs_one_job(ranks):
    outcome = launch(ranks, *PROGRAM, "crashes")  # which also waits for the orphaned `sleep`
    assert outcome.status == 0, outcome.err
    first, *failures, shares, classes, ports, mpi = outcome.out.splitlines()
    expected = [
        r"Job\(holds_the_gil\) JobTimeout .*crashing.py.* in holds_the_gil",
        r"Job\(locks\) SerializationError .*Move it to a module",
        r"Job\(solver, 300\) WorkerLostError .*3 processes.*SIGSEGV.*crashing.py.* in solver",
        r"Job\(solver, 400\) WorkerLostError .*exited with status 0",
        r"Job\(solver, 500\) WorkerLostError .*SIGKILL, perhaps for lack of memory",
    ]
    for pattern, failure in zip(expected, sorted(failures), strict=True):
        assert re.match(pattern, failure), failure
    assert (first, shares) == ("997 2", str([(500_000, False)] * 2))
    assert (classes, ports, mpi) == ("True", "[[], []]", "False")


@pytest.mark.slow
@anywhere
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_no_child_outlives_its_parent(ranks, name):
    with Launch(ranks, *PROGRAM, "waits", limit=30) as running:
        running.wait_for("\n")
        os.kill(int(running.output().split()[1]), getattr(signal, name))
        outcome = running.finish()
    assert (outcome.status != 0, "`grace`" in outcome.err) == (True, False), outcome.err


@anywhere
def test_a_child_that_cannot_start(ranks):
    outcome = launch(ranks, *PROGRAM, "cannot_start")
    assert (outcome.status != 0, outcome.err.count("cannot start: it exited")) == (True, 1)


@anywhere
def test_the_initializer_runs_in_a_replacement_too(ranks, tmp_path):
    assert launch(ranks, *PROGRAM, "initializes", tmp_path / "died").out == "[True, True, True]\n"


def test_children_follow_the_script():
    lines = launch(0, *PROGRAM, "changes_its_script").out.splitlines()
    assert lines == ["Point(x=8) Point(x=8)", "Point(x=9) Point(x=9)"]


def test_a_script_needs_no_guard_and_runs_once(tmp_path):
    lines = (
        "import aiompq",
        "print('top')",
        "def f(x): return -x",
        "print(*aiompq.Executor(2).map(f, [1]))",
    )
    (tmp_path / "script.py").write_text("\n".join(lines))
    outcome = launch(0, tmp_path / "script.py")
    assert (outcome.status, outcome.out, outcome.err) == (0, "top\n-1\n", "")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, 4])
def test_real_clients_get_their_serial_results_from_every_worker(ranks, tmp_path):
    outcome = launch(ranks, *PROGRAM, "clients", tmp_path, limit=150)
    assert (outcome.status, outcome.out) == (0, "True 3\n" * 4), outcome.err


def test_a_global_is_one_object_in_the_child():
    outcome = launch(0, "tests/samples/script.py")
    assert (outcome.out, outcome.err) == ("10 10 True 6 int True NameError\n7\n", "")
