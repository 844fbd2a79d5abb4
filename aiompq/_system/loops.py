"""Starts event loops, and runs blocking calls beside them."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import anyio
import anyio.to_thread

T = TypeVar("T")


class EventLoops:
    def run(self, main: Callable[[], Awaitable[T]], backend: str) -> T:
        if backend == "uvloop":
            return anyio.run(main, backend_options={"use_uvloop": True})
        return anyio.run(main, backend=backend)

    def run_asyncio(self, main: Coroutine[Any, Any, T]) -> T:
        return asyncio.run(main)

    async def in_thread(self, blocking: Callable[..., T], *args: Any) -> T:
        """A cancel scope waits for the call to return, but asyncio's own cancellation does not."""
        return await anyio.to_thread.run_sync(blocking, *args)
