"""Follows a handler from one await to the next, so that a journal can tell how far it has got."""

from __future__ import annotations

import types
from collections.abc import Awaitable, Callable, Generator
from typing import Any


@types.coroutine
def reporting_wakings(
    awaitable: Awaitable[Any], on_waking: Callable[[], None]
) -> Generator[Any, Any, Any]:
    """It is `await awaitable`, but calls `on_waking` whenever that goes on after a suspension."""
    coroutine = _wait_for(awaitable)
    try:
        request = coroutine.send(None)
        while True:
            reply = None
            error = None
            try:
                reply = yield request
            except BaseException as raised:
                error = raised
            on_waking()
            request = coroutine.send(reply) if error is None else coroutine.throw(error)
    except StopIteration as end:
        return end.value


async def _wait_for(awaitable: Awaitable[Any]) -> Any:
    """Any awaitable becomes a coroutine here, which has `send` and `throw`."""
    return await awaitable
