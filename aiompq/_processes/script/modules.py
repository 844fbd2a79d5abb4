"""Notices that the program has reloaded one of its own modules, or has changed `sys.path`."""

from __future__ import annotations

import os
import sys
from types import ModuleType

from ..._protocol.exceptions import INSTALLED_FOLDERS, PACKAGE_FOLDER


class Modules:
    """It is asked before each batch, so it leaves out the thousands that may be installed."""

    def __init__(self) -> None:
        self._path = list(sys.path)
        self._specs: dict[str, object] = {}  # Each import and each reload gives a module a new one.
        self._known: set[str] = set()
        self._count = 0

    def take_new_path(self) -> list[str] | None:
        if sys.path == self._path:
            return None
        self._path = list(sys.path)
        return [os.fspath(folder) for folder in self._path]

    def take_reloaded(self) -> list[str]:
        """They are in the order in which they were reloaded."""
        loaded = sys.modules
        if len(loaded) != self._count:
            self._watch_new_modules()
        specs = self._specs
        changed = {
            n for n, old in specs.items() if getattr(loaded.get(n), "__spec__", old) is not old
        }
        if not changed:
            return []
        specs.update((name, loaded[name].__spec__) for name in changed)
        return [name for name in list(loaded) if name in changed]

    def _watch_new_modules(self) -> None:
        loaded = sys.modules.copy()
        self._count = len(loaded)
        for name in loaded.keys() - self._known - {"__main__", "__mp_main__"}:
            # Any attribute of a lazy module would load it.
            names = vars(loaded[name]) if type(loaded[name]) is ModuleType else {}
            if _is_the_programs_own(names.get("__file__")):
                self._specs[name] = names.get("__spec__")
        self._known |= loaded.keys()


def _is_the_programs_own(path: object) -> bool:
    if not isinstance(path, str) or "-packages" in path:
        return False
    return not path.startswith((PACKAGE_FOLDER, *INSTALLED_FOLDERS))
