import pytest

from tests.launching import launch


@pytest.mark.parametrize(("first", "count"), [(0, 3), pytest.param(3, 25, marks=pytest.mark.slow)])
def test_random_programs_do_the_same_on_both_pools(first, count):
    outcome = launch(
        0, "-m", "tests.pools.differential", "--first", first, "--count", count, limit=170
    )
    assert outcome.out == f"{count} of {count} programs are alike, 0 descriptors are left\n"
