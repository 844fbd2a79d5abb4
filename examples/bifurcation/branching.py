"""Finds the branches that leave a bifurcation: one of each class under symmetry.

They cross a small cylinder around the old branch. Newton's method looks for them from directions in
the Jacobian's kernel, in each subspace that some symmetries fix. On a line that is exhaustive; in
more dimensions it is a seeded random search.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import null_space

from .basis import Array, Basis
from .continuation import Solution
from .newton import NoConvergence, Space
from .symmetry import Group

RADII = 0.05, 0.015, 0.005
TRIES_PER_DIMENSION = 15


def new_branches(basis: Basis, group: Group, point: Solution) -> list[Array]:
    """A first solution on each."""
    group = group.fixing(point.x)
    subspaces = list(_fixed_subspaces(group, _kernel(basis, point)))
    for radius in RADII:
        found: list[Array] = []
        for directions in subspaces:
            for x in _cross_cylinder(
                Space(basis, group.fixing(*directions)), point.x, directions, radius
            ):
                if all(group.distance(x, other) > radius / 20 for other in found):
                    found.append(x)
        if found:
            break
    return found


def _kernel(basis: Basis, point: Solution) -> Array:
    """Orthonormal rows, at right angles to the old branch."""
    assert point.tangent is not None
    values, vectors = np.linalg.eigh(basis.jacobian(point.x))
    rows = np.pad(vectors.T[np.argsort(abs(values))[: point.multiplicity]], ((0, 0), (0, 1)))
    tangent = point.tangent / np.linalg.norm(point.tangent)
    return np.asarray(np.linalg.qr((rows - np.outer(rows @ tangent, tangent)).T)[0].T)


def _fixed_subspaces(group: Group, kernel: Array) -> Iterator[Array]:
    """Those of the kernel, one of each conjugacy class, smallest first."""
    actions = np.einsum("im,jgm->gij", kernel, [group.images(row) for row in kernel])
    identity = np.eye(len(kernel))
    subspaces, seen = [identity], [identity]
    for columns in subspaces:  # grows while it is read
        for action in actions:
            moved = (action - identity) @ columns
            # The extra row makes the threshold absolute, for an action that moves nothing.
            inner = null_space(
                np.block([[moved, np.zeros((len(moved), 1))], [np.zeros(moved.shape[1]), 1]]), 1e-4
            )
            smaller = columns @ inner[:-1]
            projector = smaller @ smaller.T
            if smaller.size and np.abs(np.array(seen) - projector).max(axis=(1, 2)).min() > 1e-4:
                subspaces.append(smaller)
                seen += list(actions @ projector @ actions.transpose(0, 2, 1))
    return (columns.T @ kernel for columns in sorted(subspaces, key=lambda c: c.shape[1]))


def _cross_cylinder(
    space: Space, centre: Array, directions: Array, radius: float
) -> Iterator[Array]:
    def on_cylinder(x: Array) -> tuple[float, Array]:
        across = directions @ (x - centre)
        return float((across @ across / radius - radius) / 2), across @ directions / radius

    count = len(directions)
    starts = np.random.default_rng(0).normal(size=(TRIES_PER_DIMENSION * count, count))
    for start in starts if count > 1 else np.array([[1.0], [-1.0]]):
        guess = centre + radius * start @ directions / np.linalg.norm(start)
        with suppress(NoConvergence):
            x = space.solve(guess, on_cylinder, radius / 2, iterations=40)
            if np.linalg.norm(x - centre) < 12 * radius:
                yield x
