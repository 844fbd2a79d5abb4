"""The equation in the sine eigenfunctions of the Laplacian on (0, π)^d.

A point `x` is the coefficients followed by s.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Off every line of symmetry, so that u there tells branches apart.
STAR = 0.2707, 0.4919, 0.7513


def lowest_modes(dimension: int, most: int) -> NDArray[np.int64]:
    """At most `most` modes. Only whole eigenspaces: part of one would break the symmetry."""
    reach = 2 * int(most ** (1 / dimension)) + 3
    modes = np.array(list(product(range(1, reach), repeat=dimension)))
    modes = modes[np.argsort((modes**2).sum(axis=1), kind="stable")]
    eigenvalues = (modes**2).sum(axis=1)
    return np.asarray(modes[eigenvalues < eigenvalues[most]])


def _along_each_axis(matrix: Array, tensor: Array) -> Array:
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, matrix, (0, 1))
    return tensor


class Basis:
    def __init__(self, dimension: int, modes: int, grid: int) -> None:
        self.modes = lowest_modes(dimension, modes)
        self.eigenvalues = (self.modes**2).sum(axis=1).astype(float)
        top = int(self.modes.max())
        if grid <= top:
            raise ValueError(
                f"these modes need a grid of over {top} points; {2 * top + 1} is exact"
            )
        nodes, k = (np.arange(grid) + 0.5) * np.pi / grid, np.arange(1, top + 1)
        self._shape = (top,) * dimension
        self._places = np.ravel_multi_index(tuple(self.modes.T - 1), self._shape)
        self._cell = (np.pi / grid) ** dimension
        self._sines = np.sqrt(2 / np.pi) * np.sin(np.outer(nodes, k))
        self._at_star = (np.sqrt(2 / np.pi) * np.sin(self.modes * STAR[:dimension])).prod(axis=1)

        # 2 sin(ix) sin(jx) = cos((i - j)x) - cos((i + j)x), on each axis. So every entry of the
        # Jacobian is a signed sum of entries of one cosine transform of u².
        waves = np.arange(2 * top + 1)
        self._cosines = np.cos(np.outer(waves, nodes))
        i, j = (axis.reshape(-1, 1) for axis in np.meshgrid(k, k, indexing="ij"))
        self._products = ((abs(i - j) == waves) * 1.0 - (i + j == waves)) / np.pi
        pairs = [top * (column[:, None] - 1) + column - 1 for column in self.modes.T]
        self._pair_places = np.ravel_multi_index(tuple(pairs), (top * top,) * dimension)

    def on_grid(self, x: Array) -> Array:
        tensor = np.zeros(self._shape)
        tensor.flat[self._places] = x[:-1]
        return _along_each_axis(self._sines, tensor)

    def residual(self, x: Array) -> Array:
        u = self.on_grid(x)
        cubic = _along_each_axis(self._sines.T, u * u * u).take(self._places) * self._cell
        return np.asarray((self.eigenvalues - x[-1]) * x[:-1] - cubic)

    def jacobian(self, x: Array) -> Array:
        """By the coefficients. It is the energy's Hessian, so it is symmetric."""
        transform = _along_each_axis(self._cosines, self.on_grid(x) ** 2) * (-3 * self._cell)
        matrix = _along_each_axis(self._products, transform).take(self._pair_places)
        matrix.flat[:: len(matrix) + 1] += self.eigenvalues - x[-1]
        return np.asarray(matrix)

    def energy(self, x: Array) -> float:
        quartic = ((self.on_grid(x) ** 2) ** 2).sum() * self._cell
        return float((self.eigenvalues - x[-1]) @ x[:-1] ** 2 / 2 - quartic / 4)

    def at_star(self, x: Array) -> float:
        return float(self._at_star @ x[:-1])
