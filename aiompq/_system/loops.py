"""Starts event loops, and runs blocking calls beside them.

A worker process has no loop, and would spend most of its start on importing asyncio and anyio.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class EventLoops:
    def run(self, main: Callable[[], Awaitable[T]], backend: str) -> T:
        import anyio

        if backend == "uvloop":
            return anyio.run(main, backend_options={"use_uvloop": True})
        return anyio.run(main, backend=backend)

    def run_asyncio(self, main: Coroutine[Any, Any, T]) -> T:
        import asyncio

        return asyncio.run(main)

    async def in_thread(self, blocking: Callable[..., T], *args: Any) -> T:
        """A cancel scope waits for the call to return, but asyncio's own cancellation does not."""
        import anyio.to_thread

        return await anyio.to_thread.run_sync(blocking, *args)
