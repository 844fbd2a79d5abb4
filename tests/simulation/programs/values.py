"""What the programs send between the boss and the jobs."""

from dataclasses import dataclass

import numpy as np

import aiompq


class Planned(Exception):
    """Its argument is the name of the job or task whose plan has it raise."""


@dataclass(frozen=True)
class Order:
    """A job's one argument. The rest is in its plan."""

    tally: str
    job: str
    payload: object = None
    shared: object = None


@dataclass(frozen=True)
class Result:
    tally: str
    job: str
    nodes: tuple
    payload: object


@dataclass(frozen=True)
class Note(aiompq.Task[object]):
    tally: str
    job: str
    name: str
    payload: object


class Poison:
    """It pickles, but cannot be unpickled."""

    def __reduce__(self):
        return int, ("no number",)


def make_payload(name, size):
    """A few names have equal payloads, so that the library meets repeated buffers too."""
    return np.full(size // 8, _mark(name)) if size else None


def is_intact(payload, name, size):
    if not size:
        return payload is None
    return len(payload) == size // 8 and bool((payload[::61] == _mark(name)).all())


def spoil(payload):
    """A program may change its own array as soon as the library has taken it."""
    if payload is not None:
        payload[::61] = -1


def _mark(name):
    return int(name[1:]) % 4
