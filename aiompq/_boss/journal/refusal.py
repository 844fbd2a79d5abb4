"""Explains that the program no longer gives a job which its journal has."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import Any

from ..._errors import AiompqError, JournalError
from ..._job import Job, function_name
from ..._protocol.calls import load_arguments
from ..._protocol.digest import DIGEST_BYTES, fingerprint
from .matching import Matcher
from .past import Past
from .record_types import Given

_Arguments = dict[object, Any]  # They are by their position from 1, or by their name.


class Lack(Enum):
    """How a queue has found out that an old job is missing."""

    # The queue has ended without that submission.
    SUBMISSION = auto()
    # The input has ended without it. A lazy one may have been made from the results.
    INPUT = auto()
    LAZY_INPUT = auto()
    # There is no room to read any more inputs in search of it.
    INPUT_OUT_OF_REACH = auto()


def refusal(matcher: Matcher, lack: Lack) -> JournalError:
    past = matcher.past
    missing = list(matcher.missing(is_input=lack is not Lack.SUBMISSION))
    gave_up = lack is Lack.INPUT_OUT_OF_REACH
    function, traits, arguments = _old_job(past, min(missing))
    listed = ["..."]
    if arguments is not None:
        listed = [f"{n}=" * isinstance(n, str) + reprlib.repr(v) for n, v in arguments.items()]
    text = (
        f"the journal {past.log.file.path} was written for other inputs. It has "
        f"Job({', '.join([function, *listed])}), which the program "
        + ("has not given after very many others" if gave_up else "now gives less often or never")
        + (f", and {len(missing) - 1:,} more such jobs." if len(missing) > 1 else ".")
    )
    rivals = [
        (list(_differences(function, traits, arguments, job, new_traits)), job)
        for job, new_traits in matcher.new_jobs
    ]
    if rivals:
        differences, job = min(rivals, key=lambda rival: len(rival[0]))
        where = ", ".join(differences) or "its key, or in a value that cannot be shown"
        text += f" The nearest new job, {job!r}, differs in {where}."
    if rivals and lack is Lack.LAZY_INPUT:
        text += (
            " If the input is made from the results so far, it may not be read at the same moments"
            " again: give such jobs with queue.submit or boss.call."
        )
    return JournalError(
        f"{text} Give the old jobs too, or use another path: each queue and each map needs its "
        "own. The finished results are safe, and aiompq.read_journal reads them. If a value is "
        "unchanged but its bytes differ from run to run, name it from its first run on: "
        'job.options(key="..."), or boss.share(value, key="...").'
    )


def _old_job(past: Past, number: int) -> tuple[str, dict[str, bytes] | None, _Arguments | None]:
    for batch in range(past.log.batches):
        for record in past.log.records(batch):
            if isinstance(record, Given) and 0 <= number - record.first < len(record.items):
                arguments = None
                with suppress(AiompqError):
                    item = past.log.thaw(record.items[number - record.first], past.python_of(batch))
                    arguments = _numbered(*load_arguments(record.function, item))
                return record.function, record.traits, arguments
    raise LookupError(number)


def _numbered(args: tuple[Any, ...], kwargs: dict[str, Any]) -> _Arguments:
    return {**dict(enumerate(args, 1)), **kwargs}  # type: ignore[dict-item]


def _differences(
    function: str,
    traits: dict[str, bytes] | None,
    arguments: _Arguments | None,
    job: Job[Any],
    new_traits: dict[str, bytes],
) -> Iterator[str]:
    if function_name(job.fn) != function:
        yield "its function"
    elif traits is not None and job._options.key is None:
        for name in sorted(traits | new_traits):
            if traits.get(name, b"")[:DIGEST_BYTES] != new_traits.get(name, b"")[:DIGEST_BYTES]:
                yield f"the function's {name}"
    new = _numbered(job._args, job._kwargs)
    for place in {} if arguments is None else arguments | new:
        assert arguments is not None
        with suppress(AiompqError):
            old, now = (fingerprint([a[place]] if place in a else []) for a in (arguments, new))
            if old[:DIGEST_BYTES] != now[:DIGEST_BYTES]:
                yield f"argument {place}"
