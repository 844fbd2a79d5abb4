"""Picks the features that one seed may use.

The others are left out altogether. Runs with every feature would all be alike, and most would end
early for one reason or another. Many seeds also have a theme: a few features that meet in one part
of the library, and that the seed uses more often than the rest.
"""

from enum import StrEnum, auto


class Feature(StrEnum):
    TELLS = auto()
    ASKS = auto()
    ASYNC_HANDLERS = auto()
    HANDLERS_THAT_CALL = auto()
    REACTIONS = auto()
    LOCAL_QUEUES = auto()
    CHAINS = auto()
    PRIORITIES = auto()
    FLOORS = auto()
    SHARES = auto()
    LARGE_VALUES = auto()
    KEPT_ARGUMENTS = auto()
    MANY_TINY_JOBS = auto()
    LONG_JOBS = auto()
    LATE_JOBS = auto()
    C_CODE = auto()
    PINS = auto()
    RETIRING = auto()
    ERRORS = auto()
    RETRIES = auto()
    TIME_OUTS = auto()
    STUCK_JOBS = auto()
    CRASHES = auto()
    ATOMIC = auto()
    CANCELS = auto()
    EARLY_EXIT = auto()
    WIDE = auto()
    SUB_SUPERVISORS = auto()
    JOURNALS = auto()
    SECOND_BOSS = auto()
    RECYCLING = auto()
    LOGS = auto()
    DELAYS = auto()
    DEATHS = auto()
    SIGNALS = auto()


OF_THE_THEME = 1.7  # It is the weight of the theme's features. The others have 1.

F = Feature
_THEMES = {
    "stopping": [F.TIME_OUTS, F.LATE_JOBS, F.EARLY_EXIT, F.LONG_JOBS, F.DELAYS],
    "cancelling": [F.CANCELS, F.LONG_JOBS, F.ASKS, F.ASYNC_HANDLERS, F.MANY_TINY_JOBS],
    "signals": [F.SIGNALS, F.LONG_JOBS, F.MANY_TINY_JOBS, F.DELAYS],
    "stuck jobs": [F.STUCK_JOBS, F.TIME_OUTS, F.DELAYS, F.RETRIES, F.PINS, F.LARGE_VALUES],
    "losses": [F.DEATHS, F.CRASHES, F.SHARES, F.MANY_TINY_JOBS, F.PINS, F.LARGE_VALUES],
    "wide jobs": [F.WIDE, F.ERRORS, F.RETRIES, F.TIME_OUTS, F.DEATHS, F.CANCELS, F.CRASHES],
    "levels": [F.SUB_SUPERVISORS, F.SHARES, F.CANCELS, F.LONG_JOBS, F.STUCK_JOBS],
    "direct sends": [F.KEPT_ARGUMENTS, F.CANCELS, F.STUCK_JOBS, F.C_CODE, F.LONG_JOBS],
    "reopening": [F.SECOND_BOSS, F.EARLY_EXIT, F.KEPT_ARGUMENTS, F.SHARES, F.LARGE_VALUES],
    "recycling": [F.RECYCLING, F.MANY_TINY_JOBS, F.DEATHS, F.CRASHES, F.SHARES, F.SECOND_BOSS],
    "effects": [F.RETRIES, F.TELLS, F.LOCAL_QUEUES, F.ATOMIC, F.DEATHS, F.ERRORS],
    "handlers": [F.TELLS, F.ASKS, F.HANDLERS_THAT_CALL, F.ASYNC_HANDLERS, F.LARGE_VALUES],
    "placement": [F.RETIRING, F.PINS, F.RETRIES, F.ERRORS, F.LONG_JOBS, F.KEPT_ARGUMENTS, F.WIDE],
    "pipelines": [F.CHAINS, F.MANY_TINY_JOBS, F.JOURNALS, F.ERRORS, F.CANCELS, F.LARGE_VALUES],
    "pruning": [F.FLOORS, F.TELLS, F.LONG_JOBS, F.REACTIONS],
    "resuming": [F.JOURNALS, F.TELLS, F.LOCAL_QUEUES, F.REACTIONS, F.ERRORS, F.LONG_JOBS],
    "resuming batches": [F.JOURNALS, F.MANY_TINY_JOBS, F.TELLS, F.ATOMIC, F.CANCELS],
}
# These end many runs before the other features have had their turn, or make several runs of one.
_RARER = {F.EARLY_EXIT, F.SIGNALS, F.JOURNALS, F.SECOND_BOSS, F.RECYCLING, F.RETIRING}


def draw_features(rng):
    """Each has a weight, by which the odds of its use are multiplied."""
    theme = rng.choice(list(_THEMES.values())) if rng.random() < 0.7 else []
    share = rng.choice([0.05, 0.15, 0.3] if theme else [0.3, 0.5, 0.7])
    features = {f: 1 for f in Feature if rng.random() < share * (0.6 if f in _RARER else 1)}
    return features | {
        feature: OF_THE_THEME for feature in theme if feature is theme[0] or rng.random() < 0.7
    }
