"""One journal file during a run, with the parts that a queue and calls both need."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import anyio

from ..._errors import JournalError
from ..._system import system
from ..._system.handlers import Overhearing, stop_signals_heard
from .matching import Matcher
from .open_asks import OpenAsks
from .past import DONE, FAILED, PENDING
from .player import Audience, Player
from .record_types import Superseded, Watching
from .recorder import Recorder
from .replay import Replay
from .reply_check import ReplyCheck
from .witness import Witness
from .writer import Writer

if TYPE_CHECKING:
    from ..services import Services

_log = logging.getLogger("aiompq")

# No new job starts while one write has taken this long: a kill would lose too much.
_MOST_SECONDS_BEHIND = 0.5


class Owner(Audience, Protocol):
    def tick(self, is_disk_slow: bool) -> None: ...
    def superseded(self, root: int) -> None: ...
    def run_is_stopping(self) -> None: ...


async def load(services: Services, path: str, rerun_failed: bool, has_calls: bool) -> Writer:
    writer = Writer(path, rerun_failed)
    try:
        await system.loops.in_thread(writer.loaded.wait)
        if writer.error is not None:
            raise writer.error
        if writer.past.states and writer.past.has_calls != has_calls:
            kinds = "a queue or a map", "calls or an Executor"
            raise JournalError(
                f"the journal {path} was written for {kinds[not has_calls]}, and cannot serve "
                f"{kinds[has_calls]}. Give each its own path."
            )
        services.engine.check_usable()
    except BaseException:
        writer.close()
        raise
    return writer


class OpenJournal:
    """It is the core's `JournalInUse`."""

    def __init__(
        self, services: Services, writer: Writer, owner: Owner, watching: Watching
    ) -> None:
        self.services = services
        self._engine = services.engine
        self._writer = writer
        self._owner = owner
        self.past = past = writer.past
        self.matcher = Matcher(past, services.shares.old_digests)
        self.replay = Replay(past)
        self.recorder = Recorder(writer, watching, self.replay.point)
        self.player = Player(self._engine.loop, past, self.replay, owner)
        # A queue runs no job in the middle of its replay, and its asks are spared the digests.
        check = ReplyCheck(past, self.recorder, self.warn_once) if watching.has_calls else None
        self.witness = Witness(
            self.recorder, past.script, self.replay, check, self.player.note_progress
        )
        self.open_asks = OpenAsks(past, self._engine, services.tasks)
        self._signals = Overhearing()
        self._signals_heard = stop_signals_heard()
        self._after_the_frame: list[Callable[[], None]] = []
        self._warnings: set[str] = set()
        self._engine.journals.append(self)
        done, pending, failed = map(past.states.count, (DONE, PENDING, FAILED))
        for observer in self._engine.observers:
            observer.resumed(done, failed)
        if past.states:
            _log.info("aiompq: resuming %s, with %d jobs pending", past.log.file.path, pending)
        if past.has_format1:
            services.shares.old_digests()  # This lets old handles find their values.

    @property
    def error(self) -> JournalError | None:
        return self._writer.error

    def supersede(self, root: int) -> None:
        self._owner.superseded(root)
        self.replay.will_not_come(root)
        self.recorder.note(Superseded(root))
        self.warn_once(
            "aiompq: %s runs again, because a dict in its arguments has another order than in "
            "%s. If that dict is built from a set, sort the set.",
            self.past.functions[root],
        )

    def after_the_frame(self, action: Callable[[], None]) -> None:
        """A frame has to be recorded whole, so no job that it may speak of is withdrawn in it."""
        if self.recorder.frame_from:
            self._after_the_frame.append(action)
        else:
            action()

    def warn_once(self, text: str, detail: object) -> None:
        """The text has a place for the detail, and then one for the journal's path."""
        if text not in self._warnings:
            self._warnings.add(text)
            _log.warning(text, detail, self.past.log.file.path)

    async def close_in_a_thread(self) -> None:
        if self in self._engine.journals:
            self._engine.journals.remove(self)
        self._stop_recording()
        try:
            with anyio.CancelScope(shield=True):
                await system.loops.in_thread(self._writer.close)
        finally:
            # The first call may not have run, as asyncio's own cancellation passes any shield.
            self._writer.close()

    # As a `JournalInUse`

    def frame_began(self, rank: int) -> None:
        if not self._engine.pool.crew.have_own_processes:
            self._distrust_all_after_a_signal()
        self.recorder.begin_frame(rank)

    def frame_ended(self) -> None:
        self.recorder.end_frame()
        while self._after_the_frame:
            self._after_the_frame.pop()()

    def frame_broke_off(self) -> None:
        self.recorder.tear()

    def tick(self) -> None:
        self.recorder.seal()
        if self._writer.error is not None:
            self._owner.fail(self._writer.error)
        if not self._engine.pool.crew.have_own_processes:
            self._signals.renew()
        self._owner.tick(is_disk_slow=self._writer.seconds_behind() > _MOST_SECONDS_BEHIND)
        self.open_asks.tick()
        self.player.ring()

    def run_is_stopping(self) -> None:
        self._owner.run_is_stopping()
        self.player.ring()

    def close(self) -> None:
        self._stop_recording()
        self._writer.close()

    def _stop_recording(self) -> None:
        self.recorder.seal()
        self._signals.close()
        self.open_asks.close()
        self.player.ring()

    def _distrust_all_after_a_signal(self) -> None:
        """Worker threads cannot report one, and it has reached them all."""
        heard = stop_signals_heard()
        if heard != self._signals_heard:
            self._signals_heard = heard
            for worker in self._engine.scheduler.workers:
                self._engine.distrust_jobs_on(worker)
