"""Known faults of the library, whose checks are off unless `--find` names them."""

from enum import StrEnum, auto


class Exclusion(StrEnum):
    # A resume shows tells in another order, among the results, than the first run did. So it does
    # with the results of jobs that the program gives at its own pace, or after a signal.
    REPLAY_ORDER = auto()
    # A result that cannot be unpickled fails its job, but a journal records the job as done.
    POISONED_JOURNAL = auto()
    # A journal does not record that the handler of an ask was cancelled with its job. A resume
    # repeats the ask, and waits for that handler to the end.
    ABANDONED_ASK_REPLAYED = auto()
    # A replay delivers an atomic job's effects and its result one by one. If the program cancels
    # the job in between, its effects have counted without its result.
    ATOMIC_REPLAY_CANCELLED = auto()
