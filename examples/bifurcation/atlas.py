"""What has been found so far, up to symmetry.

A name always gets its first answer again, to the last bit. So a job that runs twice, even on
another kind of processor, submits the same jobs both times.
"""

from dataclasses import dataclass

import numpy as np

from .basis import Array
from .continuation import Solution
from .symmetry import Group


@dataclass(frozen=True)
class _Curve:
    points: Array
    symmetries: int
    length: float
    probes: Array


class Atlas:
    def __init__(self, group: Group) -> None:
        self._group = group
        self._points: dict[str, Solution | None] = {}
        self._starts: dict[str, list[Array]] = {}
        self._curves: dict[str, _Curve] = {}
        self._was_new: dict[str, bool] = {}
        # Each finished branch's name, or that of the branch that it has turned out to be part of.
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

    def claim_branch(self, name: str, points: Array) -> bool:
        """Whether it is new.

        A branch between two bifurcations is followed from both its ends. One that crosses another
        is also followed in halves, from the crossing; the whole replaces them whenever it comes.
        """
        if name not in self._was_new:
            curve = self._measure(points)
            parts = {
                other
                for other, known in self._curves.items()
                if curve.length > 1.01 * known.length + 0.05 and self._covers(curve, known)
            }
            self._curves = {n: known for n, known in self._curves.items() if n not in parts}
            whole = next((n for n, old in self._curves.items() if self._covers(old, curve)), name)
            self.originals |= {n: whole for n, old in self.originals.items() if old in parts}
            self.originals[name], self._was_new[name] = whole, whole == name
            self._curves.setdefault(whole, curve)
        return self._was_new[name]

    def _measure(self, points: Array) -> _Curve:
        along = np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])
        probes = points[np.searchsorted(along, along[-1] * np.array([0.25, 0.5, 0.75]))]
        return _Curve(points, len(self._group.fixing(*points[1:3])), along[-1], probes)

    def _covers(self, whole: _Curve, part: _Curve) -> bool:
        return whole.symmetries == part.symmetries and all(
            self._lies_on(x, whole.points) for x in part.probes
        )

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
