"""What a parent has for all its children: the script's definitions, and heirlooms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from functools import partial
from pickle import UnpicklingError
from typing import Any

from .._system import system
from .._system.children import Child
from .._system.line import Connection
from . import child, heirlooms
from .heirlooms import LockCall, LockKeeper
from .script.borrowed import Exists, Wanted
from .script.definitions import Definitions


class Household:
    def __init__(self, size: int, objects_to_inherit: Sequence[Any] = ()) -> None:
        """`size` counts the ranks."""
        self.definitions = Definitions()
        self._size = size
        self._heirlooms = objects_to_inherit

    def start_child(self, rank: int, imports_script: bool) -> Child:
        main = partial(child.main, rank, self._size, imports_script)
        bequeath = partial(heirlooms.bequeath, self._heirlooms)
        started = system.children.start(main, imports_script, bequeath)
        # Questions are answered in threads, because the boss may be busy.
        try:
            system.threads.start(partial(self._take_calls, started.callers), "aiompq-line")
        except RuntimeError:
            started.reap(patience=0)
            raise
        return started

    def _take_calls(self, callers: Iterable[Connection]) -> None:
        for connection in callers:
            try:
                system.threads.start(partial(self._converse, connection), "aiompq-caller")
            except RuntimeError:
                # Python 3.12.0 to 3.12.2 start no thread once the script has ended, although an
                # executor still finishes its jobs then.
                self._converse(connection)

    def _converse(self, connection: Connection) -> None:
        locks = LockKeeper()
        with closing(connection), suppress(EOFError, OSError, UnpicklingError):
            while True:
                match question := connection.receive():
                    case Wanted():
                        connection.send(self.definitions.look_up(question.name))
                    case Exists():
                        connection.send(self.definitions.has(question.name))
                    case LockCall():
                        connection.send(locks.carry_out(question))
        locks.release_all()
