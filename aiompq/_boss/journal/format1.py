"""Reads the records of journal format 1 as present ones."""

from __future__ import annotations

import pickle
from typing import Any

from ..._protocol.messages import ShedPoint
from . import record_types as r

_FIRST_SUBMITTED_INDEX = 1 << 48
# Format 1 does not say which job submitted a job or sent a task.
UNKNOWN_JOB = -1


class Format1:
    """Jobs had indices with gaps. The records have to be read in order once, and then in any."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._unfinished: dict[int, r.StoredJob] = {}  # A failure's record now repeats its job.

    def translate(self, record: tuple[Any, ...]) -> r.Record | None:
        """Returns None for a record that is not of format 1, or has not changed since."""
        numbers = self._numbers
        match record:
            case "jobs", index, function, code, options, items, digests:
                # Several numbers stood for themselves, in a tuple.
                items = [pickle.dumps((i, {})) if type(i) is tuple else i for i in items]
                for n, item in enumerate(items, index):
                    if n not in numbers:
                        numbers[n] = len(numbers)
                        self._unfinished[n] = r.StoredJob(function, code, options, item)
                if digests:
                    is_input = index < _FIRST_SUBMITTED_INDEX
                    return r.Given(
                        numbers[index], function, None, items, digests, is_input, pace=None
                    )
                parents = [UNKNOWN_JOB] * len(items)
                return r.Submitted(numbers[index], function, code, options, items, parents)
            case "done", index, _, values:
                indices = range(index, index + len(values))
                for n in indices:
                    self._unfinished.pop(n, None)
                return r.Finished([numbers[n] for n in indices], values)
            case "failed", index, rank, error:
                return r.Raised(numbers[index], rank, error, self._unfinished[index])
            case "effects", index, digests, sheds:
                points = [ShedPoint(*shed) for shed in sheds]
                return r.Acted(numbers[index], digests, points, format1=True)
            case "task", payload, is_ask, rank:
                return r.Sent(UNKNOWN_JOB, payload, is_ask, rank)
            case "withdrawn", index:
                return r.Cancelled(numbers[index])
        return None
