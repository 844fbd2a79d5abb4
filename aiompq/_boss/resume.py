"""Puts a journal behind a lane: restores what it holds, checks the inputs, and records the rest."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from itertools import groupby
from typing import Any, TypeAlias

import anyio
import anyio.to_thread

from .._errors import JournalError
from .._job import Job, identity
from .._observers.journal.recorder import Recorder
from .._observers.journal.records import Record
from .._observers.journal.writer import Writer
from .._protocol.digest import digest
from .._protocol.exceptions import PackedError, unpack_error
from .._protocol.messages import LONGEST_RUN
from .._protocol.payload import weigh
from .._scheduler.work import Run
from .feeder import Feeder
from .services import Services
from .sinks import Sink

JournalPath: TypeAlias = str | os.PathLike[str] | None

_log = logging.getLogger("aiompq")

# No new job starts while one write has taken this long: a kill would lose too much.
_MOST_SECONDS_BEHIND = 0.5
_HANDLER_PATIENCE = 1.0


class Journal:
    def __init__(self, services: Services, path: str | os.PathLike[str]) -> None:
        self._services = services
        self._path = os.fsdecode(path)
        self._inputs_seen = 0
        self._input_ended = self._waiting_for_disk = False
        self._ids: dict[int, int] = {}  # of restored jobs, by index

    async def resume(self, sink: Sink, feeder: Feeder) -> None:
        """Queue the pending jobs. They start once the past has been replayed, in the background."""
        self._sink, self._writer = sink, Writer(self._path)
        self._past = past = self._writer.past
        try:
            await anyio.to_thread.run_sync(self._writer.loaded.wait)
            if self._writer.error is not None:
                raise self._writer.error
            sink.engine.check_usable()
        except BaseException:
            self._writer.close()
            raise
        self._recorder = Recorder(sink.lane, self._writer, sink.collects, self._watch_disk)
        sink.guarded, sink.lane.next_index = True, past.next_index
        sink.pause()
        if past.happenings or past.pending:
            _log.info("aiompq: resuming %s, with %d jobs pending", self._path, len(past.pending))
        self._restore()
        for observer in sink.engine.observers:
            observer.resumed(past.done, past.failed)
        sink.engine.observers.append(self._recorder)
        sink.holds += 1
        self._services.poller.spawn(lambda: self._replay(feeder))

    async def close(self, check: bool) -> None:
        if self._recorder in (observers := self._sink.engine.observers):
            observers.remove(self._recorder)
        try:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(self._writer.close)
        finally:
            self._writer.close()  # asyncio's own cancellation passes any shield
        if check and self._writer.error not in (None, self._sink.error):
            raise self._writer.error

    # The feeder's screen

    @property
    def known(self) -> int:
        return len(self._past.inputs)

    @property
    def behind(self) -> bool:
        ends_here = self._past.input_ended and not self._input_ended
        return self._inputs_seen < self.known or ends_here

    def admits(self, call: object) -> bool:
        position, mark = self._inputs_seen, digest(call)
        if position < self.known:
            if mark != self._past.inputs[position]:
                raise self._other_inputs(f"input {position} is different")
        elif self._past.input_ended:
            raise self._other_inputs(f"it had only {self.known}")
        else:
            self._recorder.digests.append(mark)
        self._inputs_seen += 1
        return position >= self.known

    def input_ended(self) -> None:
        if self._inputs_seen < self.known:
            raise self._other_inputs(
                f"it had {self.known} or more, and now there are {self._inputs_seen}"
            )
        self._input_ended = True
        self._recorder.input_ended()

    # The boss's own submissions, which it makes again as it sees the old results again

    def find_submission(self, job: Job[Any]) -> int | None:
        """The job's id if the journal has it already."""
        mark, past = digest(identity(job)), self._past
        if mark in past.submissions:
            index = past.submissions[mark].pop()
            if not past.submissions[mark]:
                del past.submissions[mark]
            past.initial.discard(index)
            return self._ids.get(index) or self._sink.engine.scheduler.unused_id()
        if past.initial:
            raise self._other_inputs(f"it did not begin with {job!r}")
        self._recorder.digests.append(mark)
        return None

    def check_complete(self) -> None:
        if missing := sum(map(len, self._past.submissions.values())):
            raise self._other_inputs(
                f"the program has not repeated {missing} of its submissions (a queue that is "
                "read to its end and then filled again needs a journal for each phase)"
            )

    def _other_inputs(self, detail: str) -> JournalError:
        return JournalError(
            f"the journal {self._path} was written for other inputs: {detail}. "
            "Use another path, or delete it to start again."
        )

    def _restore(self) -> None:
        sink, past = self._sink, self._past
        own = {index for indices in past.submissions.values() for index in indices}
        for indices in past.submissions.values():
            indices.reverse()  # equal jobs are matched oldest first
        for index, history in past.effects.items():
            sink.remember(index, bytes(history[0]), history[1])

        def run_key(entry: tuple[int, tuple[int, Any]]) -> object:
            position, (index, (kind, _)) = entry
            single = index in past.effects or index in own
            return index - position, index // LONGEST_RUN, kind, single and (index,)

        for _, entries in groupby(enumerate(past.pending.items()), run_key):
            jobs = [job for _, job in entries]
            (index, (kind, _)), items = jobs[0], [item for _, (_, item) in jobs]
            run = Run(sink.lane, *kind, items, weigh(items), alone=index in past.effects)
            sink.engine.add(run, index)
            if index in own:
                self._ids[index] = run.first
        past.pending.clear()

    async def _replay(self, feeder: Feeder) -> None:
        sink, happenings = self._sink, self._past.happenings

        async def wait_while(condition: Callable[[], bool]) -> None:
            while condition() and not sink.ended:
                await anyio.sleep(0.002)

        def unchecked() -> bool:
            return self.behind and not feeder.stopped

        # An async input may itself be waiting for the old results.
        await wait_while(lambda: unchecked() and not feeder.is_async)
        happenings.reverse()
        while happenings and not sink.ended:
            self._repeat(happenings.pop())
            if self._services.poller.starved:
                await self._services.poller.breathe()
        await wait_while(unchecked)
        # Let the handlers rebuild their state first, unless they are waiting for new jobs.
        tasks, left = self._services.tasks, 0
        while left != (left := tasks.unreplayed(sink)) and left:
            with anyio.move_on_after(_HANDLER_PATIENCE):
                await wait_while(lambda: tasks.unreplayed(sink) == left)
        sink.resume()
        sink.release()

    def _repeat(self, happening: Record) -> None:
        sink = self._sink
        match happening:
            case "done", index, (function, code, options), rank, values:
                run = Run(sink.lane, function, code, options, [()] * len(values), 0, index=index)
                sink.jobs_done(run, values, rank)
            case "failed", index, ((function, code, options), item), rank, error:
                run = Run(sink.lane, function, code, options, [item], 0, index=index)
                sink.job_failed(run, unpack_error(PackedError(*error)), rank)
            case "task", payload, is_ask, rank:
                self._services.tasks.replay(sink, payload, is_ask, rank)

    def _watch_disk(self) -> None:
        if self._writer.error is not None:
            self._sink.fail(self._writer.error)
        slow = self._writer.seconds_behind() > _MOST_SECONDS_BEHIND
        if slow != self._waiting_for_disk:
            self._waiting_for_disk = slow
            self._sink.pause() if slow else self._sink.resume()
