"""What a job sends to the boss while it runs, and the flow control that bounds it.

After each window of effects the worker sends `Sync`, and it waits for the answer to the one
before. So at most two windows are unhandled. A waiting worker still receives, and the boss never
waits for a worker. A handler may, and `_boss/tasks/` deals with that.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import count

from .._job import JobOptions
from .._protocol import messages as m
from .._protocol.calls import Item
from .._protocol.payload import Bulk, KeptKey, Payload, captured, size_of
from .._system import system
from .core.feature import Handlers, WorkerFeature
from .core.report import FULL_BYTES
from .core.runner import Runner
from .kept import KeptArguments

# Beside its payload, each effect takes about so many bytes in a frame, and so many on the boss.
_FRAME_BYTES = 16
_SUBMIT_BYTES = 64
_TELL_BYTES = 256


class EffectSender(WorkerFeature):
    """Every method is called with the lock held. A digest is None if the job never runs again."""

    def __init__(self, runner: Runner, kept: KeptArguments) -> None:
        self._runner = runner
        self._report = runner.report
        self._kept = kept
        # They start anywhere but at 0, so that no reply to a predecessor on this rank fits.
        self._requests = count(1 + system.process.random_number())
        self._awaited_request = 0
        self._reply: m.Reply | None = None
        self._unanswered_sync = 0
        self._unsynced_bytes = 0

    def handlers(self) -> Handlers:
        return {m.Reply: self._on_reply}

    def opened(self, settings: m.Open) -> None:
        self._unanswered_sync = 0
        self._unsynced_bytes = 0

    def submit(
        self,
        function: str,
        code: Payload | None,
        options: JobOptions | None,
        item: Item,
        digest: bytes | None,
    ) -> None:
        runner = self._runner
        if runner.state is not None:
            runner.raise_if_stopped()
        size = size_of(item) + _FRAME_BYTES
        if runner.atomic:
            job = function, code, options, captured(item)
            add = partial(self._report.add_job, *job, size, runner.ticket)
            return self._defer(add, size + _SUBMIT_BYTES)
        if digest is not None and self._is_repeat(digest):
            return
        is_large = type(item) is Bulk
        if is_large and options is None and (key := self._keep(item)):
            size = _FRAME_BYTES + len(code or b"")
            self._report.add(m.SubmitKept(function, code, key, runner.ticket), size)
        else:
            self._report.add_job(function, code, options, item, size, runner.ticket)
        self._added(size + _SUBMIT_BYTES, is_large)

    def tell(self, task: Payload, digest: bytes | None) -> None:
        runner = self._runner
        if runner.state is not None:
            runner.raise_if_stopped()
        size = len(task) + _FRAME_BYTES
        if runner.atomic:
            add = partial(self._report.add_tell, captured(task), size, runner.ticket)
            self._defer(add, size + _TELL_BYTES)
        elif digest is None or not self._is_repeat(digest):
            self._report.add_tell(task, size, runner.ticket)
            self._added(size + _TELL_BYTES, type(task) is Bulk)

    def ask(self, task: Payload) -> m.Reply:
        self._runner.raise_if_stopped()
        return self._request(m.Ask(self.new_request(), self._runner.ticket, task))

    def info(self) -> m.Reply:
        self._runner.raise_if_stopped()
        return self._request(m.InfoQuery(self.new_request()))

    def new_request(self) -> int:
        return next(self._requests)

    def wait_for_reply(self, request: int, gives_up: Callable[[], bool]) -> m.Reply | None:
        """The request has just been sent."""
        self._awaited_request = request
        self._runner.link.wait_until(lambda: self._reply is not None or gives_up())
        reply = self._reply
        self._reply = None
        self._awaited_request = 0
        return reply

    def _keep(self, item: Item) -> KeptKey | None:
        work = self._runner.work
        may_keep = work is not None and work.may_keep
        return self._kept.keep(item) if may_keep and isinstance(item, Bulk) else None

    def _defer(self, add: Callable[[], None], cost: int) -> None:
        """An atomic job's effects leave with its result, so they count towards the next window."""
        if self._unsynced_bytes > m.WINDOW_BYTES:
            self._sync()

        def add_and_count() -> None:
            add()
            self._unsynced_bytes += cost

        self._runner.job_state().deferred_effects.append(add_and_count)

    def _is_repeat(self, digest: bytes) -> bool:
        effect_log = self._runner.job_state().effect_log
        return effect_log is not None and effect_log.is_repeat(digest)

    def _added(self, cost: int, is_large: bool) -> None:
        """A large payload points into the job's own arrays, so it has to leave at once."""
        self._unsynced_bytes += cost
        if self._unsynced_bytes > m.WINDOW_BYTES:
            self._sync()
        elif is_large or self._runner.eager_sends > 0 or self._report.weight > FULL_BYTES:
            self._runner.send_effects_now()

    def _sync(self) -> None:
        runner = self._runner
        self._unsynced_bytes = 0
        runner.link.poll()
        if self._unanswered_sync:
            self._request(m.Sync(self.new_request(), runner.ticket, waiting=True))
        else:
            self._unanswered_sync = self.new_request()
            self._report.add(m.Sync(self._unanswered_sync, runner.ticket, waiting=False))
            runner.flush()
            runner.link.finish_sending()

    def _request(self, message: m.Ask | m.InfoQuery | m.Sync) -> m.Reply:
        runner = self._runner
        self._report.add(message)
        runner.flush()
        reply = self.wait_for_reply(message.request, gives_up=lambda: runner.is_stopped)
        runner.link.finish_sending()
        runner.raise_if_stopped()
        assert reply is not None
        return reply

    def _on_reply(self, reply: m.Reply) -> None:
        if reply.request == self._awaited_request:
            self._reply = reply
        elif reply.request == self._unanswered_sync:
            self._unanswered_sync = 0
