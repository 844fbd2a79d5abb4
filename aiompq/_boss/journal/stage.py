"""Puts one group's jobs into the engine, and the old events of its jobs before the program."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from ..._errors import JournalError, SerializationError
from ..._job import DEFAULT_OPTIONS, JobOptions, ranks_named_by
from ..._protocol.exceptions import PackedError, unpack_error
from ..._protocol.messages import BOSS
from ..._protocol.payload import Payload, load_value, weigh
from ..._scheduler.work import FIRST_SUBMITTED_INDEX, Chunk
from ..._system.output import ranks_in_words
from ..core.group import JobGroup
from ..tasks.mailbox import Delivery
from .matching import Match
from .past import CANCELLED, FAILED, PENDING
from .record_types import Pace, Raised, Renamed, Returned, Sent, StoredJob, Unreadable
from .recording import Recording
from .witness import HandlerWitness

if TYPE_CHECKING:
    from .open_journal import OpenJournal

_NO_INPUT = 2 * FIRST_SUBMITTED_INDEX  # It is the index of a result that is not an input's.


class Unfinished(NamedTuple):
    chunk: Chunk
    number: int
    input_index: int | None  # It is None for a job that is no input.


class _Particulars(NamedTuple):
    code: Payload | None
    options: JobOptions


class Stage:
    def __init__(self, journal: OpenJournal, group: JobGroup, recording: Recording) -> None:
        self.group = group
        self._journal = journal
        self._services = journal.services
        self._past = journal.past
        self._recording = recording
        self._indices: dict[int, int] = {}  # They are those of inputs whose outcome is to come.
        self._failed_roots: dict[int, Chunk] = {}  # They are as the program has given them now.
        # They are the code and the options that finished roots now have, unless they have none.
        self._particulars: dict[int, _Particulars] = {}
        self._asks: dict[int, Delivery] = {}  # Their handlers may have to be cancelled.
        group.keep_journal(recording)

    # Jobs

    def record_new(
        self, chunk: Chunk, matches: list[Match], is_input: bool, pace: Pace | None
    ) -> int:
        """Returns the number of the first. They still have to be queued."""
        for match in matches:
            if match.supersedes is not None:
                self._journal.supersede(match.supersedes)
        self._journal.replay.new_job_given()
        self._services.engine.repeats.merge(chunk)
        return self._recording.given(chunk, matches, is_input, pace)

    def recognise_old(self, chunk: Chunk, offset: int, index: int | None, match: Match) -> bool:
        """The job is at `offset` in the chunk. Returns whether it still has to be queued."""
        past = self._past
        number = match.old
        assert number is not None
        if past.states[number] == CANCELLED:
            # It is for the program to cancel it again, or not.
            past.states[number] = PENDING
            self._journal.recorder.count_revived()
        if past.states[number] == PENDING:
            if match.renamed:
                renamed = Renamed(number, chunk.function, match.traits, match.mark)
                self._journal.recorder.note(renamed)
            return True
        if index is not None:
            self._indices[number] = index
        if past.states[number] == FAILED:
            self._failed_roots[number] = chunk.job(offset)
        elif chunk.code is not None or chunk.options is not DEFAULT_OPTIONS:
            self._particulars[number] = _Particulars(chunk.code, chunk.options)
        return False

    def queue(self, chunk: Chunk, number: int, index: int | None = None) -> None:
        at = self.group.lane.next_index if index is None else index
        if effects := self._past.effects.pop(number, None):
            chunk.alone = True
            old_shares = self._services.shares.old_digests() if effects.format1 else None
            self.group.remember(at, bytes(effects.digests), effects.sheds, old_shares)
        self._recording.queued(at, number, len(chunk.items))
        self._journal.open_asks.before_queueing(self.group, chunk, number)
        self._services.engine.add(chunk, index)

    def restore(self, job: Unfinished) -> None:
        """As `queue`, for a job whose options may be those that a worker gave it in an old run."""
        is_stored = (
            job.number < len(self._past.roots) and self._past.roots[job.number] != job.number
        )
        if is_stored and (need := self._unmet_need(job.chunk)):
            # The job stays unfinished, even where failures are collected.
            text = (
                f"the journal {self._past.log.file.path} has an unfinished {job.chunk.function}, "
                f"which a worker of an earlier run submitted with {need}. That option is stored "
                "with the job, so resume with enough ranks, or begin a new journal."
            )
            return self.group.fail(JournalError(text))
        self.queue(job.chunk, job.number, job.input_index)

    def _unmet_need(self, chunk: Chunk) -> str | None:
        """A worker that this run has had and lost is no matter of the journal's."""
        engine = self._services.engine
        workers = len(engine.pool.hellos)
        has = f"while the number of workers is now {workers}"
        if engine.scheduler.width(chunk) > workers:
            return f"ranks={chunk.options.ranks}, {has}"
        if (ranks := ranks_named_by(chunk.options)) and min(ranks) >= engine.pool.transport.size:
            return f"a pin to {ranks_in_words(ranks)}, {has}"
        return None

    # Old events

    def repeat_result(self, number: int, event: Returned) -> None:
        """Raises `SerializationError` if it can no longer be unpickled."""
        job = self._past.actors[number]
        result = load_value(event.value, "the result of", self._past.functions[job])
        index = self._indices.pop(job, _NO_INPUT)
        self._particulars.pop(job, None)
        unread = self._recording.unread
        # A value that has to wait for an unfinished job cannot be seen during the replay.
        if unread is not None and unread.add(index, result, number):
            self._journal.replay.result_put(number)
        self.group.hand_over(index, [result], [event.value])

    def deal_with_unreadable(
        self, number: int, stored: StoredJob, error: SerializationError
    ) -> Unfinished | None:
        """It counts as its job's failure. Returns that job if it is to run again, as such do."""
        past = self._past
        job = past.actors[number]
        chunk = self.chunk_of(stored)
        if (particulars := self._particulars.pop(job, None)) is not None:
            chunk = replace(chunk, code=particulars.code, options=particulars.options)
        index = self._indices.pop(job, None)
        is_final = self.group.collector.keeps_failures and not past.reruns_failures
        # A finished job has no digests that would keep it from repeating its effects.
        has_acted = past.has_acted[job] or past.has_format1
        if is_final or has_acted:
            if not is_final:
                error.add_note("Its submissions or tells have counted, so it cannot run again.")
            chunk.index = _NO_INPUT if index is None else index
            self.group.hand_over_failure(chunk, error, BOSS)
            return None
        self._journal.warn_once("aiompq: %s. Such jobs of %s run again.", error)
        self._journal.recorder.count_undone()
        self._journal.recorder.note(Unreadable(job, number))
        return Unfinished(chunk, job, index)

    def repeat_failure(self, number: int, event: Raised) -> None:
        job = self._failed_roots.pop(event.number, None) or self.chunk_of(event.job)
        job = replace(job, index=self._indices.pop(event.number, _NO_INPUT))
        self._journal.witness.saw_at_once(number)
        self.group.hand_over_failure(job, unpack_error(PackedError(*event.error)), event.rank)

    def repeat_task(self, number: int, event: Sent) -> None:
        """The tasks that one worker of one run has sent are handled one at a time."""
        self._journal.replay.task_put(number)
        witness = HandlerWitness(self._journal.witness, number)
        context = self.group, self._past.script.run_of(number)
        delivery = Delivery(
            self.group, event.task, "the journal", must_succeed=not event.is_ask, witness=witness
        )
        if event.is_ask and self._past.is_of_a_failed_call(number):
            delivery.on_reply = self._recording.old_replies.keeper_for(event.number, event.task)
        self._services.tasks.replay(delivery, event.rank, context)
        if event.is_ask and not delivery.handled:
            self._asks = {key: ask for key, ask in self._asks.items() if not ask.handled}
            self._asks[number] = delivery
            self._journal.open_asks.ask_replayed(number, delivery)

    def cancel_handler(self, number: int) -> None:
        if (ask := self._asks.pop(number, None)) is not None:
            self._services.tasks.abandon(ask)

    def chunk_of(self, job: StoredJob) -> Chunk:
        options = JobOptions(*job.options)
        options = DEFAULT_OPTIONS if options == DEFAULT_OPTIONS else options
        items = [job.item]
        return Chunk(
            self.group.lane, job.function, job.code, options, items, weigh(items, job.code)
        )
