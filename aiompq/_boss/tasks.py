"""Runs the handlers of tasks: one at a time for each worker, and all workers at once."""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import anyio

from .._errors import AiompqError, SerializationError
from .._job import Task
from .._protocol import messages as m
from .._protocol.exceptions import pack_error
from .._protocol.payload import Bulk, Payload, dump_value, load
from .engine import Engine
from .poller import Poller
from .sinks import Sink, handling
from .waiting import current_task

Handler = TypeVar("Handler", bound=Callable[[Any], Any])


@dataclass(slots=True, eq=False)
class Letter:
    """A task or, with no sink, a `Sync` that waits its turn."""

    sink: Sink | None
    task: Payload
    request: int  # 0 if nobody wants the reply
    sender: str
    must_succeed: bool = False  # its handler's exception fails the sink
    name: str = ""
    handled: bool = False
    host: object = None  # the event loop's task that awaits its handler


@dataclass(slots=True, eq=False)
class Mailbox:
    rank: int
    # None for a worker's own mailbox. Replayed tasks have others, and so do those from the jobs of
    # a handler, which would otherwise wait behind the handler that is waiting for them.
    context: object
    letters: deque[Letter] = field(default_factory=deque)
    # The letter whose async handler has not finished.
    current: Letter | None = None
    pending: Awaitable[Any] | None = None
    scope: anyio.CancelScope | None = None
    bell: anyio.Event | None = None
    started: bool = False
    # The job that cannot go on until this request is answered.
    blocked_job: int = 0
    blocked_request: int = 0


