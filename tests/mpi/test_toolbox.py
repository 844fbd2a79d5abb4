import os

import pytest

from aiompq._cli.doctor import seating_problems
from aiompq._system.blas import VARIABLES
from tests.launching import Launch, is_open_mpi, launch, mpi_vendor

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

TOOLBOX = "-m", "tests.mpi.toolbox"
FUNNELED = {"MPI4PY_RC_THREAD_LEVEL": "funneled"}


def test_emcee_and_scipy_get_their_serial_results():
    outcome = launch(3, *TOOLBOX, "clients")
    assert (outcome.status, outcome.out, outcome.err) == (0, "True\nTrue\n", "")


@pytest.mark.parametrize("target", ["boss", "worker"])
def test_a_signal_ends_an_executor(target):
    outcome = launch(3, *TOOLBOX, "interrupted_executor", target, limit=30)
    assert outcome.status != 0
    assert "SIGTERM" in outcome.err


def test_an_executor_says_what_thread_level_it_needs():
    outcome = launch(2, *TOOLBOX, "clients", env=FUNNELED)
    assert outcome.status != 0
    assert "THREAD_LEVEL=serialized" in outcome.err


@pytest.mark.parametrize("ranks", [0, 3])
def test_records_reach_the_boss_once_with_their_rank(ranks):
    errors = launch(ranks, *TOOLBOX, "logs").err
    for line in ("science DEBUG [rank 1] debug 5%", "ERROR [rank 1] caught", "KeyError: 'inner'"):
        assert errors.count(line) == 1
    assert errors.count("RuntimeWarning: [rank 1] careful" if ranks else "Warning: careful") == 1
    assert "too quiet" not in errors


def test_forwarding_can_be_turned_off():
    errors = launch(2, *TOOLBOX, "logs", env={"AIOMPQ_FORWARD_LOGS": "0"}).err
    assert "science ERROR caught" in errors
    assert "[rank" not in errors


def test_a_print_appears_when_its_job_ends():
    with Launch(2, *TOOLBOX, "logs", "forever", env={"PYTHONUNBUFFERED": ""}) as running:
        running.wait_for("printed")
        assert running.process.poll() is None


@pytest.mark.skipif(not 2 <= os.cpu_count() <= 8, reason="starts a rank for each core")
def test_blas_threads_are_limited_unless_the_user_has_chosen():
    cores, unset = os.cpu_count(), dict.fromkeys(VARIABLES, "")
    flags = "--bind-to", "none"
    unset["I_MPI_PIN"] = "0"  # Intel MPI binds its ranks in spite of that flag.

    def threads(*args, **env):
        return launch(cores, *TOOLBOX, "blas", *args, flags=flags, env=unset | env).out.split()

    assert threads() == ["{1}"] * 3
    assert threads(OPENBLAS_NUM_THREADS="2") == ["{2}"] * 3
    assert threads(cores + 1)[:2] == [f"{{{cores + 1}}}"] * 2


def doctor(ranks, **env):
    return launch(ranks, "-m", "aiompq", "doctor", env=env)


def test_the_doctor_under_a_launcher():
    outcome = doctor(2, **FUNNELED, SLURM_JOB_ID="1")
    for text in (
        f"library: {mpi_vendor()}",
        "level: funneled",
        "tolerance: off",
        "rank 1: ",
        "µs",
        "Set MPI4PY",
    ):
        assert text in outcome.out
    assert outcome.out.count("launcher:") == 1


def test_the_doctor_alone(tmp_path):
    assert "launcher: none" in doctor(0).out
    missing = doctor(0, MPI4PY_LIBMPI="no-such-libmpi.so")
    assert (missing.status, "pip install mpich" in missing.out) == (1, True)
    (tmp_path / "mpiexec").write_text(f"#!/bin/sh\necho {'HYDRA' if is_open_mpi() else 'Open MPI'}")
    (tmp_path / "mpiexec").chmod(0o700)
    assert "belongs to another MPI" in doctor(0, PATH=str(tmp_path)).out


def test_ranks_bound_to_the_same_core_are_a_problem():
    assert seating_problems([("a", [0, 1])] * 3 + [("b", [0]), ("b", [1])]) == []
    assert "3 ranks share 1 cores on a" in seating_problems([("a", [0])] * 3)[0]


def test_version():
    assert launch(0, "-m", "aiompq", "--version").out.startswith("aiompq 0.")
