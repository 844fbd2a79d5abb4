"""Follows one branch by pseudo-arclength continuation, and finds where its Morse index changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import eigvalsh, lapack
from scipy.optimize import brentq

from .basis import Array, Basis
from .newton import NoConvergence, Space
from .symmetry import Group

ZERO_EIGENVALUE = 1e-6
FIRST_STEP = 0.03
# A branch ends when it is this near to the more symmetric branch that it runs into.
JOINING_STEP = 0.01
SHORTEST_STEP = 1e-5
MOST_POINTS = 5000


@dataclass(frozen=True)
class Window:
    s_min: float
    s_max: float
    step: float  # the longest; a step also turns by at most a third of this, in radians


@dataclass(frozen=True)
class Solution:
    x: Array
    morse_index: int
    multiplicity: int = 0  # positive at a bifurcation
    tangent: Array | None = None


@dataclass(frozen=True)
class _Station:
    x: Array
    tangent: Array
    indices: list[int]  # the Morse index of each block


def negative_eigenvalues(matrix: Array) -> int:
    """By Sylvester's law of inertia, which is several times cheaper than the eigenvalues."""
    if not len(matrix):
        return 0
    factors, pivots, _ = lapack.dsytrf(matrix, lwork=64 * len(matrix))
    return int((factors.diagonal()[pivots > 0] < 0).sum() + (pivots < 0).sum() // 2)


class Continuation:
    """Iterate over it for the branch's solutions. Afterwards, `end` says why it ended."""

    def __init__(
        self, basis: Basis, group: Group, window: Window, x: Array, heading: Array
    ) -> None:
        self._basis = basis
        self._group = group
        self._window = window
        self._space = Space(basis, group.fixing(x))
        self._first = self._station(x, heading)
        self.end = "is too long"

    def __iter__(self) -> Iterator[Solution]:
        here, step, window = self._first, FIRST_STEP, self._window
        passed: list[Array] = []
        yield Solution(here.x, sum(here.indices))
        for _ in range(MOST_POINTS):
            try:
                there, at_edge = self._advance(here, step)
                joins = self._joins(here, there)
                changes = [] if joins else self._index_changes(here, there)
            except NoConvergence:
                if (step := step / 2) < SHORTEST_STEP:
                    self.end = "stalls"
                    return
                continue
            if joins:
                if step < JOINING_STEP:
                    self.end = "joins"
                    return
                step /= 3
                continue
            for change in changes:
                if any(self._group.distance(change.x, x) < 1e-4 for x in passed):
                    self.end = "closes"
                    return
                passed.append(change.x)
                yield change
            yield Solution(there.x, sum(there.indices))
            if at_edge:
                self.end = "leaves"
                return
            room = window.step / 4 / max(_angle(here, there), 1e-9)
            here, step = there, min(step * min(room, 1.6), window.step)

    def _station(self, x: Array, heading: Array) -> _Station:
        space, jacobian = self._space, self._basis.jacobian(x)
        blocks = (space.block(jacobian, n) for n in range(len(space.components)))
        return _Station(
            x, space.tangent(x, jacobian, heading), list(map(negative_eigenvalues, blocks))
        )

    def _advance(self, here: _Station, step: float) -> tuple[_Station, bool]:
        guess, window = here.x + step * here.tangent, self._window
        x = self._space.solve_on_plane(guess, here.tangent, step)
        edge = min(max(x[-1], window.s_min), window.s_max)
        if at_edge := bool(edge != x[-1]):
            guess = here.x + (x - here.x) * (edge - here.x[-1]) / (x[-1] - here.x[-1])
            x = self._space.solve_on_plane(guess, np.eye(1, len(x), len(x) - 1)[0], step)
            x[-1] = edge
        there = self._station(x, here.tangent)
        # Either is a sign that Newton's method has jumped to another branch.
        if not (np.linalg.norm(x - guess) <= step / 4 and _angle(here, there) <= window.step / 3):
            raise NoConvergence
        return there, at_edge

    def _joins(self, here: _Station, there: _Station) -> bool:
        """Whether this step crosses a branch of more symmetry. Beyond it lies no new solution."""
        before, after = (self._group.images(p.x) - p.x for p in (here, there))
        flips = ((before * after).sum(axis=1) < -1e-14).any()
        # The tip of a pitchfork looks like a fold, but no eigenvalue changes its sign.
        return bool(flips or (_turns(here, there) and here.indices[0] == there.indices[0]))

    def _index_changes(self, here: _Station, there: _Station) -> list[Solution]:
        space, length = self._space, np.linalg.norm(there.x - here.x)

        @cache
        def between(t: float) -> tuple[Array, Array]:
            bend = (1 - t) * length * here.tangent - t * length * there.tangent
            guess = here.x + (there.x - here.x) * t * t * (3 - 2 * t) + t * (1 - t) * bend
            x = space.solve_on_plane(guess, here.tangent, float(length))
            return x, self._basis.jacobian(x)

        def eigenvalue(t: float, block: int, n: int) -> float:
            matrix = space.block(between(t)[1], block)
            return float(eigvalsh(matrix, subset_by_index=(n, n), check_finite=False)[0])

        found: dict[float, list[int]] = {}  # the blocks of the eigenvalues that vanish at t
        for block, ends in enumerate(zip(here.indices, there.indices, strict=True)):
            for n in range(min(ends), max(ends)):
                t = next((t for t in found if abs(eigenvalue(t, block, n)) < ZERO_EIGENVALUE), None)
                if t is None:
                    try:
                        t = brentq(eigenvalue, 0, 1, (block, n), xtol=1e-9)
                    except ValueError:
                        raise NoConvergence from None
                found.setdefault(t, []).append(block)
        if _turns(here, there) and sum(blocks.count(0) for blocks in found.values()) > 1:
            raise NoConvergence  # shorter steps will tell the fold from the others
        changes = []
        for t, blocks in sorted(found.items()):
            x, jacobian = between(t)
            multiplicity = len(blocks) - (0 in blocks and _turns(here, there))
            index = negative_eigenvalues(jacobian + ZERO_EIGENVALUE * np.eye(len(jacobian)))
            changes.append(
                Solution(x, index, multiplicity, (1 - t) * here.tangent + t * there.tangent)
            )
        return changes


def _angle(here: _Station, there: _Station) -> float:
    return float(np.linalg.norm(there.tangent - here.tangent))


def _turns(here: _Station, there: _Station) -> bool:
    return bool(here.tangent[-1] * there.tangent[-1] < 0)
