"""Reads the records of journal format 1 as present ones."""

from __future__ import annotations

import pickle
from typing import Any

_FIRST_SUBMITTED_INDEX = 1 << 48
# Format 1 does not say which job submitted a job or sent a task.
UNKNOWN_JOB = -1


class Format1:
    """Jobs had indices with gaps. The records have to be read in order once, and then in any."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._unfinished: dict[int, tuple[Any, ...]] = {}  # a failure now repeats its job

    def translate(self, record: tuple[Any, ...]) -> tuple[Any, ...]:
        numbers = self._numbers
        match record:
            case "jobs", index, function, code, options, items, digests:
                # Several numbers stood for themselves, in a tuple.
                items = [pickle.dumps((i, {})) if type(i) is tuple else i for i in items]
                for n, item in enumerate(items, index):
                    if n not in numbers:
                        numbers[n] = len(numbers)
                        self._unfinished[n] = function, code, options, item
                if digests:
                    is_input = index < _FIRST_SUBMITTED_INDEX
                    return "given", numbers[index], function, None, items, digests, is_input, None
                parents = [UNKNOWN_JOB] * len(items)
                return "submitted", numbers[index], function, code, options, items, parents
            case "done", index, _, values:
                indices = range(index, index + len(values))
                for n in indices:
                    self._unfinished.pop(n, None)
                return "finished", [numbers[n] for n in indices], values
            case "failed", index, rank, error:
                return "raised", numbers[index], rank, error, self._unfinished[index]
            case "effects", index, digests, sheds:
                return "acted", numbers[index], digests, sheds, True
            case "task", payload, is_ask, rank:
                return "sent", UNKNOWN_JOB, payload, is_ask, rank
            case "withdrawn", index:
                return "cancelled", numbers[index]
        return record
