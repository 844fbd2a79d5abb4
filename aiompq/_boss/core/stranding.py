"""Words the reason why no worker can run a job."""

from __future__ import annotations

from ..._job import ranks_named_by
from ..._scheduler.scheduler import Scheduler
from ..._scheduler.work import Chunk
from ..._system.output import ranks_in_words


def why_stranded(scheduler: Scheduler, chunk: Chunk) -> str:
    function = chunk.function
    available = len(scheduler.available)
    retired = len(scheduler.workers) - available
    if retired and not available:
        return f"no worker is left to run {function}: all have been retired or are gone"
    if (width := scheduler.width(chunk)) > available:
        beside = f", beside {retired} retired" if retired else ""
        return f"{function} needs {width} ranks, but the number of workers is {available}{beside}"
    if chunk.movable:
        return f"the arguments of {function} were kept by a worker that is gone"
    ranks = ranks_named_by(chunk.options) or frozenset()
    fates = sorted({"retired" if scheduler.is_retired(rank) else "gone" for rank in ranks})
    verb = "is" if len(ranks) == 1 else "are"
    return f"{function} is pinned to {ranks_in_words(ranks)}, which {verb} {' or '.join(fates)}"
