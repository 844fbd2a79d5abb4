"""Recomputes every counter of a scheduler that has just planned."""

from collections import Counter

from aiompq._scheduler.place import Place
from aiompq._scheduler.roster import Status


def validate(scheduler):
    workers = scheduler.workers.values()
    eligibility = scheduler.eligibility
    restricted = [backlog for pinned in eligibility.pinned.values() for backlog in pinned.values()]
    restricted += eligibility.of_several.values()
    backlogs = [*scheduler.turns, *restricted, scheduler.stranded, *scheduler.deferred.values()]
    held = [chunk for worker in workers for chunk in worker.held]
    lanes = {chunk.lane for chunk in held} | {entry[2].lane for b in backlogs for entry in b.heap}
    backlogs = {*backlogs, *(lane.backlog for lane in lanes)}
    lanes |= {entry[2].lane for backlog in backlogs for entry in backlog.heap}

    waiting, weight = Counter(), Counter()
    for backlog in backlogs:
        chunks = [chunk for *_, chunk in backlog.heap if not chunk.withdrawn]
        assert backlog.waiting == sum(len(chunk.items) for chunk in chunks)
        assert all(last == chunk.last for _, last, chunk in backlog.heap)
        for chunk in chunks:
            assert (chunk.place, chunk.rank) == (Place.WAITING, 0)
            assert chunk.lane.chunks[chunk.last] is chunk
            assert (chunk.waits_in or chunk.lane.backlog) is backlog
            waiting[chunk.lane] += len(chunk.items)
            weight[chunk.lane] += chunk.weight
    for chunk in filter(None, [scheduler.gathering, *scheduler.moving]):
        assert chunk.place is (Place.GATHERING if chunk is scheduler.gathering else Place.MOVING)
        waiting[chunk.lane] += 1
        weight[chunk.lane] += chunk.weight
    for lane in lanes:
        assert (lane.waiting, lane.weight) == (waiting[lane], weight[lane])
        assert lane.unfinished == sum(len(chunk.items) for chunk in lane.chunks.values())
        in_hand = sum(
            len(chunk.items) for chunk in held if chunk.lane is lane and not chunk.withdrawn
        )
        assert lane.unfinished == lane.waiting + in_hand
    assert scheduler.waiting >= waiting.total()  # a paused backlog may be out of sight
    assert scheduler.held == sum(len(chunk.items) for chunk in held)

    for backlog in restricted:
        is_served = backlog.eligible.count_among(scheduler.available)
        assert is_served or all(chunk.movable for chunk in backlog.chunks())
    assert +scheduler.host_sizes == Counter(scheduler.workers[r].host for r in scheduler.available)

    for worker in workers:
        assert worker.count == sum(len(chunk.items) for chunk in worker.held)
        assert all(chunk.rank == worker.rank for chunk in worker.held)
        assert all(chunk.place in (Place.HELD, Place.ABANDONED) for chunk in worker.held)
        status = scheduler.roster.status(worker.rank)
        takes_jobs = scheduler.roster.takes_jobs(worker.rank)
        assert status not in (Status.WRITTEN_OFF, Status.DEAD)
        assert status not in (
            [Status.IDLE] if worker.count else [Status.BUSY, Status.BEING_STOPPED]
        )
        assert (worker.rank in scheduler.idle) == (takes_jobs and not worker.count)
        assert (worker.rank in scheduler.drained) == (not takes_jobs and not worker.count)
        assert not (takes_jobs and scheduler.is_retired(worker.rank))
        assert takes_jobs or worker.rank not in scheduler.can_prefetch
        assert worker.count == 1 or not any(chunk.alone for chunk in worker.held)
        if worker.rank in scheduler.idle and not scheduler.gathering:
            assert not any(b.waiting and not b.pauses for b in scheduler.turns), "a worker idles"
            own = (backlog for backlog in restricted if backlog.eligible.admits(worker.rank))
            assert not any(backlog.waiting and not backlog.home.pauses for backlog in own)
