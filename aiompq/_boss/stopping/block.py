"""Cancels the program's own code, between the opening of a boss and its close."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

import anyio


class Block(Protocol):
    def running(self) -> AbstractContextManager[object]:
        """It swallows the cancellation that `cancel` has caused, and no other."""

    def cancel(self) -> None: ...


class AsyncioBlock:
    """asyncio's own cancellation comes once, so the program's clean-up may await."""

    def __init__(self) -> None:
        self._task: asyncio.Task[object] | None = None  # There is one during the block.
        self._cancellations = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        task = self._task = asyncio.current_task()
        assert task is not None
        try:
            yield
        except asyncio.CancelledError:
            is_ours_alone = self._cancellations and self._cancellations >= task.cancelling()
            if not is_ours_alone:
                raise
        finally:
            self._task = None
            for _ in range(self._cancellations):
                task.uncancel()

    def cancel(self) -> None:
        if self._task is not None and self._task.cancel():
            self._cancellations += 1


class TrioBlock:
    """trio has only scopes, which cancel at every await."""

    def __init__(self) -> None:
        self._scope = anyio.CancelScope()

    def running(self) -> AbstractContextManager[object]:
        return self._scope

    def cancel(self) -> None:
        self._scope.cancel()
