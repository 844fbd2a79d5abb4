import pytest

from tests.launching import BETWEEN_HOSTS, is_open_mpi, launch

pytestmark = [pytest.mark.mpi, pytest.mark.slow]


def test_a_slice_of_the_soak():
    outcome = launch(0, "-m", "tests.soak", "--programs", 40, "--per-launch", 10, limit=170)
    assert outcome.status == 0, outcome.out + outcome.err
    assert outcome.out.startswith("40 programs, 0 launches failed")


def test_the_path_that_mpich_takes_between_hosts():
    if is_open_mpi():
        pytest.skip("a setting of MPICH's")
    assert launch(4, "examples/queens.py", 12, env=BETWEEN_HOSTS).out == "14200 solutions\n"
    command = "-m", "tests.soak", "--seed", 40, "--programs", 20, "--per-launch", 10
    outcome = launch(0, *command, env=BETWEEN_HOSTS, limit=170)
    assert outcome.out.startswith("20 programs, 0 launches failed"), outcome.out + outcome.err


@pytest.mark.parametrize("where", ["ranks", "alone"])
def test_a_slice_in_worker_processes(where):
    command = "-m", "tests.soak", "--seed", 60, "--programs", 12, "--per-launch", 6
    command += ("--alone",) * (where == "alone")
    outcome = launch(0, *command, env={"AIOMPQ_PROCESSES": "1"}, limit=170)
    assert outcome.out.startswith("12 programs, 0 launches failed"), outcome.out + outcome.err


def test_a_slice_with_deaths():
    command = "-m", "tests.soak", "--seed", 80, "--programs", 12, "--per-launch", 12, "--deaths"
    outcome = launch(0, *command, limit=170)
    assert outcome.out.startswith("12 programs, 0 launches failed"), outcome.out + outcome.err
