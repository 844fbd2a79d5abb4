import itertools
import math
import random
import re
from functools import cache

import pytest

from examples.tours import onetree, tsplib
from tests.launching import launch
from tests.mpi.test_examples import last_line

pytestmark = [pytest.mark.once, pytest.mark.slow]


def cities(count, seed):
    rng = random.Random(seed)
    return [
        (round(rng.uniform(-80, 80), 2), round(rng.uniform(-170, 170), 2)) for _ in range(count)
    ]


def write(folder, kind, size, section, more=""):
    path = folder / "own.tsp"
    path.write_text(
        f"NAME: own\nTYPE: TSP\nDIMENSION: {size}\nEDGE_WEIGHT_TYPE: {kind}\n{more}{section}\nEOF\n"
    )
    return path


def write_points(folder, points, kind="EUC_2D"):
    lines = "\n".join(f"{n} {x} {y}" for n, (x, y) in enumerate(points, 1))
    return write(folder, kind, len(points), f"NODE_COORD_SECTION\n{lines}")


def random_matrix(size, seed, most=99):
    rng, matrix = random.Random(seed), [[0] * size for _ in range(size)]
    for a, b in itertools.combinations(range(size), 2):
        matrix[a][b] = matrix[b][a] = rng.randint(0, most)
    return matrix


def write_matrix(folder, matrix, layout="FULL_MATRIX"):
    cells = [
        (b, a) if layout.endswith("COL") else (a, b)
        for a, b in itertools.product(range(len(matrix)), repeat=2)
    ]
    if layout != "FULL_MATRIX":
        upper, diagonal = layout.startswith("UPPER"), "DIAG" in layout
        cells = [(a, b) for a, b in cells if (diagonal if a == b else (a < b) == upper)]
    numbers = (f"{matrix[a][b]}" + " \n"[n % 7 == 6] for n, (a, b) in enumerate(cells))
    section = "EDGE_WEIGHT_SECTION\n" + "".join(numbers)
    return write(folder, "EXPLICIT", len(matrix), section, f"EDGE_WEIGHT_FORMAT: {layout}\n")


def shortest_by_brute_force(distances):
    """Over all subsets of the cities."""

    @cache
    def home_from(city, left):
        ways = (distances[city][to] + home_from(to, left - {to}) for to in left)
        return min(ways, default=distances[city][0])

    return home_from(0, frozenset(range(1, len(distances))))


@pytest.mark.parametrize("layout", tsplib.LAYOUTS)
def test_every_layout_of_a_matrix(layout, tmp_path):
    matrix = random_matrix(6, 0)
    assert tsplib.read(write_matrix(tmp_path, matrix, layout)) == matrix


@pytest.mark.parametrize(
    ("kind", "other", "distance"),
    [
        ("EUC_2D", (2.5, 0), 3),
        ("EUC_2D", (1, 1), 1),
        ("CEIL_2D", (1, 1), 2),
        ("ATT", (30, 40), 16),  # 50 over the root of 10 is 15.8
        ("ATT", (10, 0), 4),  # 3.2
        ("GEO", (0, 1.3), 167),  # a degree and a half of the equator is 166.99 km
        ("GEO", (-1.3, 0), 167),
    ],
)
def test_metrics(kind, other, distance, tmp_path):
    assert tsplib.read(write_points(tmp_path, [(0, 0), other, (9, 9)], kind))[0][1] == distance


