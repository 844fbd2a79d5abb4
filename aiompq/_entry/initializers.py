"""Pickles the initializer of a boss or of an executor, at the moment that it is given."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .._errors import SerializationError
from .._job import Job
from .._processes.heirlooms import Heirlooms
from .._protocol import memmaps
from .._protocol.payload import Payload, captured, dump_with


class Initializer(NamedTuple):
    payload: Payload
    heirlooms: list[Any]  # Each child has to be given these as it starts.


def pickle_initializer(
    fn: Callable[..., object] | None, arguments: Iterable[Any], on_ranks: bool
) -> Initializer | None:
    if fn is None:
        return None
    heirlooms = Heirlooms()

    def reduce(value: Any) -> Any:
        if memmaps.is_an_array(value) and not on_ranks:
            return memmaps.reduce_as_a_fork_would(value)
        return heirlooms.set_aside(value)

    payload = dump_with(reduce, Job(fn, *arguments), "the", "initializer")
    if on_ranks and heirlooms.objects:
        raise SerializationError(
            f"cannot send the initializer: a {type(heirlooms.objects[0]).__name__} of "
            "multiprocessing cannot reach another rank. Have the jobs return their findings, or "
            "send them with worker.tell."
        )
    return Initializer(captured(payload), heirlooms.objects)
