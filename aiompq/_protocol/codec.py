"""A list of messages as the body and buffers of one frame."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any, get_args

from .._errors import DamagedFrame
from .messages import Message


def _field_reader(names: tuple[str, ...]) -> Callable[[Any], tuple[Any, ...]]:
    if len(names) > 1:
        return attrgetter(*names)
    return lambda message: tuple(getattr(message, name) for name in names)


# A number and a tuple pickle several times faster than an instance of a class.
_KINDS: dict[int, Callable[..., Message]] = dict(enumerate(get_args(Message)))
_FORMS = {
    cls: (kind, _field_reader(cls.__match_args__)) for kind, cls in enumerate(get_args(Message))
}


def encode(messages: Iterable[Message]) -> tuple[bytes, list[pickle.PickleBuffer]]:
    flat = []
    for message in messages:
        kind, read = _FORMS[type(message)]
        flat.append((kind, read(message)))
    buffers: list[pickle.PickleBuffer] = []
    return pickle.dumps(flat, 5, buffer_callback=buffers.append), buffers


def decode(sender: int, body: bytes | memoryview, buffers: Sequence[Any]) -> list[Message]:
    try:
        return [_KINDS[kind](*fields) for kind, fields in pickle.loads(body, buffers=buffers)]
    except Exception as error:
        raise DamagedFrame(sender, f"its messages are unreadable ({error!r})") from error
