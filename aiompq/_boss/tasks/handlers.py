"""Runs the handlers of tasks: one at a time for each worker, and all workers at once."""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import anyio

from ..._errors import AiompqError, SerializationError
from ..._job import Task
from ..._protocol import messages as m
from ..._protocol.exceptions import pack_error
from ..._protocol.payload import Payload, captured, dump_value, load
from ..core.engine import Engine
from ..core.feature import Feature, Handlers
from ..core.group import Hold, JobGroup, handling

Handler = TypeVar("Handler", bound=Callable[[Any], Any])


@dataclass(slots=True, eq=False)
class Delivery:
    """A task on its way to its handler or, with no group, a `Sync` that waits its turn."""

    group: JobGroup | None
    task: Payload
    request: int  # 0 if nobody wants the reply
    sender: str
    must_succeed: bool = False  # its handler's exception fails the group
    asker: int = 0  # It is the ticket of the job that waits for the reply to its ask.
    name: str = ""
    abandoned: bool = False  # That job has ended or has been withdrawn.
    handled: bool = False
    host: object = None  # the event loop's task that awaits its handler


@dataclass(slots=True, eq=False)
class Mailbox:
    rank: int
    # None for a worker's own mailbox. Replayed tasks have others, and so do those from the jobs of
    # a handler, which would otherwise wait behind the handler that is waiting for them.
    context: object
    deliveries: deque[Delivery] = field(default_factory=deque)
    # The delivery whose async handler has not finished.
    current: Delivery | None = None
    pending: Awaitable[Any] | None = None
    scope: anyio.CancelScope | None = None
    bell: anyio.Event | None = None
    started: bool = False
    # The ticket of the job that cannot go on until this request is answered.
    blocked_job: int = 0
    blocked_request: int = 0


