"""Keeps the boss told of this worker's resident memory, for `boss.workers()`."""

from __future__ import annotations

import math

from .._protocol import messages as m
from .._system import system
from .core.feature import WorkerFeature
from .core.report import Report

_SECONDS_BETWEEN_LOOKS = 1.0
# Beyond so many workers each looks less often, so that the boss gets no more messages.
_MANY_WORKERS = 1000
_LEAST_CHANGE = 0.01


class MemoryGauge(WorkerFeature):
    def __init__(self, report: Report, workers: int, may_have_a_child: bool) -> None:
        self._report = report
        self._may_have_a_child = may_have_a_child
        self._has_a_child = False
        self._seconds_between_looks = _SECONDS_BETWEEN_LOOKS * max(workers / _MANY_WORKERS, 1)
        self._next_look = math.inf
        self._told = 0

    def opened(self, settings: m.Open) -> None:
        self._has_a_child = self._may_have_a_child and settings.processes
        self._next_look = -math.inf
        self._told = 0

    def closing(self) -> None:
        self._next_look = math.inf

    def watch(self, now: float) -> None:
        if now < self._next_look:
            return
        self._next_look = now + self._seconds_between_looks
        size = system.process.resident_bytes()
        if abs(size - self._told) > _LEAST_CHANGE * self._told:
            self._told = size
            self._report.add_note(m.Resident(size, of_a_parent=self._has_a_child))
