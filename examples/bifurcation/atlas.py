"""What has been found so far, up to symmetry.

A name always gets its first answer again, to the last bit. So a job that runs twice, even on
another kind of processor, submits the same jobs both times.
"""

import numpy as np

from .basis import Array
from .continuation import Solution
from .symmetry import Group


class Atlas:
    def __init__(self, group: Group) -> None:
        self._group = group
        self._points: dict[str, Solution | None] = {}
        self._starts: dict[str, list[Array]] = {}
        self._curves: dict[str, tuple[int, Array]] = {}
        # Each finished branch's name, or that of the branch that it has turned out to repeat.
        self.originals: dict[str, str] = {}

    def claim_point(self, name: str, point: Solution) -> Solution | None:
        """The bifurcation, or None if it is known under another name."""
        if name not in self._points:
            near = (p for p in self._points.values() if p and abs(p.x[-1] - point.x[-1]) < 1e-4)
            known = any(self._group.distance(point.x, other.x) < 1e-3 for other in near)
            self._points[name] = None if known else point
        return self._points[name]

    def claim_starts(self, name: str, starts: list[Array]) -> list[Array]:
        return self._starts.setdefault(name, starts)

    def claim_branch(self, name: str, curve: Array) -> bool:
        """Whether it is new. A branch between two bifurcations is followed from both its ends."""
        if name not in self.originals:
            symmetries = len(self._group.fixing(*curve[1:3]))
            along = np.cumsum([0, *np.linalg.norm(np.diff(curve, axis=0), axis=1)])
            probes = curve[np.searchsorted(along, along[-1] * np.array([0.25, 0.5, 0.75]))]
            twins = (
                other
                for other, (count, points) in self._curves.items()
                if count == symmetries and all(self._lies_on(x, points) for x in probes)
            )
            self.originals[name] = next(twins, name)
            if self.originals[name] == name:
                self._curves[name] = symmetries, curve
        return self.originals[name] == name

    def _lies_on(self, x: Array, curve: Array) -> bool:
        chords = np.diff(curve, axis=0)
        lengths = np.linalg.norm(chords, axis=1) + 1e-12
        # A chord misses its arc by a small part of its length. Symmetry keeps s and the norm.
        slack = 0.03 * lengths + 1e-3
        apart = np.hypot(
            curve[:-1, -1] - x[-1], np.linalg.norm(curve[:-1, :-1], axis=1) - np.linalg.norm(x[:-1])
        )
        for n in np.flatnonzero(apart < lengths + slack):
            offsets = self._group.images(x) - curve[n]
            t = np.clip(offsets @ chords[n] / lengths[n] ** 2, 0, 1)
            if np.linalg.norm(offsets - np.outer(t, chords[n]), axis=1).min() < slack[n]:
                return True
        return False
