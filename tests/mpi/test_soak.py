import pytest

from perf.launching import launch

pytestmark = pytest.mark.mpi


def test_a_slice_of_the_soak():
    outcome = launch(0, "-m", "perf.soak", "--programs", 40, "--per-launch", 10, limit=170)
    assert outcome.status == 0, outcome.out + outcome.err
    assert outcome.out.startswith("40 programs, 0 launches failed")
