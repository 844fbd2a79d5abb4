"""Runs one of joblib's batches on a worker."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from .._protocol import memmaps
from .._protocol.payload import Payload, dump_with, load
from .._system import system


class Conditions(NamedTuple):
    variables: dict[str, str]  # They limit the threads of libraries that have yet to be loaded.
    threads: int | None  # It is the limit for those that are loaded already.
    has_several_hosts: bool


def run_batch(batch: Payload, conditions: Conditions) -> Payload:
    with _limiting_threads(conditions):
        results = load(batch, "the tasks of", "joblib")()
    reducer = partial(memmaps.reduce_result, may_leave_the_host=conditions.has_several_hosts)
    return dump_with(reducer, results, "the results of", "joblib")


@contextmanager
def _limiting_threads(conditions: Conditions) -> Iterator[None]:
    """It is undone afterwards, because a rank goes on to other work."""
    environment = system.process.environment()
    with ExitStack() as stack:
        for name, value in conditions.variables.items():
            if name in environment:
                stack.callback(environment.__setitem__, name, environment[name])
            else:
                stack.callback(environment.pop, name, None)
            environment[name] = value
        if conditions.threads is not None:
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(conditions.threads))
        yield
