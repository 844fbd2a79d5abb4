"""Where a job is. The `Scheduler` alone moves it."""

from __future__ import annotations

from enum import StrEnum, auto

from .._states import Transitions


class Place(StrEnum):
    NEW = auto()
    # It is in a backlog.
    WAITING = auto()
    # It is a wide job that waits outside its backlog, while workers are reserved for it.
    GATHERING = auto()
    # It waits outside its backlog, while one worker passes its arguments to another.
    MOVING = auto()
    # A worker runs it, or will.
    HELD = auto()
    # Nobody wants its outcome, but a worker has yet to account for it.
    ABANDONED = auto()
    FINISHED = auto()
    WITHDRAWN = auto()


# Looking a member up in its class is slow, and each job moves several times.
NEW = Place.NEW
WAITING = Place.WAITING
GATHERING = Place.GATHERING
MOVING = Place.MOVING
HELD = Place.HELD
ABANDONED = Place.ABANDONED
FINISHED = Place.FINISHED
WITHDRAWN = Place.WITHDRAWN

_BEFORE_IT_RUNS = {WITHDRAWN: "it is withdrawn", FINISHED: "no worker can run it"}
PLACE_TRANSITIONS = Transitions(
    "a job",
    {
        NEW: {WAITING: "it is queued"},
        WAITING: {
            HELD: "it is sent",
            GATHERING: "its turn comes",
            MOVING: "another worker is idle",
            **_BEFORE_IT_RUNS,
        },
        GATHERING: {
            HELD: "its ranks are idle",
            WAITING: "it cannot start now",
            WITHDRAWN: "it is withdrawn",
        },
        MOVING: {WAITING: "its arguments arrive", **_BEFORE_IT_RUNS},
        HELD: {
            FINISHED: "it returns or fails",
            WAITING: "it is returned, or its worker is lost",
            ABANDONED: "it is withdrawn",
        },
        ABANDONED: {WITHDRAWN: "its worker accounts for it"},
        FINISHED: {WAITING: "it is retried"},
        WITHDRAWN: {},
    },
)
