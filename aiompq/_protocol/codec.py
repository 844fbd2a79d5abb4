"""A list of messages as the body and buffers of one frame.

The body is one byte, which says whether the parent of a worker process has to read it, and then a
pickle of each message's number and fields. Those pickle several times faster than an instance does.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .._errors import DamagedFrame
from .messages import BY_NUMBER, Message
from .payload import view_of

_PASS_ON = b"\0"
_READ = b"\1"


class Encoded(NamedTuple):
    body: bytes
    buffers: list[memoryview]


def encode(messages: Iterable[Message]) -> Encoded:
    flat = []
    mark = _PASS_ON
    for message in messages:
        flat.append((message.wire_number, *vars(message).values()))
        if message.read_by_parents:
            mark = _READ
    buffers: list[pickle.PickleBuffer] = []
    body = mark + pickle.dumps(flat, 5, buffer_callback=buffers.append)
    return Encoded(body, list(map(view_of, buffers)))


def is_read_by_parents(body: bytes | memoryview) -> bool:
    return body[:1] == _READ


def decode(sender: int, body: bytes | memoryview, buffers: Sequence[Any]) -> list[Message]:
    try:
        flat = pickle.loads(memoryview(body)[1:], buffers=buffers)
        return [BY_NUMBER[number](*fields) for number, *fields in flat]
    except Exception as error:
        raise DamagedFrame(sender, f"its messages are unreadable ({error!r})") from error
