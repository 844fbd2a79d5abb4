"""What the journals have to hold after a launch, and what the next launch has to make of them."""

import math
import traceback

import aiompq
from aiompq._boss.journal.file import read_counts

from ..programs.plans import Misdeed, Send
from ..programs.values import Planned
from .model import Fact, fact_of
from .tally import facts_of_result

# The journal is written five times a second.
_SECONDS_TO_THE_DISK = 0.3


def check_after_launch(ledger, earlier):
    """Returns what the journals now hold."""
    try:
        journals = _read_journals(ledger)
        _check_journals(ledger, journals)
    except Exception:
        ledger.kernel.fail("resume", f"a journal cannot be read:\n{traceback.format_exc()}")
        return {}
    if earlier is not None:
        _check_order(earlier, ledger)
        _check_asks_of_failed_calls(earlier, ledger)
    return journals


def _read_journals(ledger):
    """For each activity with a journal, the facts that each of its finished jobs stands for."""
    journals = {}
    for path in sorted(ledger.folder.glob("q*")):
        if path.name[1:].isdigit() and path.stat().st_size:
            for entry in aiompq.read_journal(path):
                is_a_twin = entry.function.endswith(".twin")
                finished = journals.setdefault(path.name if is_a_twin else entry.args[0].tally, {})
                if is_a_twin:
                    finished[f"twin {len(finished)}"] = [Fact("result", "of a twin")]
                    continue
                name = entry.args[0].job
                if name in finished:
                    ledger.kernel.fail("resume", f"the journal has {name} twice")
                nodes = entry.result.nodes if entry.result else ()
                finished[name] = [] if entry.error else facts_of_result(name, nodes)
    return journals


def _check_journals(ledger, journals):
    for tally in ledger.tallies.values():
        if tally.activity.has_journal:
            for complaint in _of_journal(ledger, tally, journals.get(tally.name, {})):
                return ledger.kernel.fail("resume", f"the journal of {tally.name} {complaint}")


def _of_journal(ledger, tally, finished):
    for name in sorted(tally.journalled.keys() - finished.keys()):
        yield f"has lost {name}"
    if finished and tally.activity.shares_journal is None:
        yield from _of_counts(ledger, tally, finished)
    for name in sorted(finished.keys() - tally.journalled.keys()):
        # A rank that a sub-supervisor has written off is still in the job after its result.
        shown_at = tally.shown.get(Fact("result", name), math.inf)
        signals = [each for each in ledger.signals if each.time < shown_at]
        returned = {run.team for run in tally.runs[name] if run.has_returned}
        signalled = {run.team for run in tally.runs[name] if _was_signalled(run, signals)}
        if finished[name] and signalled and returned <= signalled:
            yield f"has {name}, which a signal has reached"
    # What is left of a frame that has failed its queue is dropped, and a signal voids some results.
    # Jobs that fail because all workers are retired stay unfinished.
    if tally.has_failed or ledger.signals or tally.supervisor.retired:
        return
    for fact, shown_at in tally.shown.items():
        if fact.kind in ("result", "failure") and fact.name not in finished:
            was_closed = _has_ended(tally) and tally.activity.shares_journal is None
            if was_closed or _has_reached_the_disk(ledger, shown_at):
                yield f"lacks {fact}, which was shown at {shown_at:.2f} s"


def _has_ended(tally):
    return tally.is_whole and not tally.is_inside_a_chain


def _was_signalled(run, signals):
    own = (each for each in signals if each.process is run.process)
    return any(run.began < each.time < run.ended for each in own)


def _of_counts(ledger, tally, finished):
    """These are what `aiompq status` prints."""
    counts = read_counts(ledger.folder / tally.name)
    results = sum(1 for facts in finished.values() if facts)
    if counts.done != results or counts.pending < 0:
        yield f"has {results} results, but {counts}"
    if not _has_ended(tally):
        return
    failures = {fact.name for fact in tally.shown if fact.kind == "failure"}
    if failures - finished.keys() and not counts.pending:
        yield f"has jobs that will run again, but {counts}"
    # The jobs that a signal has reached stay unfinished too.
    if counts.pending and not (tally.excused or ledger.signals):
        yield f"is finished, but has {counts}"


