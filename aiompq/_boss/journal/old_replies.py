"""Answers the asks that a failed call repeats when it runs again.

The replay has shown the handlers that call's old asks, in their old places. If they saw each of
them a second time, the program's state would be another than it was when the call failed. So the
job gets the replies that they have just given, and only its further asks reach a handler.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from ..._errors import SerializationError
from ..._protocol.digest import digest
from ..._protocol.messages import Reply
from ..._protocol.payload import Payload, load


class OldReplies:
    def __init__(self) -> None:
        # They are by the journal's number for the job, and then by the digest of the ask.
        self._replies: dict[int, dict[bytes, deque[Reply]]] = {}
        self._has_given_any = False

    def keeper_for(self, job: int, ask: Payload) -> Callable[[Reply], None] | None:
        """It has to be called before the ask's handler, which may change the arrays in it."""
        content = _content_of(ask)
        if content is None:
            return None
        return self._replies.setdefault(job, {}).setdefault(content, deque()).append

    def take(self, job: int, ask: Payload) -> Reply | None:
        """Equal asks get their replies in turn."""
        if job not in self._replies:
            return None
        content = _content_of(ask)
        replies = None if content is None else self._replies[job].get(content)
        if not replies:
            return None
        self._has_given_any = True
        return replies.popleft()

    def explain(self, error: Exception) -> None:
        """A reply may name something that a later handler has taken back since."""
        if self._has_given_any:
            error.add_note(
                "This call had failed in an earlier run. Its old asks were all handled before it "
                "ran again, and it was given those replies. If they name something that is gone "
                "by now, change one of the job's arguments, so that it counts as a new call."
            )


def _content_of(ask: Payload) -> bytes | None:
    """An ask that cannot be compared counts as a new one."""
    try:
        return digest(load(ask, "a task from", "the journal"))
    except SerializationError:
        return None
