"""What a job sends to the boss while it runs, and the flow control that bounds it.

After each window of effects the worker sends `Sync`, and it waits for the answer to the one
before. So at most two windows are unhandled. A waiting worker still receives, and the boss never
waits for a worker, so this cannot deadlock.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import count

from .._job import JobOptions
from .._protocol.calls import Item
from .._protocol.exceptions import PackedError
from .._protocol.messages import Ask, InfoQuery, MemberEnded, Reply, SubmitKept, Sync
from .._protocol.payload import Bulk, KeptKey, Payload, captured, size_of
from .._system import system
from .report import FULL_BYTES
from .runner import Runner

_WINDOW_BYTES = 1024 * 1024
# What an effect costs on the boss beside its payload.
_SUBMIT_BYTES, _TELL_BYTES = 64, 256


class Effects:
    """Every method is called with the lock held. A digest is None if the job never runs again."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._report = runner.report
        # They start anywhere but at 0, so that no reply to a predecessor on this rank fits.
        self._requests = count(1 + system.process.random_number())
        self._awaited = 0
        self._reply: Reply | None = None
        self._open_sync = 0
        self._unsynced = 0
        runner.link.handlers[Reply] = self._on_reply

    def reset(self) -> None:
        self._open_sync = self._unsynced = 0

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
        if runner.atomic:
            item = captured(item)
            add = partial(self._report.add_job, function, code, options, item, runner.job)
            return self._hold_back(add, size_of(item), _SUBMIT_BYTES)
        if digest is not None and self._is_repeat(digest):
            return
        if type(item) is Bulk and options is None and (key := self._keep(item)):
            self._report.messages.append(SubmitKept(function, code, key, runner.job))
            return self._sent(64 + len(code or b""), _SUBMIT_BYTES, item)
        self._report.add_job(function, code, options, item, runner.job)
        self._sent(size_of(item) + 12, _SUBMIT_BYTES, item)

    def tell(self, task: Payload, digest: bytes | None) -> None:
        self._runner.raise_if_stopped()
        if self._runner.atomic:
            add = partial(self._report.add_tell, captured(task), self._runner.job)
            self._hold_back(add, len(task), _TELL_BYTES)
        elif digest is None or not self._is_repeat(digest):
            self._report.add_tell(task, self._runner.job)
            self._sent(len(task) + 16, _TELL_BYTES, task)

    def ask(self, task: Payload) -> Reply:
        return self._request(Ask(next(self._requests), self._runner.job, task))

    def info(self) -> Reply:
        return self._request(InfoQuery(next(self._requests)))

    def leave(
        self, returned: bool, error: PackedError | None, stuck: list[int], began: bool
    ) -> bool:
        """This rank has left the function of a wide job. Returns whether all have returned."""
        runner, self._awaited = self._runner, next(self._requests)
        self._report.messages.append(MemberEnded(returned, error, self._awaited, stuck, began))
        runner.flush()
        if returned:
            runner.link.wait_until(lambda: self._reply or runner.current().interrupted)
        reply, self._reply, self._awaited = self._reply, None, 0
        return reply is not None

    def _keep(self, item: Bulk) -> KeptKey | None:
        work = self._runner.work
        return self._runner.kept.keep(item) if work and work.may_keep else None

    def _hold_back(self, add: Callable[[], None], size: int, overhead: int) -> None:
        """An atomic job's effects leave with its result, so they count towards the next window."""
        if self._unsynced > _WINDOW_BYTES:
            self._sync()

        def release() -> None:
            add()
            self._report.weight += size
            self._unsynced += size + overhead

        self._runner.current().held_back.append(release)

    def _is_repeat(self, digest: bytes) -> bool:
        effect_log = self._runner.current().effect_log
        return effect_log is not None and effect_log.is_repeat(digest)

    def _sent(self, size: int, overhead: int, payload: object) -> None:
        runner, report = self._runner, self._report
        report.weight += size
        self._unsynced += size + overhead
        if self._unsynced > _WINDOW_BYTES:
            self._sync()
        elif runner.eager_sends > 0 or report.weight > FULL_BYTES or type(payload) is Bulk:
            runner.eager_sends -= 1
            runner.flush()
            runner.link.drain()

    def _sync(self) -> None:
        runner = self._runner
        self._unsynced = 0
        runner.link.poll()
        if self._open_sync:
            self._request(Sync(next(self._requests), runner.job, waiting=True))
        else:
            self._open_sync = next(self._requests)
            self._report.messages.append(Sync(self._open_sync, runner.job, waiting=False))
            runner.flush()
            runner.link.drain()

    def _request(self, message: Ask | InfoQuery | Sync) -> Reply:
        runner = self._runner
        if not isinstance(message, Sync):
            runner.raise_if_stopped()
        self._awaited = message.request
        self._report.messages.append(message)
        runner.flush()
        runner.link.wait_until(lambda: self._reply or (runner.state and runner.state.stopped))
        runner.link.drain()
        reply, self._reply, self._awaited = self._reply, None, 0
        runner.raise_if_stopped()
        assert reply is not None
        return reply

    def _on_reply(self, reply: Reply) -> None:
        if reply.request == self._awaited:
            self._reply = reply
        elif reply.request == self._open_sync:
            self._open_sync = 0
