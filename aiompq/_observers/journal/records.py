"""The records of a journal, and what they add up to.

Records are tuples of built-in types, so that they outlive any change to the library's classes.
Jobs are named by their index in the queue.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ..._job import JobOptions
from ..._protocol.messages import ShedPoint
from ..._protocol.payload import Bulk, Payload
from ..._scheduler.work import FIRST_SUBMITTED_INDEX

Record: TypeAlias = tuple[Any, ...]
# A function's name, its code, and the options.
Kind: TypeAlias = tuple[str, Payload | None, JobOptions]


def freeze(value: Any) -> Any:
    """Copies a large value: the program may change its arrays before they are written."""
    return list(value.copy().parts) if isinstance(value, Bulk) else value


def thaw(value: Any) -> Any:
    return Bulk(tuple(value)) if isinstance(value, list) else value


@dataclass
class Past:
    """What earlier runs have left."""

    pending: dict[int, tuple[Kind, Any]] = field(default_factory=dict)
    effects: dict[int, tuple[bytearray, list[ShedPoint]]] = field(default_factory=dict)
    # In order: ("done", index, kind, rank, values), ("failed", index, job, rank, error), and
    # ("task", payload, is_ask, rank).
    happenings: list[Record] = field(default_factory=list)
    inputs: list[bytes] = field(default_factory=list)  # their digests
    input_ended: bool = False
    # The indices of the boss's own submissions, by digest, and those made before any result.
    submissions: defaultdict[bytes, list[int]] = field(default_factory=lambda: defaultdict(list))
    initial: set[int] = field(default_factory=set)
    next_index: int = FIRST_SUBMITTED_INDEX
    done: int = 0
    failed: int = 0

    def add(self, record: Record) -> None:
        match record:
            case "jobs", index, function, code, options, items, digests:
                kind = function, thaw(code), JobOptions(*options)
                self.pending.update((n, (kind, thaw(item))) for n, item in enumerate(items, index))
                self.next_index = max(self.next_index, index + len(items))
                if index < FIRST_SUBMITTED_INDEX:
                    self.inputs += digests
                elif digests:
                    self.submissions[digests[0]].append(index)
                    self.initial.update([] if self.happenings else [index])
            case "done", index, rank, values:
                jobs = [self._end(n) for n in range(index, index + len(values))]
                self.happenings.append(("done", index, jobs[0][0], rank, list(map(thaw, values))))
                self.done += len(values)
            case "failed", index, rank, error:
                self.happenings.append(("failed", index, self._end(index), rank, error))
                self.failed += 1
            case "withdrawn", index:
                self._end(index)
            case "effects", index, digests, sheds:
                history = self.effects.setdefault(index, (bytearray(), []))
                history[0].extend(digests)
                history[1].extend(sheds)
            case "task", payload, is_ask, rank:
                self.happenings.append(("task", thaw(payload), is_ask, rank))
            case ("end of input",):
                self.input_ended = True
            case _:
                raise ValueError(f"unknown record {record[0]!r}")

    def _end(self, index: int) -> tuple[Kind, Any]:
        self.effects.pop(index, None)
        return self.pending.pop(index)
