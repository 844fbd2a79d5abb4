"""Finds the jobs that the program gives among those of earlier runs, by content."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from functools import cached_property
from types import FunctionType
from typing import Any, NamedTuple

from ..._errors import JournalError
from ..._job import Job, function_name
from ..._protocol.digest import DIGEST_BYTES
from ..._protocol.functions import is_named
from ..._protocol.old_digest import old_digest
from .identity import EDITABLE, FunctionIdentity, mark_of_key
from .past import Past

_REMEMBERED_NEW_JOBS = 200
_MOST_NAMESAKES = 4


class Match(NamedTuple):
    mark: bytes
    traits: dict[str, bytes]
    old: int | None = None  # It is the job's number, if the journal has it.
    renamed: bool = False  # The journal has it under an earlier mark.
    supersedes: int | None = None  # This old job is equal, but for the order of a dict.


class Recogniser:
    """For the jobs of one function, as it is at this moment."""

    def __init__(self, matcher: Matcher, fn: Any, is_input: bool, mapped: bool) -> None:
        self._matcher = matcher
        self._fn = fn
        self._is_input = is_input
        self._mapped = mapped

    @cached_property
    def function(self) -> FunctionIdentity:
        """Not before it is needed: a job with a key may carry what cannot be compared."""
        return self._matcher.identity_of(self._fn)

    def __call__(self, job: Job[Any]) -> Match:
        keyed = job._options.key is not None
        mark = mark_of_key(job) if keyed else self.function.mark(job)
        traits = {} if keyed else self.function.traits
        matcher = self._matcher
        definitions = matcher.definitions[function_name(job._fn)]
        definitions.add(traits.get("definition"))
        if len(definitions) > 1 and function_name(job._fn) in matcher.redefined:
            raise JournalError(
                f"the journal {matcher.past.log.file.path} cannot tell the functions called "
                f"{function_name(job._fn)} apart: the new one has been taken for an edit of the "
                "old. Give them different names, or give the old jobs first."
            )
        if not (matcher.past.inputs if self._is_input else matcher.past.submissions):
            return Match(mark, traits)
        if (old := matcher.claim(mark, self._is_input, in_any_order=False)) is not None:
            return Match(mark, traits, old)
        # A run that uses only one of several definitions of a name is taken to have edited it.
        nested = "<locals>" in function_name(job._fn) and not keyed and len(definitions) == 1
        for place in (None, *range(_MOST_NAMESAKES * nested)):
            for earlier in self._earlier_marks(job, place):
                if (old := matcher.claim(earlier, self._is_input, in_any_order=False)) is not None:
                    matcher.redefined.update([] if place is None else [function_name(job._fn)])
                    return Match(mark, traits, old, renamed=True)
        matcher.note_new(job, traits)
        return Match(mark, traits, supersedes=matcher.claim(mark, self._is_input, True))

    def _earlier_marks(self, job: Job[Any], place: int | None) -> Iterator[bytes]:
        past = self._matcher.past
        if past.has_format1 and place is None:
            call: tuple[Any, ...] = job._fn, job._args, job._kwargs
            if self._mapped:
                call = job._fn, job._args[0] if len(job._args) == 1 else job._args
            yield old_digest(call, self._matcher.old_shares())
        for names in past.trait_names.get(function_name(job._fn), ()):
            function = self.function if place is None else self.function.as_definition(place)
            added = function.traits.keys() - names
            edited = added and all(name.startswith(EDITABLE) for name in added)
            renamed = not added and (job._options.key is not None or place is not None)
            if (edited or renamed) and names <= function.traits.keys():
                yield function.mark(job, names)


class Matcher:
    def __init__(self, past: Past, old_shares: Callable[[], dict[bytes, bytes]]) -> None:
        self.past = past
        self.old_shares = old_shares
        # The first few are kept for the text of a refusal.
        self.new_jobs: list[tuple[Job[Any], dict[str, bytes]]] = []
        # These are the ones that this run has seen.
        self.definitions: defaultdict[str, set[bytes | None]] = defaultdict(set)
        self.redefined: set[str] = set()
        self._identities: dict[FunctionType, FunctionIdentity] = {}
        self.missing_inputs = sum(1 for _ in self.missing(is_input=True))
        self.missing_submissions = sum(1 for _ in self.missing(is_input=False))

    def identity_of(self, fn: Any) -> FunctionIdentity:
        """A function that travels by name has the traits that it had at first sight."""
        if type(fn) is not FunctionType or not is_named(fn):
            return FunctionIdentity(fn)
        if fn not in self._identities:
            self._identities[fn] = FunctionIdentity(fn)
        return self._identities[fn]

    def missing(self, is_input: bool) -> Iterator[int]:
        """The old jobs that the program has to give again, and has not yet."""
        return (number for number in self.unclaimed(is_input) if self.past.required[number])

    def unclaimed(self, is_input: bool) -> Iterator[int]:
        for equal in (self.past.inputs if is_input else self.past.submissions).values():
            yield from equal if isinstance(equal, deque) else [equal]

    def claim(self, mark: bytes, is_input: bool, in_any_order: bool) -> int | None:
        """The oldest job with this mark that has not been claimed. So equal jobs are counted."""
        past = self.past
        content = mark[:DIGEST_BYTES]
        order = mark[DIGEST_BYTES:]
        table = past.inputs if is_input else past.submissions
        equal = table.get(content, deque())
        for number in equal if isinstance(equal, deque) else [equal]:
            if in_any_order or past.orders.get(number, b"") == order:
                break
        else:
            return None
        if isinstance(equal, deque) and len(equal) > 1:
            equal.remove(number)
        else:
            del table[content]
        if is_input:
            self.missing_inputs -= past.required[number]
        else:
            self.missing_submissions -= past.required[number]
        return number

    def note_new(self, job: Job[Any], traits: dict[str, bytes]) -> None:
        if len(self.new_jobs) < _REMEMBERED_NEW_JOBS and (
            self.missing_inputs or self.missing_submissions
        ):
            self.new_jobs.append((job, traits))
