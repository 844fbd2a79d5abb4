"""Says what the workers were doing when a signal stopped the run."""

from __future__ import annotations

import math
from collections import defaultdict

from ..._protocol import messages as m
from ..._system import system
from ..._system.output import duration, ranks_in_words
from ..core.engine import Engine

# Open MPI's launcher kills the ranks one second after it has signalled them.
_SECONDS_TO_ANSWER = 0.5
_MOST_GROUPS = 20
_NO_ANSWER = ("no answer: it is in a C call that holds the GIL, or it has died",)


class LastWords:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._doing: dict[int, m.Doing] = {}
        self._unanswered: dict[int, m.Doing] = {}
        self._due = math.inf

    def expect(self) -> None:
        now = system.clock.now()
        self._due = now + _SECONDS_TO_ANSWER
        for rank, worker in self._engine.scheduler.workers.items():
            if worker.held and rank not in self._doing:
                self._unanswered[rank] = m.Doing(
                    worker.running.function, now - worker.since, _NO_ANSWER
                )

    def note(self, rank: int, doing: m.Doing | None) -> None:
        if doing is not None:
            self._unanswered.pop(rank, None)
            self._doing.setdefault(rank, doing)

    def print_when_due(self) -> None:
        if system.clock.now() > self._due or not self._unanswered:
            self.print()

    def print(self) -> None:
        if self._due == math.inf:
            return
        self._due = math.inf
        pool = self._engine.pool
        silent = {
            rank: doing for rank, doing in self._unanswered.items() if rank in pool.roll_call.silent
        }
        # If a rank has died, the signal was only the launcher's answer to that.
        if (self._doing or silent) and not (silent and pool.someone_has_died()):
            system.output.complain(f"the busy workers were here:\n{describe(silent | self._doing)}")


def describe(workers: dict[int, m.Doing]) -> str:
    """Workers at the same place are grouped. Silent ones come first, then the longest-running."""
    places = defaultdict(list)
    for rank, doing in sorted(workers.items(), key=lambda entry: -entry[1].seconds):
        places[doing.function, doing.frames].append(rank)
    groups = sorted(places.items(), key=lambda group: group[0][1] != _NO_ANSWER)
    lines = []
    for (function, frames), ranks in groups[:_MOST_GROUPS]:
        times = dict.fromkeys(duration(workers[rank].seconds) for rank in (ranks[-1], ranks[0]))
        lines.append(f"  {ranks_in_words(ranks)}: {function}, for {' to '.join(times)}")
        lines += [f"    {frame}" for frame in frames]
    rest = defaultdict[str, list[int]](list)
    for (function, _), ranks in groups[_MOST_GROUPS:]:
        rest[function] += ranks
    lines += [
        f"  {ranks_in_words(ranks)}: elsewhere in {function}" for function, ranks in rest.items()
    ]
    return "\n".join(lines)