def _check_order(earlier, ledger):
    """What both launches were shown from the journal has to come in the same order."""
    for name, tally in ledger.tallies.items():
        before = earlier.tallies.get(name)
        if (
            before is None
            or not _keeps_its_order(tally.activity)
            or not _may_retrace(before, tally)
            # A journal that has lost its order in the earlier launch does not get it back.
            or name in earlier.out_of_order & ledger.out_of_order
        ):
            continue
        _compare(earlier, ledger, name, before.first_seen, tally.first_seen, _replayed_facts(tally))
    for name, seen in ledger.seen_by_calls.items():
        calls = [each for each in ledger.tallies.values() if each.activity.shares_journal == name]
        befores = [earlier.tallies.get(call.name) for call in calls]
        if all(not b or _may_retrace(b, call) for b, call in zip(befores, calls, strict=True)):
            replayed = {fact for call in calls for fact in _replayed_facts(call)}
            _compare(earlier, ledger, name, earlier.seen_by_calls[name], seen, replayed)


def _check_asks_of_failed_calls(earlier, ledger):
    """A call that fails in the same way as before shows its handlers nothing more."""
    if earlier.losses() or ledger.losses():
        return
    for name, tally in ledger.tallies.items():
        before = earlier.tallies.get(name)
        if before is not None and _is_journalled_as_a_sure_failure(earlier, before):
            for task in tally.times_handled - before.times_handled:
                text = f"{task} is handled more often than when {name} failed before"
                return ledger.kernel.fail("resume", text)


def _is_journalled_as_a_sure_failure(ledger, tally):
    if tally.activity.shares_journal is None or len(tally.jobs) != 1:
        return False
    (job,) = tally.jobs.values()
    always_raises = job.is_doomed and job.does(Misdeed.RAISE)
    may_be_cut_short = "timeout" in job.options or "ranks" in job.options
    has_raised = isinstance(tally.error, Planned) and tally.error.args == (job.name,)
    is_spoilt = any(each.time <= tally.closed_at for each in ledger.signals)
    is_recorded = not is_spoilt and _has_reached_the_disk(ledger, tally.closed_at)
    return always_raises and not may_be_cut_short and has_raised and is_recorded


def _keeps_its_order(activity):
    """A chain does if its own jobs are its last stage, and get the same inputs as before."""
    if not activity.stages:
        return activity.is_queue
    *earlier_stages, last = activity.stages
    is_shuffled = any(stage.is_unordered for stage in earlier_stages)
    return not (last.passes_on or is_shuffled or activity.has_other_inputs)


def _compare(earlier, ledger, name, seen_then, seen_now, replayed):
    first = [
        fact
        for fact, seen_at in seen_then.items()
        if fact in replayed and fact in seen_now and _has_reached_the_disk(earlier, seen_at)
    ]
    second = [fact for fact in seen_now if fact in first]
    for then, now in zip(first, second, strict=True):
        if then != now:
            text = f"{name} is shown {now} where the earlier launch was shown {then}"
            return ledger.kernel.fail("resume", text)


def _may_retrace(before, tally):
    """A job that was shown to end may run again. What followed from it then comes later."""
    if before.supervisor.retired:
        return False  # Its failures may not have been recorded.
    ended = (fact.name for fact in before.first_seen if fact.kind in ("result", "failure"))
    return all(name in tally.journalled or name not in tally.jobs for name in ended) and all(
        name in tally.journalled for name in before.journalled
    )


def _has_reached_the_disk(ledger, time):
    was_killed = (ledger.boss.status or 0) < 0
    if not was_killed:
        return True
    seconds = ledger.boss.ended_at - time - ledger.delayed(time)
    return seconds > _SECONDS_TO_THE_DISK + ledger.disk_delay


def _replayed_facts(tally):
    facts = set()
    for job in tally.jobs.values():
        if job.name in tally.journalled:
            facts |= {Fact("result", job.name), Fact("failure", job.name)}
            facts.update(fact_of(step) for step in job.steps if isinstance(step, Send))
    return facts
