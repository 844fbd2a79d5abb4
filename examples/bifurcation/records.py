"""What the jobs are given, and what they return."""

from dataclasses import dataclass

from .basis import Basis
from .continuation import Solution, Window
from .symmetry import Group


@dataclass(frozen=True)
class Problem:
    basis: Basis
    group: Group
    window: Window
    start: float | None  # the only bifurcation of u = 0 to analyse, if not all

    def is_wanted(self, point: Solution) -> bool:
        elsewhere = self.start is not None and abs(point.x[-1] - self.start) > 1e-6
        return point.multiplicity > 0 and not (elsewhere and not point.x[:-1].any())


# A name tells the descent: branch "0", its bifurcation "0.2", a branch from there "0.2.1".


@dataclass(frozen=True)
class Branch:
    name: str
    solutions: list[Solution]
    end: str


@dataclass(frozen=True)
class Bifurcation:
    name: str
    s: float
    multiplicity: int
    daughters: int
