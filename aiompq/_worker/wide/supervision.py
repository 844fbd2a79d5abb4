"""A run inside a wide job, as the sub-supervisor and its workers see the job around them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..._errors import JobCancelled
from ..._protocol import messages as m
from ..._protocol.payload import Payload
from ..._shared import worker_cells
from ..._system import system
from ..._transport.base import Transport
from ..core.runner import Runner
from ..shares import ShareCopies

_SECONDS_FOR_A_LATE_ARRIVAL = 0.5
# That wait takes at most this part of `grace`, after which the boss writes the rank off.
_MOST_OF_GRACE = 0.25


def patience_with_other_ranks(runner: Runner) -> float:
    """How long an interrupted rank waits for others, which may have been stopped on their way."""
    return min(_SECONDS_FOR_A_LATE_ARRIVAL, _MOST_OF_GRACE * runner.grace)


class Supervision:
    """It is the `Above` of `_boss/core/crew.py`. The sub-supervisor may be in another thread."""

    def __init__(
        self,
        runner: Runner,
        shares: ShareCopies,
        comm: Any,
        numbers: Sequence[int],
        is_first: bool,
    ) -> None:
        """`comm` is None in a job of one rank. `numbers` has what the top boss calls each rank."""
        self._runner = runner
        self._state = runner.job_state()
        self._shares = shares
        self._comm = comm
        self.numbers = numbers
        self.is_first = is_first
        self.stuck: list[int] = []
        self._give_up_at = math.inf

    @property
    def has_other_ranks(self) -> bool:
        return self._comm is not None

    @contextmanager
    def under_way(self) -> Iterator[None]:
        """A run stops by its own protocol, and not by an exception in the middle of the library."""
        cells = worker_cells.get()
        with self._runner.interrupter.disarmed():
            cells.supervising = self.is_first
            try:
                yield
            finally:
                cells.supervising = False

    def connect(self) -> Transport:
        """Returns a transport between the job's ranks."""
        outer = self._runner.link.transport
        transport = outer.communicators.connect(self._comm, self._check_arrivals)
        transport.set_cores(1 / outer.ranks_per_core)
        return transport

    def note_stuck(self, ranks: Iterable[int]) -> None:
        self.stuck += ranks

    def is_stopped(self) -> bool:
        return self._state.is_stopped

    def ask_for_time(self) -> None:
        self._runner.report.add_note(m.StillStopping())

    def shared_payload(self, key: m.ShareKey) -> Payload | None:
        return self._shares.payload_of(key)

    def waits_in_vain(self) -> bool:
        """It is for a wait on ranks that may have been stopped before they got there."""
        now = system.clock.now()
        if self._state.is_interrupted:
            self._give_up_at = min(self._give_up_at, now + patience_with_other_ranks(self._runner))
        return now > self._give_up_at

    def _check_arrivals(self) -> None:
        if self.waits_in_vain():
            raise JobCancelled
