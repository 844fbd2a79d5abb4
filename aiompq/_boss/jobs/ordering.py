"""The order of a map's values, and how far its input may be read ahead of them.

`boss.map`, `boss.imap` and `Executor.map` all put their values in order here. It waits for nothing
and takes no lock, because they do that in different ways.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple


class _Raised(NamedTuple):
    error: BaseException


class Sequencer:
    """Appends stretches of values in the order of their inputs, in whatever order they come."""

    def __init__(self, in_order: list[Any] | deque[Any]) -> None:
        self._in_order = in_order
        self._early: dict[int, list[Any]] = {}  # Each stretch is under the index of its first.
        self._next_index = 0

    def put(self, index: int, values: list[Any]) -> None:
        """These are the values of the inputs from this index on."""
        self._early[index] = values
        while (stretch := self._early.pop(self._next_index, None)) is not None:
            self._in_order.extend(stretch)
            self._next_index += len(stretch)


class Ordering:
    """The values of a map that the program takes one by one."""

    def __init__(self, is_ordered: bool = True, buffersize: int | None = None) -> None:
        self.is_ordered = is_ordered
        self._buffersize = buffersize or math.inf
        self.due: deque[Any] = deque()  # Nothing stands before these any more.
        self.taken = 0
        self._sequencer = Sequencer(self.due)

    def put(self, index: int, values: list[Any]) -> None:
        """These are the values of the inputs from this index on."""
        if self.is_ordered:
            self._sequencer.put(index, values)
        else:
            self.due.extend(values)

    def put_error(self, index: int, error: BaseException) -> None:
        self.put(index, [_Raised(error)])

    def take(self) -> Any:
        """One has to be due. An error stays in its place, so that no later value can follow it."""
        if type(self.due[0]) is _Raised:
            raise self.due[0].error
        self.taken += 1
        return self.due.popleft()

    def room(self, inputs_read: int) -> float:
        """How many more inputs may be read now."""
        return self._buffersize - (inputs_read - self.taken)


def check_buffersize(buffersize: int | None) -> int | None:
    if buffersize is None:
        return None
    if not hasattr(buffersize, "__index__"):
        raise TypeError("buffersize must be an integer or None")
    if buffersize < 1:
        raise ValueError("buffersize must be None or > 0")
    return int(buffersize)
