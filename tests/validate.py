"""Recomputes every counter of a scheduler that has just planned."""

from collections import Counter


def validate(scheduler):
    slots = scheduler.slots.values()
    backlogs = [*scheduler.turns, *(b for slot in slots for b in slot.pinned.values())]
    held = [run for slot in slots for run in slot.held]
    lanes = {run.lane for run in held} | {entry[2].lane for b in backlogs for entry in b.heap}
    backlogs = {*backlogs, *(lane.backlog for lane in lanes)}
    lanes |= {entry[2].lane for backlog in backlogs for entry in backlog.heap}

    waiting, weight = Counter(), Counter()
    for backlog in backlogs:
        runs = [run for *_, run in backlog.heap if not run.withdrawn]
        assert backlog.waiting == sum(len(run.items) for run in runs)
        assert all(last == run.last for _, last, run in backlog.heap)
        for run in runs:
            assert run.rank == 0
            assert run.lane.runs[run.last] is run
            waiting[run.lane] += len(run.items)
            weight[run.lane] += run.weight
    for lane in lanes:
        assert (lane.waiting, lane.weight) == (waiting[lane], weight[lane])
        assert lane.unfinished == sum(len(run.items) for run in lane.runs.values())
        in_hand = sum(len(run.items) for run in held if run.lane is lane and not run.withdrawn)
        assert lane.unfinished == lane.waiting + in_hand
    assert scheduler.waiting >= waiting.total()  # a paused backlog may be out of sight
    assert scheduler.held == sum(len(run.items) for run in held)

    for slot in slots:
        assert slot.count == sum(len(run.items) for run in slot.held)
        assert all(run.rank == slot.rank for run in slot.held)
        assert (slot.rank in scheduler.idle) == (slot.count == 0)
        assert slot.count == 1 or not any(run.alone for run in slot.held)
        if not slot.count:
            assert not any(b.waiting and not b.paused for b in scheduler.turns), "a worker idles"
            assert not any(b.waiting and not home.paused for home, b in slot.pinned.items())
