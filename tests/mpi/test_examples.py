import pytest

from examples.supervisor import make_problem
from tests.launching import ROOT, launch

pytestmark = pytest.mark.mpi

LAST_LINES = {
    "factor.py": "2 2 2 3 3 3 5 5 5 7 7 7 11 11",
    "matrix_square.py --size 400": "the square of the 400 x 400 matrix matches numpy's",
    "queens.py 9 --overflow 12": "352 solutions",
    "uts.py small": "1732 nodes, depth 6, 1050 leaves",
    "postprocess.py": "pi is 3.14159265, from 431 files",
    "pipeline.py": "28 frames, 224 stars",
}


def last_line(ranks, command, **how):
    outcome = launch(ranks, *f"examples/{command}".split(), limit=120, **how)
    assert (outcome.status, outcome.err) == (0, "")
    return outcome.out.splitlines()[-1]


@pytest.mark.parametrize(
    "ranks", [0, 4, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 17))]
)
@pytest.mark.parametrize("command", LAST_LINES)
def test_example(command, ranks):
    assert last_line(ranks, command) == LAST_LINES[command]


def test_uts_takes_a_shape():
    assert last_line(3, "uts.py --shape linear -b 4 -d 6 -r 0") == LAST_LINES["uts.py small"]


def test_the_supervisor_finds_the_optimum():
    items, capacity = make_problem(40, 1)
    best = [0] * (capacity + 1)  # by room: dynamic programming is exact
    for weight, value in items:
        best[weight:] = map(max, best[weight:], [other + value for other in best])
    assert last_line(4, "supervisor.py --items 40") == f"best value {best[-1]} (optimal)"


def test_the_supervisor_stops_at_its_budget():
    assert last_line(3, "supervisor.py --items 400 --budget 0.5").endswith("time budget)")


def test_the_optimiser_retires_a_broken_worker_and_prunes():
    outcome = launch(4, "examples/optimise.py", "--broken-rank", 2, "--seconds", 0.02)
    assert (outcome.status, outcome.err) == (0, "")
    assert "retiring rank 2" in outcome.out
    assert "pruned" in outcome.out
    assert float(outcome.out.split()[-1]) < 1.1


def test_queens_12():
    assert last_line(4, "queens.py 12") == "14200 solutions"  # OEIS A000170


@pytest.mark.parametrize(("n", "solutions"), [(1, 1), (2, 0), (3, 0), (5, 10), (8, 92)])
def test_small_boards(n, solutions):
    assert last_line(0, f"queens.py {n}") == f"{solutions} solutions"


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda p: p.name)
def test_help(path):
    outcome = launch(0, path, "--help")
    assert outcome.status == 0
    assert outcome.out.startswith("usage:")