class Tasks:
    def __init__(self, engine: Engine, poller: Poller) -> None:
        self._engine = engine
        self._poller = poller
        self.handlers: dict[type, Callable[[Any], Any]] = {}
        self.mailboxes: dict[tuple[int, object], Mailbox] = {}
        self._watched: set[Sink] = set()
        engine.handlers |= {m.Tell: self._on_task, m.Ask: self._on_task, m.Sync: self._on_sync}

    def replay(self, sink: Sink, task: Payload, was_ask: bool, rank: int) -> Letter:
        """Handle a task from a journal, in order with the others from the same old rank."""
        sink.holds += 1
        letter = Letter(sink, task, 0, "the journal", must_succeed=not was_ask)
        self._post(rank, sink, letter)
        return letter

    def _on_task(self, rank: int, message: m.Tell | m.Ask) -> None:
        run = self._engine.actor(rank, message.job)
        if run.withdrawn:
            return
        request = message.request if isinstance(message, m.Ask) else 0
        for observer in self._engine.observers:
            observer.task_sent(run, message.job, message.task, bool(request))
        run.lane.owner.holds += 1
        letter = Letter(run.lane.owner, message.task, request, run.function, not request)
        self._post_after_frame(rank, run.lane.owner.opened_by, letter, message.job * bool(request))

    def _on_sync(self, rank: int, message: m.Sync) -> None:
        sink = self._engine.scheduler.slots[rank].run_of(message.job).lane.owner
        letter = Letter(None, b"", message.request, "")
        self._post_after_frame(rank, sink and sink.opened_by, letter, message.job * message.waiting)

    def _post_after_frame(self, rank: int, context: object, letter: Letter, job: int) -> None:
        """A handler may cancel jobs, and a journal needs each frame counted whole or not at all."""
        self._engine.after_frame.append(partial(self._post, rank, context, letter, job))

    def _post(self, rank: int, context: object, letter: Letter, blocked_job: int = 0) -> None:
        box = self.mailboxes.get((rank, context))
        if box is None:
            box = self.mailboxes[rank, context] = Mailbox(rank, context)
        if blocked_job:
            box.blocked_job, box.blocked_request = blocked_job, letter.request
        box.letters.append(letter)
        if box.current is None:
            self._open_letters(box)
            if box.current is not None:
                self._ring(box)
            elif context is not None:
                del self.mailboxes[rank, context]

    def _open_letters(self, box: Mailbox) -> None:
        """Handle letters here and now, up to the first whose handler has to be awaited."""
        while box.letters:
            letter, value, error = box.letters.popleft(), None, None
            if letter.sink is not None and not letter.sink.ended:
                token = handling.set(letter)  # the handler may start tasks, as `gather` does
                try:
                    task = load(letter.task, "a task from", letter.sender)
                    letter.name = type(task).__qualname__
                    value = self._handler_for(type(task), letter.sink)(task)
                except Exception as raised:
                    error = raised
                handling.reset(token)
                if inspect.isawaitable(value):
                    box.current, box.pending = letter, value
                    return
            self._answer(box, letter, value, error)

    def _ring(self, box: Mailbox) -> None:
        self._engine.woke = True
        if not box.started:
            box.started = True
            self._poller.spawn(partial(self._serve, box))
        elif box.bell is not None:
            box.bell.set()

    async def _serve(self, box: Mailbox) -> None:
        while not self._engine.closed:
            if box.current is None and box.context is not None:
                del self.mailboxes[box.rank, box.context]
                return
            if box.current is None:
                box.bell = anyio.Event()
                await box.bell.wait()
                continue
            await self._await_handler(box, box.current)
            box.current = None
            self._open_letters(box)
            if box.current is not None and self._poller.starved:
                await self._poller.breathe()

    async def _await_handler(self, box: Mailbox, letter: Letter) -> None:
        sink, pending, box.pending = letter.sink, box.pending, None
        assert sink is not None
        assert pending is not None
        value = error = None
        if sink.ended:
            _discard(pending)
        else:
            if sink not in self._watched:
                self._watched.add(sink)
                sink.at_end(partial(self._cancel_handlers, sink))
            handling.set(letter)
            letter.host = current_task()
            with anyio.CancelScope() as box.scope:
                try:
                    value = await pending
                except anyio.get_cancelled_exc_class():
                    if sink.ended:
                        raise
                    error = AiompqError(f"the handler of {letter.name} was cancelled")
                except Exception as raised:
                    error = raised  # type: ignore[assignment]
            box.scope = None
        self._answer(box, letter, value, error)

    def _cancel_handlers(self, sink: Sink) -> None:
        self._watched.discard(sink)
        for box in self.mailboxes.values() if sink.holds else ():
            if box.current is not None and box.current.sink is sink and box.scope is not None:
                box.scope.cancel()

    def close(self) -> None:
        for box in self.mailboxes.values():
            _discard(box.pending)

    def _answer(self, box: Mailbox, letter: Letter, value: object, error: Exception | None) -> None:
        engine, sink, letter.handled = self._engine, letter.sink, True
        if letter.request == box.blocked_request:
            box.blocked_job = 0
        if letter.request and not (sink and sink.ended):
            engine.crew.send(box.rank, _reply(letter, value, error))
            engine.wake()
        if sink is not None:
            if error is not None and letter.must_succeed:
                sink.fail(error)
            sink.release()

    def _handler_for(self, task_type: type, sink: Sink) -> Callable[[Any], Any]:
        for handlers in (sink.handlers, self.handlers):
            for cls in task_type.__mro__:
                if cls in handlers:
                    return handlers[cls]
        name = task_type.__qualname__
        raise AiompqError(
            f"no handler for the task {name}. Register one with @boss.on({name}), or with "
            f"@queue.on({name}) before the first await inside the queue's block."
        )


def registering(
    handlers: dict[type, Callable[[Any], Any]], task_type: type[Task[Any]], owner: str
) -> Callable[[Handler], Handler]:
    if not (isinstance(task_type, type) and issubclass(task_type, Task)):
        raise TypeError(
            f"expected a subclass of Task, not {task_type!r}. Write @{owner}.on(MyTask)."
        )

    def register(handler: Handler) -> Handler:
        handlers[task_type] = handler
        return handler

    return register


def _reply(letter: Letter, value: object, error: Exception | None) -> m.Reply:
    if error is None:
        try:
            encoded = dump_value(value, "the reply to", f"{letter.name} from {letter.sender}")
        except SerializationError as unsendable:
            error = unsendable
        else:
            # The next handler may change the array while this reply is still on its way.
            return m.Reply(
                letter.request, encoded.copy() if isinstance(encoded, Bulk) else encoded, None
            )
    return m.Reply(letter.request, None, pack_error(error, "in a handler on the boss"))


def _discard(pending: object) -> None:
    if inspect.iscoroutine(pending):
        pending.close()
