"""The domain's symmetries and u → -u. On coefficients, each is a permutation with signs."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .basis import Array

SAME = 1e-5


@dataclass(frozen=True)
class Group:
    """Element g maps a point x to `signs[g] * x[sources[g]]`. It leaves s alone."""

    sources: NDArray[np.int64]
    signs: Array

    @classmethod
    def of(cls, modes: NDArray[np.int64]) -> "Group":
        place = {tuple(mode): n for n, mode in enumerate(modes)}
        axes, sources, signs = range(modes.shape[1]), [], []
        for order in permutations(axes):
            source = [place[tuple(mode)] for mode in modes[:, order]]
            for negated, *mirrored in product((0, 1), repeat=len(axes) + 1):
                sources.append([*source, len(modes)])
                signs.append([*(-1.0) ** (negated + (modes + 1) @ mirrored), 1])
        return cls(np.array(sources), np.array(signs))

    def __len__(self) -> int:
        return len(self.signs)

    def images(self, x: Array) -> Array:
        return np.asarray(self.signs * x[self.sources])

    def distance(self, x: Array, y: Array) -> float:
        """From y to the nearest image of x."""
        return float(np.linalg.norm(self.images(x) - y, axis=1).min())

    def fixing(self, *points: Array) -> "Group":
        moved = np.max([np.linalg.norm(self.images(x) - x, axis=1) for x in points], axis=0)
        return Group(self.sources[moved < SAME], self.signs[moved < SAME])

    def split_space(self) -> list[Any]:
        """Sparse orthonormal bases of the isotypic components, with the fixed space first.

        At a point that this group fixes, the Jacobian has one block for each. They are the
        eigenspaces of a random symmetric matrix in the centre of the group's algebra.
        """
        weights = np.random.default_rng(0).uniform(1, 2, len(self))
        size, top = self.sources.shape[1] - 1, 2 * weights.sum()
        levels, columns = [top], defaultdict[int, list[Array]](list)
        for orbit in sorted({tuple(np.unique(sources)) for sources in self.sources.T[:-1]}):
            rows = np.array(orbit)
            actions = (self.sources[:, rows, None] == rows) * self.signs[:, rows, None]
            mixed = np.tensordot(weights, actions, 1)
            central = (actions @ (mixed + mixed.T) @ actions.transpose(0, 2, 1)).mean(axis=0)
            values, vectors = np.linalg.eigh(central)
            for value, vector in zip(values, vectors.T, strict=True):
                if min(abs(value - level) for level in levels) > 1e-8:
                    levels.append(value)
                column = np.zeros(size)
                column[rows] = vector
                columns[int(np.argmin(np.abs(np.subtract(levels, value))))].append(column)
        return [sparse.csr_array(np.reshape(columns[n], (-1, size))) for n in range(len(levels))]
