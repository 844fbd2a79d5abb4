"""Frees a worker whose unhandled tells have piled up behind a handler that waits for a job.

A worker waits when it is two windows of tells ahead of their handlers. If the handler itself waits
for a job, then every worker can end up so, although no job has asked for anything. So such a
worker is told to go on, and the queue of its job is paused instead, which bounds the tells just as
well. Only a job that has told two whole windows by itself still has to wait.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..._protocol import messages as m
from ..core.engine import Engine
from ..core.group import JobGroup, Pause
from .mailbox import Delivery, Mailbox, Milestone

MOST_BYTES_OF_ONE_JOB = 2 * m.WINDOW_BYTES
# A handler that has no job out for this long may be waiting for the very queue that is paused.
_SECONDS_WITH_NO_JOB = 1.0


@dataclass(slots=True)
class _Pausing:
    box: Mailbox
    group: JobGroup
    handler: Delivery | None = None  # It is the one that was running at the last tick.
    last_progress: float = 0.0


class Relief:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._full: dict[Mailbox, None] = {}  # A job waits for a milestone in each of these.
        self._pausings: dict[Milestone, _Pausing] = {}

    def note_full(self, box: Mailbox) -> None:
        self._full[box] = None

    def relieve(self) -> None:
        for box in list(self._full) if self._full else ():
            milestone = _excusable_wait(box)
            if milestone is None:
                del self._full[box]
            elif box.current is not None and box.current.groups:
                del self._full[box]
                self._let_go(box, milestone)

    def reached(self, milestone: Milestone) -> None:
        if pausing := self._pausings.pop(milestone, None):
            pausing.group.resume(Pause.TELLS_BEHIND, whose=milestone)

    def tick(self, now: float) -> None:
        for milestone, pausing in list(self._pausings.items()):
            handler = pausing.box.current
            if handler is None or handler is not pausing.handler or handler.groups:
                pausing.handler = handler
                pausing.last_progress = now
            elif now > pausing.last_progress + _SECONDS_WITH_NO_JOB:
                self.reached(milestone)

    def _let_go(self, box: Mailbox, milestone: Milestone) -> None:
        box.answer_early(milestone)
        # The worker's other jobs would tell more, so it returns them.
        self._engine.pool.send(box.rank, m.Recall([]), m.Reply(milestone.request, None, None))
        if milestone.group is not None:
            milestone.group.pause(Pause.TELLS_BEHIND, whose=milestone)
            self._pausings[milestone] = _Pausing(box, milestone.group)


def _excusable_wait(box: Mailbox) -> Milestone | None:
    wait = box.wait
    if wait is None or not isinstance(wait.entry, Milestone):
        return None
    return wait.entry if box.bytes_sent_by(wait.ticket) <= MOST_BYTES_OF_ONE_JOB else None