class Tasks(Feature):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.registered: dict[type, Callable[[Any], Any]] = {}
        self.mailboxes: dict[tuple[int, object], Mailbox] = {}
        self._unopened: dict[Mailbox, None] = {}
        self._watched: set[JobGroup] = set()

    def handlers(self) -> Handlers:
        return {m.Tell: self._on_tell, m.Ask: self._on_ask, m.Sync: self._on_sync}

    def before_planning(self) -> None:
        """Not sooner: a handler may cancel jobs, and a journal needs each frame counted whole."""
        while self._unopened:
            self._open(self._unopened.popitem()[0])

    def tick(self, now: float) -> None:
        for box in self.mailboxes.values():
            self._cancel_if_abandoned(box)

    def close(self) -> None:
        for box in self.mailboxes.values():
            _discard(box.pending)

    def replay(self, group: JobGroup, task: Payload, was_ask: bool, rank: int) -> Delivery:
        """Handle a task from a journal, in order with the others from the same old rank."""
        group.hold(Hold.TASK)
        delivery = Delivery(group, task, 0, "the journal", must_succeed=not was_ask)
        self._mailbox(rank, group).deliveries.append(delivery)
        self.before_planning()
        return delivery

    def _on_tell(self, rank: int, message: m.Tell) -> None:
        self._post(rank, message.ticket, message.tasks, 0)

    def _on_ask(self, rank: int, message: m.Ask) -> None:
        if box := self._post(rank, message.ticket, [message.task], message.request):
            box.deliveries[-1].asker = message.ticket
            box.blocked_job, box.blocked_request = message.ticket, message.request

    def _on_sync(self, rank: int, message: m.Sync) -> None:
        engine = self._engine
        group = engine.groups.get(engine.scheduler.workers[rank].chunk_at(message.ticket).lane)
        box = self._mailbox(rank, group and group.opened_by)
        box.deliveries.append(Delivery(None, b"", message.request, ""))
        if message.waiting:
            box.blocked_job, box.blocked_request = message.ticket, message.request

    def _post(self, rank: int, ticket: int, tasks: list[Payload], request: int) -> Mailbox | None:
        group, chunk = self._engine.group_of(rank, ticket)
        if group is None:
            return None
        for observer in self._engine.observers:
            for task in tasks:
                observer.task_sent(chunk, chunk.first + ticket - chunk.ticket, task, bool(request))
        group.hold(Hold.TASK, len(tasks))
        box = self._mailbox(rank, group.opened_by)
        box.deliveries += [Delivery(group, t, request, chunk.function, not request) for t in tasks]
        return box

    def _mailbox(self, rank: int, context: object) -> Mailbox:
        if (box := self.mailboxes.get((rank, context))) is None:
            box = self.mailboxes[rank, context] = Mailbox(rank, context)
        self._unopened[box] = None
        return box

    def _open(self, box: Mailbox) -> None:
        if box.current is not None:
            return self._cancel_if_abandoned(box)
        self._handle_waiting(box)
        if box.current is None:
            if box.context is not None:
                self.mailboxes.pop((box.rank, box.context), None)
        elif not box.started:
            box.started = True
            self._engine.loop.spawn(partial(self._serve, box))
        elif box.bell is not None:
            self._engine.loop.note_woken_task()
            box.bell.set()

    def _handle_waiting(self, box: Mailbox) -> None:
        """Handle tasks here and now, up to the first whose handler has to be awaited."""
        while box.deliveries:
            delivery, value, error = box.deliveries.popleft(), None, None
            self._note_if_abandoned(box, delivery)
            if delivery.group is not None and not (delivery.group.ended or delivery.abandoned):
                token = handling.set(delivery)  # the handler may start tasks, as `gather` does
                try:
                    task = load(delivery.task, "a task from", delivery.sender)
                    delivery.name = type(task).__qualname__
                    value = self._handler_for(type(task), delivery.group)(task)
                except Exception as raised:
                    error = raised
                handling.reset(token)
                if value is not None and inspect.isawaitable(value):
                    box.current, box.pending = delivery, value
                    return
            self._answer(box, delivery, value, error)

    async def _serve(self, box: Mailbox) -> None:
        while not self._engine.run.block_has_ended:
            if box.current is None and box.context is not None:
                del self.mailboxes[box.rank, box.context]
                return
            if box.current is None:
                box.bell = anyio.Event()
                await box.bell.wait()
                continue
            await self._await_handler(box, box.current)
            box.current = None
            self._handle_waiting(box)
            if box.current is not None and self._engine.loop.starved:
                await self._engine.loop.breathe()

    async def _await_handler(self, box: Mailbox, delivery: Delivery) -> None:
        group, pending, box.pending = delivery.group, box.pending, None
        assert group is not None and pending is not None
        value = error = None
        if group.ended or delivery.abandoned:
            _discard(pending)
        else:
            if group not in self._watched:
                self._watched.add(group)
                group.at_end(partial(self._cancel_handlers, group))
            handling.set(delivery)
            delivery.host = self._engine.loop.current_task()
            with anyio.CancelScope() as box.scope:
                try:
                    value = await pending
                except anyio.get_cancelled_exc_class():
                    if group.ended or delivery.abandoned:
                        raise
                    error = AiompqError(f"the handler of {delivery.name} was cancelled")
                except Exception as raised:
                    error = raised  # type: ignore[assignment]
            box.scope = None
        self._answer(box, delivery, value, error)

    def _note_if_abandoned(self, box: Mailbox, delivery: Delivery) -> None:
        """A job that waits for a reply is the first that its worker holds."""
        if delivery.asker:
            worker = self._engine.scheduler.workers.get(box.rank)
            first = worker.running if worker is not None and worker.held else None
            delivery.abandoned = first is None or first.ticket != delivery.asker or first.withdrawn

    def _cancel_if_abandoned(self, box: Mailbox) -> None:
        """Nobody wants its reply, and the tasks of the worker's next jobs would wait behind it."""
        if box.current is not None:
            self._note_if_abandoned(box, box.current)
            if box.current.abandoned and box.scope is not None:
                box.scope.cancel()

    def _cancel_handlers(self, group: JobGroup) -> None:
        self._watched.discard(group)
        for box in self.mailboxes.values() if group.holds_for(Hold.TASK) else ():
            if box.current is not None and box.current.group is group and box.scope is not None:
                box.scope.cancel()

    def _answer(
        self, box: Mailbox, delivery: Delivery, value: object, error: Exception | None
    ) -> None:
        group, delivery.handled = delivery.group, True
        if delivery.request:
            if delivery.request == box.blocked_request:
                box.blocked_job = 0
            if not (delivery.abandoned or (group and group.ended)):
                self._engine.pool.send(box.rank, _reply(delivery, value, error))
                self._engine.loop.wake_poller()
        if group is not None:
            if error is not None and delivery.must_succeed:
                group.fail(error)
            group.release(Hold.TASK)

    def _handler_for(self, task_type: type, group: JobGroup) -> Callable[[Any], Any]:
        for handlers in (group.handlers, self.registered):
            for cls in task_type.__mro__ if handlers else ():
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


def _reply(delivery: Delivery, value: object, error: Exception | None) -> m.Reply:
    if error is None:
        try:
            encoded = dump_value(value, "the reply to", f"{delivery.name} from {delivery.sender}")
            # The next handler may change the array while this reply is still on its way.
            return m.Reply(delivery.request, captured(encoded), None)
        except SerializationError as unsendable:
            error = unsendable
    return m.Reply(delivery.request, None, pack_error(error, "in a handler on the boss"))


def _discard(pending: object) -> None:
    if inspect.iscoroutine(pending):
        pending.close()
