"""Notices that a replayed ask gets another reply than its finished job has had.

Calls are matched by their arguments alone. So if a job has asked for its parameters, and the
handler now gives others, the program would take the old value for theirs. A failed call that runs
again in the middle of a replay can cause that, although the program is the same.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._errors import SerializationError
from ..._protocol.digest import digest
from .past import DONE, Past
from .record_types import Replied
from .recorder import Recorder

_WARNING = (
    "aiompq: a handler now gives %s another reply than that job has had, so its old value from %s "
    "may not fit. Perhaps a call that had failed has gone another way, or the reply depends on a "
    "clock or on unseeded random numbers. Give a job whatever decides its value as an argument."
)


class ReplyCheck:
    def __init__(self, past: Past, recorder: Recorder, warn: Callable[[str, str], None]) -> None:
        self._past = past
        self._recorder = recorder
        self._warn = warn

    def replied(self, event: int, value: object, error: Exception | None) -> None:
        try:
            content = digest(value if error is None else type(error).__qualname__)
        except SerializationError:
            return
        past = self._past
        old_content = past.replies.get(event)
        if content == old_content:
            return
        reaches_a_job = event >= len(past.actors) or past.is_of_a_failed_call(event)
        if reaches_a_job:
            self._recorder.note(Replied(event, content))
        elif old_content is not None and past.states[past.actors[event]] == DONE:
            self._warn(_WARNING, past.functions[past.actors[event]])
