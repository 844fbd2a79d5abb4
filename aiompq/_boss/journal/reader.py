"""`read_journal`: the finished jobs of a journal, for use outside a run."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from ..._errors import SerializationError
from ..._protocol.calls import load_arguments
from ..._protocol.exceptions import PackedError, unpack_error
from ..._protocol.payload import load_value
from .file import ReadOnlyFile
from .past import DONE, FAILED, Past
from .records import ForeignCode, Log, events_of


@dataclass(frozen=True, slots=True)
class JournalEntry:
    """A finished job. `args` and `kwargs` are None if this program cannot unpickle them."""

    function: str
    args: tuple[Any, ...] | None
    kwargs: dict[str, Any] | None
    result: Any
    error: Exception | None


def read_journal(path: str | os.PathLike[str]) -> Iterator[JournalEntry]:
    """Lazily, in the order in which the jobs finished. It changes nothing, and works in a run."""
    with closing(ReadOnlyFile(os.fsdecode(path), unpickling=True)) as file:
        log = Log(file)
        past, event = Past(log, rerun_failed=False), -1
        arguments: dict[int, tuple[Any, str | None]] = {}  # of jobs whose end is still to come
        for batch in range(log.batches):
            python = past.python_of(batch)
            for record in log.records(batch):
                if record[0] in ("given", "submitted"):
                    items = record[4] if record[0] == "given" else record[5]
                    for number, item in enumerate(items, record[1]):
                        if past.states[number] in (DONE, FAILED):
                            arguments[number] = item, python
                for number, content in events_of(record):
                    event += 1
                    ends = content[0] in ("finished", "raised") and not past.void[event]
                    if ends and number in arguments:
                        function = past.functions[number]
                        yield JournalEntry(
                            function,
                            *_load_arguments(log, function, *arguments.pop(number)),
                            *_load_outcome(log, function, content, python),
                        )


def _load_arguments(log: Log, function: str, item: Any, python: str | None) -> tuple[Any, Any]:
    with suppress(SerializationError, ForeignCode):
        return load_arguments(function, log.thaw(item, python))
    return None, None


def _load_outcome(
    log: Log, function: str, event: tuple[Any, ...], python: str | None
) -> tuple[Any, Exception | None]:
    if event[0] == "raised":
        return None, unpack_error(PackedError(*event[2]))
    try:
        return load_value(log.thaw(event[1], python), "the result of", function), None
    except (SerializationError, ForeignCode) as error:
        return None, SerializationError(*error.args)
