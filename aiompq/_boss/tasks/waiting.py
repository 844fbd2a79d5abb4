"""Tells whether one task of the event loop waits for another.

Neither asyncio nor trio offers that, so this reads a few of their private attributes. If they
change, the answer becomes "no", and a deadlock is only reported later.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


def waits_for(task: object, other: object) -> bool:
    """Whether `task` is `other`, or waits for it by `await`, `gather`, a task group or the like."""
    seen = set()
    tasks = [other]
    while tasks:
        if (found := tasks.pop()) is task:
            return True
        if found not in seen:
            seen.add(found)
            tasks += _woken_by(found)
    return False


def _woken_by(task: Any) -> Iterator[object]:
    if not asyncio.isfuture(task):
        nursery = getattr(task, "parent_nursery", None)
        if nursery is not None and getattr(nursery, "_parent_waiting_in_aexit", False):
            yield nursery.parent_task
        return
    # Whoever waits for a future has added a callback that holds a task, a future or a task group.
    for callback, _ in getattr(task, "_callbacks", None) or ():
        held = [getattr(callback, "__self__", None), *getattr(callback, "args", ())]
        for cell in getattr(callback, "__closure__", None) or ():
            with suppress(ValueError):
                held.append(cell.cell_contents)
        for value in held:
            if asyncio.isfuture(future := getattr(value, "_on_completed_fut", value)):
                yield future
