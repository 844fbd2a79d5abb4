"""Pickles the batches of one call of `Parallel`."""

from __future__ import annotations

import warnings
from contextlib import suppress
from types import FunctionType
from typing import Any, NamedTuple

from .._protocol import memmaps
from .._protocol.definitions import globals_that_workers_lack
from .._protocol.payload import Payload, dump_with
from .staging import Carrier, Stage


class Packed(NamedTuple):
    payload: Payload
    carriers: list[Carrier]  # They have to be kept until the batch has run.


class Packer:
    def __init__(self, stage: Stage | None, most_bytes: int, has_several_hosts: bool) -> None:
        """Arrays of more than `most_bytes` go by way of the stage.

        Ranks have none. There the boss itself notices a buffer that many jobs carry.
        """
        self._stage = stage
        self._most_bytes = most_bytes
        self._has_several_hosts = has_several_hosts
        self._checked: set[object] = set()
        self._lacking: set[str] = set()

    def pack(self, batch: object) -> Packed:
        reported = set(self._lacking)
        payload = dump_with(self._reduce, batch, "the tasks of", "joblib")
        if names := sorted(self._lacking - reported):
            warnings.warn(
                f"rank 0 has changed the script's {', '.join(names)} since aiompq.start(), but the "
                "tasks run on other ranks, and see their own. Pass it as an argument.",
                RuntimeWarning,
                stacklevel=2,
            )
        return Packed(payload, self._stage.end_batch() if self._stage else [])

    def _reduce(self, value: Any) -> Any:
        if memmaps.is_an_array(value):
            return self._reduce_array(value)
        is_a_definition = type(value) is FunctionType or isinstance(value, type)
        if is_a_definition and value.__module__ == "__main__" and value not in self._checked:
            self._checked.add(value)
            self._lacking |= globals_that_workers_lack(value)
        return NotImplemented

    def _reduce_array(self, array: Any) -> Any:
        reduced = memmaps.reduce_argument(array, self._has_several_hosts)
        is_large = array.nbytes > self._most_bytes and not array.dtype.hasobject
        if reduced is NotImplemented and is_large and self._stage is not None:
            with suppress(OSError):
                return memmaps.map_or_copy, (self._stage.place_of(array), None)
        return reduced
