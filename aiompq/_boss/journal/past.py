"""An index of what earlier runs have left. It holds no results and no arguments.

A job that the program gave is a *root*. Its *events* are all that it and its descendants have
submitted, sent and returned. They are numbered in the order in which they happened, and each root's
are chained, so that they can be replayed once the program has given that root again.
"""

from __future__ import annotations

import sys
from array import array
from bisect import bisect_right
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Any

from ..._protocol.digest import DIGEST_BYTES
from ..._protocol.messages import ShedPoint
from .format1 import UNKNOWN_JOB
from .records import Log, Record, events_of

NO_EVENT = -1
PENDING, DONE, FAILED, CANCELLED, SUPERSEDED = range(5)


@dataclass(slots=True)
class PastEffects:
    """Of a job that has not finished."""

    digests: bytearray = field(default_factory=bytearray)
    sheds: list[ShedPoint] = field(default_factory=list)
    format1: bool = False


class Past:
    def __init__(self, log: Log, rerun_failed: bool) -> None:
        self.log = log
        # By job
        self.states = bytearray()
        self.functions: list[str] = []
        self.roots = array("q")
        self.first_events = array("q")
        self.required = bytearray()  # it is an error if the program does not give it again
        self.effects: defaultdict[int, PastEffects] = defaultdict(PastEffects)
        self.orders: dict[int, bytes] = {}  # the rest of a fingerprint, if it has more
        self.paces: dict[int, tuple[int, float]] = {}  # see `Journal._pace`
        self.dropped: set[int] = set()  # pending too: this run's floor decides about them again
        # By event
        self.actors = array("q")
        self.next_events = array("q")
        self.void = bytearray()  # a failure that no longer counts
        # The roots by content, oldest first: the inputs, and what the boss submitted
        self.inputs: dict[bytes, int | deque[int]] = {}
        self.submissions: dict[bytes, int | deque[int]] = {}
        self.trait_names: defaultdict[str, set[frozenset[str]]] = defaultdict(set)
        self.has_format1 = self.input_ended = False

        self._last_events = array("q")
        self._batch_starts: list[int] = []
        self._pythons: list[str | None] = []
        self._python: str | None = None
        self._marks: dict[int, tuple[bytes, bool]] = {}
        self._failures: dict[int, int] = {}
        self._provisional: list[int] | None = None
        self._latest_root = 0
        for batch in range(log.batches):
            self._batch_starts.append(len(self.actors))
            for record in log.records(batch):
                self._add(record)
            self._pythons.append(self._python)
        self._finish(rerun_failed)

    def locate(self, event: int) -> tuple[int, int]:
        """Its batch, and its position there."""
        batch = bisect_right(self._batch_starts, event) - 1
        return batch, event - self._batch_starts[batch]

    def python_of(self, batch: int) -> str | None:
        return self._pythons[batch]

    def _add(self, record: Record) -> None:
        match record:
            case "run", python:
                self._python, self._provisional = python, []
            case ("confirmed",):
                for number in self._provisional or ():
                    self.required[number] = True
                self._provisional = None
            case ("signalled",):
                self._provisional = self._provisional or []
            case "given", first, function, traits, _, marks, is_input, pace:
                self._add_roots(first, function, traits, marks, is_input, pace)
            case "submitted", _, function, _, _, _, parents:
                for parent in parents:
                    self._add_job(function, self._root_of(parent))
            case "finished", numbers, _:
                for number in numbers:
                    self._end(number, DONE)
                    self.effects.pop(number, None)
            case "raised", number, *_:
                self._end(number, FAILED)
                self._failures[number] = len(self.actors)
            case "acted", number, digests, sheds, format1:
                effects = self.effects[number]
                effects.digests += digests
                effects.sheds += map(ShedPoint._make, sheds)
                effects.format1 |= format1
            case "cancelled", number:
                self._end(number, CANCELLED)
            case "renamed", number, function, traits, mark:
                self._marks[number] = mark, self._marks[number][1]
                self.trait_names[function].add(frozenset(traits))
            case "dropped", numbers:
                self.dropped.update(numbers)
            case "excused", numbers:
                for number in numbers:
                    self.required[number] = False
            case "superseded", number:
                self._end(number, SUPERSEDED)
            case ("end of input",):
                self.input_ended = True
            case "sent", *_:
                pass
            case _:
                raise ValueError(f"unknown record {record[0]!r}")
        for actor, _ in events_of(record):
            self._add_event(actor)

    def _add_roots(
        self, first: int, function: str, traits: Any, marks: list[bytes], is_input: bool, pace: Any
    ) -> None:
        if traits is None:
            self.has_format1 = True
        else:
            self.trait_names[function].add(frozenset(traits))
        for self._latest_root, mark in enumerate(marks, first):
            self._add_job(function, self._latest_root)
            self._marks[self._latest_root] = mark, is_input
            if self._provisional is None:
                self.required[-1] = True
            else:
                self._provisional.append(self._latest_root)
        if pace is not None:
            self.paces[first] = pace

    def _add_job(self, function: str, root: int) -> None:
        self.states.append(PENDING)
        self.functions.append(sys.intern(function))
        self.roots.append(root)
        self.required.append(False)
        self.first_events.append(NO_EVENT)
        self._last_events.append(NO_EVENT)

    def _root_of(self, actor: int) -> int:
        """The root given last is a safe guess: an unchanged program gives it before the event."""
        return self._latest_root if actor == UNKNOWN_JOB else self.roots[actor]

    def _add_event(self, actor: int) -> None:
        root, event = self._root_of(actor), len(self.actors)
        if self._last_events[root] == NO_EVENT:
            self.first_events[root] = event
        else:
            self.next_events[self._last_events[root]] = event
        self._last_events[root] = event
        self.actors.append(actor)
        self.next_events.append(NO_EVENT)
        self.void.append(False)

    def _end(self, number: int, state: int) -> None:
        self.states[number] = state
        self.dropped.discard(number)
        if self._failures and number in self._failures:
            self.void[self._failures.pop(number)] = True

    def _finish(self, rerun_failed: bool) -> None:
        for number in list(self._failures) if rerun_failed else ():
            self._end(number, PENDING)
        if SUPERSEDED in self.states:
            for number, root in enumerate(self.roots):
                if self.states[root] == SUPERSEDED:
                    self.states[number], self.required[number] = SUPERSEDED, False
        while self._marks:  # newest first
            number, (mark, is_input) = self._marks.popitem()
            if self.states[number] == SUPERSEDED:
                continue
            if not is_input and self.first_events[number] == NO_EVENT:
                self.required[number] = False  # it has left no trace, so nothing would be lost
            if len(mark) > DIGEST_BYTES:
                self.orders[number], mark = mark[DIGEST_BYTES:], mark[:DIGEST_BYTES]
            table = self.inputs if is_input else self.submissions
            equal = table.setdefault(mark, number)
            if isinstance(equal, deque):
                equal.appendleft(number)
            elif equal != number:
                table[mark] = deque([number, equal])
        del self._last_events
