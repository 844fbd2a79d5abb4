"""Looks after the handlers of asks that had no answer yet when an earlier run ended.

The program has not seen them cancelled, and other handlers may rely on their work. So they go on
after the replay, while their jobs run again. Such a handler may also wait for ever. So it is
cancelled when its job has ended, as that of any ask is.
"""

from __future__ import annotations

from ..core.group import Hold, JobGroup
from ..tasks.handlers import Tasks
from ..tasks.mailbox import Delivery
from .past import Past


class OpenAsks:
    def __init__(self, past: Past, tasks: Tasks) -> None:
        self._tasks = tasks
        # An asker is known by the journal's number for that job.
        self._askers = {event: past.actors[event] for event in past.script.open_asks}
        # It has the scheduler's id for each asker, from when this run has queued that.
        self._job_ids: dict[int, int | None] = dict.fromkeys(self._askers.values())
        self._at_work: dict[int, Delivery] = {}  # They are by event.

    def job_queued(self, number: int, job_id: int) -> None:
        if number in self._job_ids:
            self._job_ids[number] = job_id

    def ask_replayed(self, event: int, delivery: Delivery) -> None:
        if event in self._askers:
            self._at_work[event] = delivery

    def tick(self) -> None:
        """A job can end in many ways, so this looks whether it is still there."""
        for event, delivery in list(self._at_work.items()):
            if delivery.handled:
                del self._at_work[event]
            elif self._has_ended(self._askers[event], delivery.group):
                self._tasks.abandon(delivery)

    def _has_ended(self, asker: int, group: JobGroup) -> bool:
        if group.holds_for(Hold.REPLAY):
            return False
        job_id = self._job_ids[asker]
        return job_id is None or group.lane.find(job_id) is None
