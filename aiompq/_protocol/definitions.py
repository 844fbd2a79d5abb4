"""Notices functions and classes of the main script that rank 0 alone has defined anew.

They travel by name. The workers stay inside `start()`, so there the name means the old definition.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._errors import SerializationError

# The script's callables as the workers know them. Empty unless this rank is leading others.
_on_workers: dict[str, object] = {}
# For each name that rank 0 redefined in an earlier run: the workers' object, and its own.
_diverged: dict[str, tuple[object, object]] = {}


@contextmanager
def watching_definitions() -> Iterator[None]:
    script = vars(sys.modules["__main__"])
    _on_workers.update({name: value for name, value in script.items() if callable(value)})
    _on_workers.update({n: old for n, (old, new) in _diverged.items() if script.get(n) is new})
    try:
        yield
    finally:
        _diverged.clear()
        for name, old in _on_workers.items():
            if script.get(name) is not old:
                _diverged[name] = old, script.get(name)
        _on_workers.clear()


def check_not_redefined(named: Any) -> None:
    if not _on_workers or _on_workers.get(named.__name__) is named:
        return
    if named.__module__ == "__main__":
        name = named.__qualname__.partition(".")[0]
        now = getattr(sys.modules["__main__"], name, None)
        if _on_workers.get(name, now) is not now and (named is now or name != named.__qualname__):
            raise SerializationError(
                f"{name} was defined again on rank 0 after the run began, so the workers would use "
                "their old one. Define it once, before the call to aiompq.run() or aiompq.start()."
            )
