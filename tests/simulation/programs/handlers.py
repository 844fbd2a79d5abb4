"""Handles the tasks that jobs send, as their plans say."""

from collections import Counter

import anyio

from ..checks.model import Fact, fact_of, stray_tell_of
from .jobs import STALLED_ASK, STRAY_TELL
from .plans import Activity, Form, Handling
from .queues import submit
from .values import Planned, is_intact

# A stalled handler is cancelled long before this.
_STALL_SECONDS = 8.0


class Handlers:
    def __init__(self, supervisor, perform):
        """`perform` carries out an activity, which here is the call that a handler awaits."""
        self._ledger = supervisor.ledger
        self._perform = perform
        self._calls_of_handlers = Counter()

    def handle(self, note):
        tally = self._ledger.tallies[note.tally]
        if note.name == STALLED_ASK:
            return self._stall(tally, note)
        if note.name == STRAY_TELL:
            return tally.show(stray_tell_of(tally.jobs[note.job]))
        send = tally.send_called(note.name)
        self._ledger.note(f"handles {fact_of(send)} of {note.job}: {send.handling}")
        is_right = is_intact(note.payload, send.name, send.size)
        self._ledger.require(is_right, "answer", f"{fact_of(send)} is damaged")
        tally.handler_begins(send, note.job)
        match send.handling:
            case Handling.SLEEP | Handling.CALL:
                return self._handle_slowly(tally, send, note)
            case Handling.STALL:
                return self._stall(tally, note)
            case Handling.SUBMIT:
                submit(tally, send.job)
            case Handling.RAISE_FLOOR if tally.queue is not None:
                tally.queue.floor = send.amount
                tally.raise_floor(send.amount)
        return self._reply(tally, send, note)

    def _reply(self, tally, send, note):
        tally.handler_ends(fact_of(send))
        if send.raises:
            raise Planned(send.name)
        return note

    async def _handle_slowly(self, tally, send, note):
        tally.see(fact_of(send))
        if send.handling is Handling.CALL:
            self._calls_of_handlers[send.name] += 1
            call = Activity(f"{send.name}'s call", Form.CALL, [send.job])
            await self._perform(call, call, None, f" {self._calls_of_handlers[send.name]}")
        else:
            await anyio.sleep(send.amount)
        return self._reply(tally, send, note)

    async def _stall(self, tally, note):
        ledger = self._ledger
        runs = [run for run in tally.runs[note.job] if run.waits]
        while True:
            await anyio.sleep(_STALL_SECONDS)
            end = self._end_of_the_asker(tally, note.job, runs)
            text = f"the handler of an ask goes on, long after its job {note.job} has ended"
            ledger.require(not ledger.is_old_news(end, None, hops=10), "withdrawal", text)

    def _end_of_the_asker(self, tally, job, runs):
        """An ask that a journal repeats has no run behind it. It lasts while its job runs anew."""
        now = self._ledger.now
        if runs or job in tally.journalled:
            return max((run.end(now) for run in runs), default=0)
        return min(tally.shown.get(Fact(kind, job), now) for kind in ("result", "failure"))
