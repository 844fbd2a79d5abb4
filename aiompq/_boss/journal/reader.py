"""`read_journal`: the finished jobs of a journal, for use outside a run."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._errors import SerializationError
from ..._protocol.calls import load_arguments
from ..._protocol.exceptions import PackedError, unpack_error
from ..._protocol.payload import load_value
from .file import ReadOnlyFile
from .past import DONE, FAILED, Past
from .record_types import Given, Raised, Returned, Submitted, actors_of, events_of
from .records import ForeignCode, RecordReader


@dataclass(frozen=True, slots=True)
class JournalEntry:
    """A finished job, as `read_journal` gives it.

    function: the name of its function.
    args, kwargs: its arguments, or None if this program cannot unpickle them.
    result: its value, or None if it failed.
    error: its exception, or None. It is a `SerializationError` if this program cannot unpickle the
        result.
    """

    function: str
    args: tuple[Any, ...] | None
    kwargs: dict[str, Any] | None
    result: Any
    error: Exception | None


class _StoredArguments(NamedTuple):
    item: Any
    python: str | None


def read_journal(path: str | os.PathLike[str]) -> Iterator[JournalEntry]:
    """Yield a `JournalEntry` for each job that a journal has finished, in the order of finishing.

    It needs no MPI, runs no job, changes nothing, and works during a run. It runs the journal's
    pickles, so read only your own journals.
    """
    with closing(ReadOnlyFile(os.fsdecode(path), unpickling=True)) as file:
        log = RecordReader(file)
        past = Past(log, rerun_failed=False)
        events_read = 0
        # These are of the jobs whose end is still to come.
        arguments: dict[int, _StoredArguments] = {}
        for batch in range(log.batches):
            python = past.python_of(batch)
            for record in log.records(batch):
                if isinstance(record, Given | Submitted):
                    for number, item in enumerate(record.items, record.first):
                        if past.states[number] in (DONE, FAILED):
                            arguments[number] = _StoredArguments(item, python)
                for number, event in zip(actors_of(record), events_of(record), strict=True):
                    counts = not past.void[events_read] and number in arguments
                    events_read += 1
                    if counts and isinstance(event, Returned | Raised):
                        function = past.functions[number]
                        yield _load_entry(log, function, arguments.pop(number), event, python)


def _load_entry(
    log: RecordReader,
    function: str,
    arguments: _StoredArguments,
    outcome: Returned | Raised,
    python: str | None,
) -> JournalEntry:
    args = kwargs = result = None
    error: Exception | None = None
    with suppress(SerializationError, ForeignCode):
        args, kwargs = load_arguments(function, log.thaw(arguments.item, arguments.python))
    if isinstance(outcome, Raised):
        error = unpack_error(PackedError(*outcome.error))
    else:
        try:
            result = load_value(log.thaw(outcome.value, python), "the result of", function)
        except (SerializationError, ForeignCode) as unreadable:
            error = SerializationError(*unreadable.args)
    return JournalEntry(function, args, kwargs, result, error)
