"""Runs the handlers of tasks: one at a time for each worker, and all workers at once."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import anyio

from ..._errors import AiompqError, SerializationError
from ..._job import Task
from ..._protocol import messages as m
from ..._protocol.exceptions import pack_error
from ..._protocol.payload import captured, dump_value, load
from ..core.engine import Engine
from ..core.feature import Feature, Handlers
from ..core.group import Hold, JobGroup
from ..core.handling import current_handling
from ..core.journalling import TaskWitness
from .mailbox import Address, Delivery, Mailbox, Milestone
from .relief import Relief
from .wakings import reporting_wakings

Handler = TypeVar("Handler", bound=Callable[[Any], Any])


class Tasks(Feature):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.registered: dict[type, Callable[[Any], Any]] = {}
        self.mailboxes: dict[Address, Mailbox] = {}
        self._with_new_mail: dict[Mailbox, None] = {}
        self._watched: set[JobGroup] = set()  # The end of these groups cancels their handlers.
        self._relief = Relief(engine)
        self._holding_back = 0  # No handler begins unless this is 0.

    def handlers(self) -> Handlers:
        return {m.Tell: self._on_tell, m.Ask: self._on_ask, m.Sync: self._on_sync}

    def before_planning(self) -> None:
        """Handlers wait for the end of a frame.

        A handler may cancel jobs, and a journal has to record each frame whole before that.
        """
        while self._with_new_mail and not self._holding_back:
            box, _ = self._with_new_mail.popitem()
            self._open(box)
        self._relief.relieve()

    def tick(self, now: float) -> None:
        for box in self.mailboxes.values():
            self._cancel_if_abandoned(box)
        self._relief.tick(now)

    def close(self) -> None:
        for box in self.mailboxes.values():
            _discard(box.unawaited)

    def replay(self, delivery: Delivery, rank: int, context: object) -> None:
        """Handle a task from a journal, in order with the others of that old rank and context."""
        delivery.group.hold(Hold.TASK)
        self._mailbox(rank, context).entries.append(delivery)
        self.before_planning()

    def at_work(self) -> list[Delivery]:
        """Their handlers are being awaited."""
        return [box.current for box in self.mailboxes.values() if box.current is not None]

    @contextmanager
    def holding_back(self) -> Iterator[None]:
        """No handler begins during the block, which has to be a matter of a few turns."""
        self._holding_back += 1
        try:
            yield
        finally:
            self._holding_back -= 1
        self.before_planning()

    def abandon(self, delivery: Delivery) -> None:
        """It is a replayed ask, whose job has not waited for the answer."""
        delivery.abandoned = True
        for box in self.mailboxes.values():
            if box.current is delivery and box.scope is not None:
                box.scope.cancel()

    # Mail comes

    def _on_tell(self, rank: int, message: m.Tell) -> None:
        group, chunk = self._engine.group_of(rank, message.ticket)
        if group is None:
            return
        deliveries = [Delivery(group, task, chunk.function, True) for task in message.tasks]
        if group.journal is not None:
            job = chunk.id_of(message.ticket)
            for delivery in deliveries:
                delivery.witness = group.journal.task_sent(chunk, job, delivery.task, is_ask=False)
        group.hold(Hold.TASK, len(message.tasks))
        box = self._mailbox(rank, group.opened_by)
        box.entries += deliveries
        box.count_bytes(message.ticket, sum(map(len, message.tasks)))

    def _on_ask(self, rank: int, message: m.Ask) -> None:
        group, chunk = self._engine.group_of(rank, message.ticket)
        if group is None:
            return
        group.hold(Hold.TASK)
        delivery = Delivery(
            group,
            message.task,
            chunk.function,
            must_succeed=False,
            request=message.request,
            asker=message.ticket,
        )
        if group.journal is not None:
            job = chunk.id_of(message.ticket)
            delivery.old_reply = group.journal.old_reply(chunk, job, message.task)
            if delivery.old_reply is None:
                delivery.witness = group.journal.task_sent(chunk, job, message.task, is_ask=True)
        box = self._mailbox(rank, group.opened_by)
        box.entries.append(delivery)
        box.begin_wait(message.ticket, delivery)

    def _on_sync(self, rank: int, message: m.Sync) -> None:
        chunk = self._engine.scheduler.workers[rank].chunk_at(message.ticket)
        group = self._engine.groups.get(chunk.lane)
        box = self._mailbox(rank, group and group.opened_by)
        milestone = Milestone(message.request, group)
        box.entries.append(milestone)
        if message.waiting:
            box.begin_wait(message.ticket, milestone)
            self._relief.note_full(box)

    def _mailbox(self, rank: int, context: object) -> Mailbox:
        address = Address(rank, context)
        box = self.mailboxes.get(address)
        if box is None:
            box = self.mailboxes[address] = Mailbox(address)
        self._with_new_mail[box] = None
        return box

    # Handlers run

    def _open(self, box: Mailbox) -> None:
        if box.current is not None:
            return self._cancel_if_abandoned(box)
        self._handle_waiting(box)
        if box.current is None:
            if box.address.context is not None:
                self.mailboxes.pop(box.address, None)
        elif not box.has_server:
            box.has_server = True
            self._engine.loop.spawn(partial(self._serve, box))
        elif box.bell is not None:
            self._engine.loop.note_woken_task()
            box.bell.set()

    def _handle_waiting(self, box: Mailbox) -> None:
        """Handle tasks here and now, up to the first whose handler has to be awaited."""
        while box.entries and box.current is None:
            entry = box.entries.popleft()
            if isinstance(entry, Milestone):
                self._reach(box, entry)
            else:
                self._call_handler(box, entry)

    def _call_handler(self, box: Mailbox, delivery: Delivery) -> None:
        value = None
        error = None
        if delivery.asker:
            self._note_if_abandoned(box, delivery)
        witness = delivery.witness
        if delivery.is_wanted and delivery.old_reply is None:
            if witness is not None:
                witness.calling()
            # The handler may start tasks of the event loop, which inherit this.
            token = current_handling.set(delivery)
            try:
                task = load(delivery.task, "a task from", delivery.sender)
                delivery.name = type(task).__qualname__
                value = self._handler_for(type(task), delivery.group)(task)
            except Exception as raised:
                error = raised
            current_handling.reset(token)
        if value is not None and inspect.isawaitable(value):
            box.current = delivery
            box.unawaited = value
            if witness is not None:
                witness.put_off()
        else:
            self._answer(box, delivery, value, error)

    async def _serve(self, box: Mailbox) -> None:
        while not self._engine.run.block_has_ended:
            if box.current is not None:
                await self._wait_until_handlers_may_begin()
                await self._await_handler(box, box.current)
                await self._wait_until_handlers_may_begin()
                box.current = None
                self._handle_waiting(box)
                if box.current is not None and self._engine.loop.starved:
                    await self._engine.loop.breathe()
            elif box.address.context is not None:
                del self.mailboxes[box.address]
                return
            else:
                box.bell = anyio.Event()
                await box.bell.wait()

    async def _wait_until_handlers_may_begin(self) -> None:
        while self._holding_back:
            await self._engine.loop.take_a_turn()

    async def _await_handler(self, box: Mailbox, delivery: Delivery) -> None:
        handler = box.unawaited
        assert handler is not None
        box.unawaited = None
        value = None
        error: Exception | None = None
        if not delivery.is_wanted:
            _discard(handler)
            return self._answer(box, delivery, None, None)
        self._cancel_at_the_end_of(delivery.group)
        current_handling.set(delivery)
        delivery.awaiter = self._engine.loop.current_task()
        if delivery.witness is not None:
            delivery.witness.began()
            if delivery.is_ask:
                handler = reporting_wakings(handler, delivery.note_waking)
        with anyio.CancelScope() as box.scope:
            try:
                value = await handler
            except anyio.get_cancelled_exc_class():
                if not delivery.is_wanted:
                    raise
                error = AiompqError(f"the handler of {delivery.name} was cancelled")
            except Exception as raised:
                error = raised
        box.scope = None
        self._answer(box, delivery, value, error)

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

    # Handlers are cancelled

    def _note_if_abandoned(self, box: Mailbox, delivery: Delivery) -> None:
        scheduler = self._engine.scheduler
        is_running = scheduler.is_running(box.rank, delivery.asker)
        delivery.abandoned = not is_running or scheduler.workers[box.rank].running.withdrawn

    def _cancel_if_abandoned(self, box: Mailbox) -> None:
        """Nobody wants its reply, and the tasks of the worker's next jobs would wait behind it."""
        if box.current is not None and box.current.asker:
            self._note_if_abandoned(box, box.current)
            if box.current.abandoned and box.scope is not None:
                box.scope.cancel()

    def _cancel_at_the_end_of(self, group: JobGroup) -> None:
        if group not in self._watched:
            self._watched.add(group)
            group.at_end(partial(self._cancel_handlers, group))

    def _cancel_handlers(self, group: JobGroup) -> None:
        self._watched.discard(group)
        for box in self.mailboxes.values() if group.holds_for(Hold.TASK) else ():
            if box.current is not None and box.current.group is group and box.scope is not None:
                box.scope.cancel()

    # Answers leave

    def _answer(
        self, box: Mailbox, delivery: Delivery, value: object, error: Exception | None
    ) -> None:
        delivery.handled = True
        if delivery.witness is not None:
            if delivery.is_ask and delivery.is_wanted:
                delivery.witness.replied(value, error)
            _tell_the_end(delivery.witness, delivery)
        if delivery.request:
            box.end_wait_for(delivery)
            if delivery.is_wanted:
                self._send(box, _reply(delivery, value, error))
        elif delivery.on_reply is not None and delivery.is_wanted:
            delivery.on_reply(_reply(delivery, value, error))
        if error is not None and delivery.must_succeed:
            delivery.group.fail(error)
        delivery.group.release(Hold.TASK)

    def _reach(self, box: Mailbox, milestone: Milestone) -> None:
        box.end_wait_for(milestone)
        self._relief.reached(milestone)
        if not milestone.is_answered:
            self._send(box, m.Reply(milestone.request, None, None))

    def _send(self, box: Mailbox, reply: m.Reply) -> None:
        self._engine.pool.send(box.rank, reply)
        self._engine.loop.wake_poller()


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


def _tell_the_end(witness: TaskWitness, delivery: Delivery) -> None:
    if delivery.group.ended:
        witness.interrupted()
    elif delivery.abandoned:
        witness.cut_short()
    else:
        witness.ended()


def _reply(delivery: Delivery, value: object, error: Exception | None) -> m.Reply:
    if delivery.old_reply is not None:
        return m.Reply(delivery.request, delivery.old_reply.value, delivery.old_reply.error)
    if error is None:
        try:
            encoded = dump_value(value, "the reply to", f"{delivery.name} from {delivery.sender}")
            # The next handler may change the array while this reply is still on its way.
            return m.Reply(delivery.request, captured(encoded), None)
        except SerializationError as unsendable:
            error = unsendable
    return m.Reply(delivery.request, None, pack_error(error, "in a handler on the boss"))


def _discard(unawaited: object) -> None:
    if inspect.iscoroutine(unawaited):
        unawaited.close()
