"""A list of messages as the body and buffers of one frame."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Sequence
from typing import Any

from .._errors import DamagedFrame
from .messages import Message

# A number and a tuple pickle several times faster than an instance of a class.
_CLASSES = dict(enumerate(Message.__subclasses__()))
_NUMBERS = {cls: number for number, cls in _CLASSES.items()}


def encode(messages: Iterable[Message]) -> tuple[bytes, list[pickle.PickleBuffer]]:
    flat = [(_NUMBERS[type(message)], *vars(message).values()) for message in messages]
    buffers: list[pickle.PickleBuffer] = []
    return bytes(flat[0][:1]) + pickle.dumps(flat, 5, buffer_callback=buffers.append), buffers


def first_kind(body: bytes | memoryview) -> type[Message] | None:
    """For those who only pass frames on, and so need not decode them."""
    return _CLASSES.get(body[0])


def decode(sender: int, body: bytes | memoryview, buffers: Sequence[Any]) -> list[Message]:
    try:
        return [
            _CLASSES[kind](*fields)
            for kind, *fields in pickle.loads(memoryview(body)[1:], buffers=buffers)
        ]
    except Exception as error:
        raise DamagedFrame(sender, f"its messages are unreadable ({error!r})") from error
