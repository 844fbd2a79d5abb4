"""samples/square-diagram.csv has the plotted points of the figure in J. M. Neuberger, N. Sieben
and J. W. Swift, "An MPI Implementation of a Self-Submitting Parallel Job Queue"."""

import csv
import json
from itertools import permutations

import numpy as np
import pytest

from examples.bifurcation.atlas import Atlas
from examples.bifurcation.basis import Basis
from examples.bifurcation.continuation import Continuation, Window, negative_eigenvalues
from examples.bifurcation.symmetry import Group
from tests.launching import ROOT, launch

pytestmark = [pytest.mark.mpi, pytest.mark.once, pytest.mark.slow]


def compute(folder, ranks, arguments):
    outcome = launch(
        ranks, "-m", "examples.bifurcation", *arguments.split(), "--out", folder, limit=150
    )
    assert (outcome.status, outcome.err) == (0, "")
    assert (folder / "diagram.png").read_bytes().startswith(b"\x89PNG")
    summary = json.loads((folder / "summary.json").read_text())
    for branch in summary["branches"]:
        with np.load(folder / branch["file"]) as stored:
            branch["curve"] = np.column_stack([stored["coefficients"], stored["s"]])
    return summary


def distance_to_line(point, line):
    chords, offsets = np.diff(line, axis=0), point - line[:-1]
    t = np.clip((offsets * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-30), 0, 1)
    return np.linalg.norm(offsets - t[:, None] * chords, axis=1).min()


def check_solutions(summary, basis, window):
    group = Group.of(basis.modes)
    for branch in summary["branches"]:
        assert max(np.linalg.norm(basis.residual(x)) for x in branch["curve"]) < 1e-9
        assert branch["end"] == "joins" or branch["points"][-1]["s"] in window
        last, x = branch["points"][-1], branch["curve"][-1]
        assert last["morse_index"] == (np.linalg.eigvalsh(basis.jacobian(x)) < 0).sum()
        # At a solution, the energy is a quarter of its quadratic part.
        assert last["energy"] == pytest.approx((basis.eigenvalues - x[-1]) @ x[:-1] ** 2 / 4)
    for one, other in permutations(summary["branches"], 2):
        middle = one["curve"][len(one["curve"]) * 2 // 3]
        assert min(distance_to_line(x, other["curve"]) for x in group.images(middle)) > 5e-3


@pytest.mark.parametrize("ranks", [0, 4])
def test_the_papers_square(tmp_path, ranks):
    summary, basis = compute(tmp_path, ranks, "square"), Basis(2, 323, 41)
    assert [branch["parent"] for branch in summary["branches"]] == [None, 1, 1, 1, 1, 5, 5]
    found = summary["bifurcations"]
    assert [b["s"] for b in found] == pytest.approx([2, 5, 8, 2.824, 2.106], abs=0.002)
    assert [(b["branch"], b["multiplicity"]) for b in found] == [
        (1, 1),
        (1, 2),
        (1, 1),
        (5, 1),
        (5, 1),
    ]
    check_solutions(summary, basis, (0, 9))

    group, lines = Group.of(basis.modes), []
    for branch in summary["branches"]:
        images = np.array([group.images(x) for x in branch["curve"]]).swapaxes(0, 1)
        lines += [
            (branch["id"], np.array([(x[-1], basis.at_star(x)) for x in image])) for image in images
        ]
    with (ROOT / "tests/samples/square-diagram.csv").open() as file:
        rows = list(csv.DictReader(file))
    matched = set()
    for name in {row["branch"] for row in rows}:
        points = [np.array([float(r["s"]), float(r["u"])]) for r in rows if r["branch"] == name]
        miss, branch = min((max(distance_to_line(p, line) for p in points), n) for n, line in lines)
        assert miss < 0.005, name
        matched.add(branch)
    assert len(matched) == 7


def test_a_wider_window(tmp_path):
    summary = compute(tmp_path, 3, "square --s-max 14")
    assert [b["s"] for b in summary["bifurcations"] if b["branch"] == 1] == pytest.approx(
        [2, 5, 8, 10, 13]
    )
    check_solutions(summary, Basis(2, 323, 41), (0, 14))
    assert (len(summary["branches"]), len(summary["bifurcations"])) == (16, 11)
    assert len(list((tmp_path / "coefficients").iterdir())) == 16


def test_a_small_cube(tmp_path):
    summary = compute(tmp_path, 3, "cube --modes 60 --grid 11 --start 6 --s-min 1 --s-max 10")
    primary = [b for b in summary["bifurcations"] if b["branch"] == 1]
    # The three branches have the symmetries of a face, an edge and a corner of the cube.
    assert primary == [{"s": pytest.approx(6), "branch": 1, "multiplicity": 3, "daughters": 3}]
    check_solutions(summary, Basis(3, 60, 11), (1, 10))


def test_a_start_must_be_a_bifurcation(tmp_path):
    outcome = launch(0, "-m", "examples.bifurcation", "square", "--start", 6, "--out", tmp_path)
    assert outcome.status == 2
    assert "[2, 5, 8, 10]" in outcome.err


def test_a_branch_that_reconnects_ends_and_is_known_from_its_other_end(tmp_path):
    summary, basis = compute(tmp_path, 0, "square --modes 30 --s-max 3"), Basis(2, 30, 41)
    group, curve = Group.of(basis.modes), summary["branches"][1]["curve"]
    back = Continuation(
        basis, group, Window(-1, 3, 0.3), -curve[-1] * [*[1] * 30, -1], np.eye(31)[-1]
    )
    reverse = np.array([solution.x for solution in back])
    assert (back.end, reverse[-1, -1]) == ("joins", pytest.approx(2, abs=1e-3))
    atlas = Atlas(group)
    assert [
        atlas.claim_branch(*claim) for claim in (("a", curve), ("b", reverse), ("a", curve))
    ] == [True, False, True]


@pytest.mark.parametrize("order", list(permutations(["whole", "back", "on"])))
def test_a_whole_branch_replaces_its_halves_in_any_order(order):
    basis = Basis(2, 30, 41)
    along = np.linspace(0, 5, 101)[:, None]
    whole = np.sin(along / 2 + np.arange(len(basis.modes) + 1))
    curves, atlas = (
        {"whole": whole, "back": whole[15::-1], "on": whole[15:]},
        Atlas(Group.of(basis.modes)),
    )
    answers = [atlas.claim_branch(name, curves[name]) for name in order]
    assert atlas.originals == dict.fromkeys(order, "whole")
    assert [atlas.claim_branch(name, curves[name]) for name in order] == answers


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_jacobian_is_the_derivative_of_the_residual(dimension):
    basis, rng = Basis(dimension, 40, 15), np.random.default_rng(0)
    x, step = rng.normal(size=(2, len(basis.modes) + 1))
    step[-1] = 0
    slope = (basis.residual(x + 1e-6 * step) - basis.residual(x - 1e-6 * step)) / 2e-6
    jacobian = basis.jacobian(x)
    assert jacobian @ step[:-1] == pytest.approx(slope, abs=1e-6)
    assert negative_eigenvalues(jacobian) == (np.linalg.eigvalsh(jacobian) < 0).sum()