def test_files_as_they_really_come(tmp_path):
    path = write_points(tmp_path, cities(5, 0))
    expected, text = tsplib.read(path), path.read_text()
    path.write_bytes(text.replace(": ", " : ").replace("EOF", "").replace("\n", " \r\n").encode())
    assert tsplib.read(path) == expected


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("TYPE: TSP", "TYPE: ATSP", "TYPE is ATSP"),
        ("EUC_2D", "XRAY1", "EDGE_WEIGHT_TYPE is XRAY1"),
        ("EUC_2D", "EXPLICIT", "EDGE_WEIGHT_FORMAT is missing"),
        ("DIMENSION: 5", "DIMENSION: 6", "has 15 numbers, and should have 18"),
        ("DIMENSION: 5", "", "needs a DIMENSION"),
        ("EOF", "FIXED_EDGES_SECTION\n1 2\n-1", "FIXED_EDGES_SECTION is not supported"),
        ("EOF", "<html>", "line 11 is not understood"),
    ],
)
def test_a_refusal_names_the_cause(old, new, cause, tmp_path):
    path = write_points(tmp_path, cities(5, 0))
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(tsplib.FormatError, match=cause):
        tsplib.read(path)


@pytest.mark.parametrize("most", [2, 99])
def test_the_bound_never_cuts_off_the_shortest_tour(most):
    for seed in range(60):
        distances = random_matrix(3 + seed % 7, seed, most)
        best, stack = onetree.length(distances, list(range(len(distances)))), [onetree.Node()]
        while stack:
            bound, tour, children = onetree.evaluate(distances, stack.pop(), best)
            best, stack = min(best, bound if tour else math.inf), stack + children
        assert best == shortest_by_brute_force(distances), seed


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [0, 2, 4])
def test_the_shortest_tour(ranks, tmp_path):
    matrix = random_matrix(13, 3)
    shortest = shortest_by_brute_force(matrix)
    assert onetree.length(matrix, onetree.first_tour(matrix)) > shortest
    command = f"tsp.py {write_matrix(tmp_path, matrix)}"
    assert last_line(ranks, command) == f"length {shortest} (optimal)"


@pytest.mark.mpi
def test_a_stopped_search_brackets_the_optimum_and_resumes(tmp_path):
    command = f"tsp.py {write_points(tmp_path, cities(45, 3))}"
    whole = last_line(3, command)
    command += f" --journal {tmp_path}/journal"
    stopped = last_line(3, f"{command} --budget 0")
    found = re.fullmatch(r"length (\d+), at least (\S+) \(stopped at the time budget\)", stopped)
    assert float(found[2]) <= int(whole.split()[1]) <= int(found[1])
    assert last_line(4, command) == last_line(2, command) == whole


@pytest.mark.mpi
def test_a_search_stops_within_its_gap(tmp_path):
    line = last_line(3, f"tsp.py {write_points(tmp_path, cities(100, 1))} --gap 0.2")
    found = re.fullmatch(r"length (\d+), at least (\d+) \(within the gap\)", line)
    assert 0.8 <= int(found[2]) / int(found[1]) < 1


@pytest.mark.mpi
def test_a_missing_file():
    outcome = launch(3, "examples/tsp.py", "missing.tsp")
    assert (outcome.status, outcome.err.count("cannot use missing.tsp")) == (1, 1)


@cache
def mover_wins(free, step):
    """Domineering by its rules alone."""
    dominoes = ({(r, c), (r + step[0], c + step[1])} for r, c in free)
    return any(not mover_wins(free - d, step[::-1]) for d in dominoes if d <= free)


@pytest.mark.parametrize(("rows", "columns"), [(1, 5), (2, 4), (4, 2), (3, 4), (4, 3), (3, 5)])
def test_domineering_against_brute_force(rows, columns):
    won = mover_wins(frozenset(itertools.product(range(rows), range(columns))), (1, 0))
    line = last_line(0, f"game.py {rows} {columns} --depth 1")
    assert line.endswith(f"{'first' if won else 'second'} player wins")


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "size"), [(0, 4), (2, 5), (4, 5), (4, 6)])
def test_domineering_on_squares(ranks, size):
    """Breuker, Uiterwijk and van den Herik, "Solving 8 x 8 Domineering" (2000), list these."""
    winner = "second" if size == 5 else "first"
    assert last_line(ranks, f"game.py {size}").endswith(f"the {winner} player wins")
