"""Newton's method inside the space that a group of symmetries fixes."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

from .basis import Array, Basis
from .symmetry import Group

TOLERANCE = 1e-11

# The extra equation: its value and its gradient at a point.
Constraint = Callable[[Array], tuple[float, Array]]


class NoConvergence(Exception):
    pass


class Space:
    """Staying in the fixed space keeps the symmetry exact, and makes the matrices small."""

    def __init__(self, basis: Basis, group: Group) -> None:
        self.basis = basis
        self.group = group
        self.components = group.split_space()
        self._fixed = self.components[0]

    def block(self, jacobian: Array, component: int) -> Array:
        rows = self.components[component]
        return jacobian if len(self.group) == 1 else np.asarray(rows @ (rows @ jacobian).T)

    def solve(self, x: Array, constraint: Constraint, reach: float, iterations: int = 25) -> Array:
        """No step is longer than `reach`. A factorisation is kept for as long as it works well."""
        x, factors, before = self.group.images(x).mean(axis=0), None, np.inf
        for _ in range(iterations):
            value, gradient = constraint(x)
            errors = np.append(self._fixed @ self.basis.residual(x), value)
            if (size := float(np.linalg.norm(errors))) < TOLERANCE:
                return np.asarray(x)
            if factors is None or size > before / 8:
                factors = self._factorise(x, self.basis.jacobian(x), gradient)
            step, before = self._lift(lu_solve(factors, errors, check_finite=False)), size
            if not np.isfinite(length := float(np.linalg.norm(step))):
                break
            x = x - step * (reach / max(reach, length))
        raise NoConvergence

    def solve_on_plane(self, x: Array, normal: Array, reach: float) -> Array:
        return self.solve(x, lambda y: (float(normal @ (y - x)), normal), reach)

    def tangent(self, x: Array, jacobian: Array, heading: Array) -> Array:
        last = np.zeros(self._fixed.shape[0] + 1)
        last[-1] = 1
        tangent = self._lift(
            lu_solve(self._factorise(x, jacobian, heading), last, check_finite=False)
        )
        return np.asarray(tangent / np.linalg.norm(tangent))

    def _factorise(self, x: Array, jacobian: Array, gradient: Array) -> Any:
        by_s, row = -(self._fixed @ x[:-1]), np.append(self._fixed @ gradient[:-1], gradient[-1])
        bordered = np.block([[self.block(jacobian, 0), by_s[:, None]], [row]])
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            return lu_factor(bordered, overwrite_a=True, check_finite=False)

    def _lift(self, reduced: Array) -> Array:
        return np.append(self._fixed.T @ reduced[:-1], reduced[-1])
