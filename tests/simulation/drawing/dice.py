"""What all the drawing for one seed has in common."""

from dataclasses import dataclass
from itertools import count

from .features import Feature

# Each lies on another side of one of the library's thresholds.
_SIZES = [2_000, 40_000, 40_000, 70_000, 1_100_000]
_MOST_LARGE_BYTES = 8_000_000


@dataclass(frozen=True)
class Setting:
    """The boss for which something is being drawn, and the activity that it is part of."""

    workers: int
    is_nested: bool = False
    has_tasks: bool = True
    activity: object = None
    may_withdraw: bool = True


class Dice:
    """The budgets keep a seed quick."""

    def __init__(self, rng, features, launch):
        self.rng = rng
        self.launch = launch
        self.jobs_left = rng.choice([6, 12, 25])
        self.long_jobs_left = 3
        self.names_given = 0
        self.has_overrun = False
        self.has_slow_stop = False  # Some job goes on for a while after its interruption.
        self._features = features
        self._numbers = count(1)
        self._bytes_left = _MOST_LARGE_BYTES

    def has(self, *features):
        return any(feature in self._features for feature in features)

    def has_direct_sends(self):
        launch = self.launch
        may_keep = launch.on_ranks and not (launch.processes or launch.fault_tolerant)
        return may_keep and self.has(Feature.KEPT_ARGUMENTS, Feature.LARGE_VALUES)

    def weight(self, feature):
        return self._features.get(feature, 0)

    def chance(self, odds):
        return self.rng.random() < odds

    def maybe(self, feature, odds):
        return self.chance(odds * self.weight(feature))

    def seconds(self, *scales):
        """Up to one of these, so that short and long times are both common."""
        return self.rng.choice(scales) * self.rng.random()

    def name(self, letter):
        self.names_given = next(self._numbers)
        return f"{letter}{self.names_given}"

    def size(self, odds):
        return self.spend(self.rng.choice(_SIZES)) if self.maybe(Feature.LARGE_VALUES, odds) else 0

    def spend(self, size):
        self._bytes_left -= size
        return size if self._bytes_left > 0 else 0
