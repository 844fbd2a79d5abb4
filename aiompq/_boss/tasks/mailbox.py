"""The tasks that wait for their handlers, in the order in which one worker has sent them."""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import anyio

from ..._protocol.messages import Reply
from ..._protocol.payload import Payload
from ..core.group import JobGroup
from ..core.handling import Handling
from ..core.journalling import TaskWitness


@dataclass(slots=True, eq=False)
class Delivery(Handling):
    """A task on its way to its handler."""

    group: JobGroup
    task: Payload
    sender: str
    must_succeed: bool  # Its handler's exception fails the group.
    request: int = 0  # It is 0 if nobody wants the reply.
    asker: int = 0  # It is the ticket of the job that waits for the reply.
    witness: TaskWitness | None = None  # There is one if a journal has the task.
    on_reply: Callable[[Reply], None] | None = None  # It keeps the reply to a replayed ask.
    old_reply: Reply | None = None  # It is such a reply, and stands in for the handler.
    name: str = ""  # It is that of the task's class, once the task has been unpickled.
    abandoned: bool = False  # The job that has asked has ended, or has been withdrawn.
    handled: bool = False
    awaiter: object = None  # It is the event loop's task that awaits the handler.

    @property
    def is_wanted(self) -> bool:
        return not (self.abandoned or self.group.ended)

    @property
    def is_ask(self) -> bool:
        return not self.must_succeed

    @property
    def is_replayed_ask(self) -> bool:
        return self.is_ask and not self.asker

    def note_waking(self) -> None:
        """What a handler does once it has been cancelled is no progress."""
        if self.witness is not None and self.is_wanted:
            self.witness.woken()


@dataclass(slots=True, eq=False)
class Milestone:
    """A worker's `Sync`. It is answered when every task before it has been handled."""

    request: int
    group: JobGroup | None  # It is that of the job which has sent it, unless that has closed.
    is_answered: bool = False


class Wait(NamedTuple):
    """This job cannot go on until that entry of its mailbox has been answered."""

    ticket: int
    entry: Delivery | Milestone


class Address(NamedTuple):
    rank: int
    # It is None for a worker's own mailbox. Replayed tasks have others, and so do those from the
    # jobs of a handler, which would otherwise wait behind the handler that is waiting for them.
    context: object


@dataclass(slots=True, eq=False)
class Mailbox:
    address: Address
    entries: deque[Delivery | Milestone] = field(default_factory=deque)
    current: Delivery | None = None  # Its async handler has not finished.
    unawaited: Awaitable[Any] | None = None  # That handler has returned this.
    scope: anyio.CancelScope | None = None  # There is one while that is being awaited.
    has_server: bool = False  # A task of the event loop awaits its async handlers.
    bell: anyio.Event | None = None  # It wakes that task.
    wait: Wait | None = None
    latest_sender: int = 0  # It is the ticket of the job that has sent the latest task.
    bytes_of_latest_sender: int = 0

    @property
    def rank(self) -> int:
        return self.address.rank

    def begin_wait(self, ticket: int, entry: Delivery | Milestone) -> None:
        self.wait = Wait(ticket, entry)

    def end_wait_for(self, entry: Delivery | Milestone) -> None:
        if self.wait is not None and self.wait.entry is entry:
            self.wait = None

    def answer_early(self, milestone: Milestone) -> None:
        self.end_wait_for(milestone)
        milestone.is_answered = True

    def count_bytes(self, ticket: int, size: int) -> None:
        if ticket != self.latest_sender:
            self.latest_sender = ticket
            self.bytes_of_latest_sender = 0
        self.bytes_of_latest_sender += size

    def bytes_sent_by(self, ticket: int) -> int:
        return self.bytes_of_latest_sender if ticket == self.latest_sender else 0
