"""What the journals have to hold after a launch, and what the next launch has to make of them."""

import traceback

import aiompq
from aiompq._boss.journal.file import read_counts

from ..exclusions import Exclusion
from ..programs.plans import Source
from .model import Fact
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
    return journals


def _read_journals(ledger):
    """For each journal, the facts that each of its finished jobs stands for."""
    journals = {}
    for path in sorted(ledger.folder.glob("q*")):
        if path.name[1:].isdigit() and path.stat().st_size:
            journals[path.name] = finished = {}
            for entry in aiompq.read_journal(path):
                if entry.function.endswith(".twin"):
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
    if finished:
        yield from _of_counts(ledger, tally, finished)
    signals = ledger.signals
    for name in sorted(finished.keys() - tally.journalled.keys()):
        returned = {run.team for run in tally.runs[name] if run.has_returned}
        signalled = {run.team for run in tally.runs[name] if _was_signalled(run, signals)}
        if finished[name] and signalled and returned <= signalled:
            yield f"has {name}, which a signal has reached"
    # What is left of a frame that has failed its queue is dropped, and a signal voids some results.
    if tally.has_failed or signals:
        return
    killed_at = ledger.boss.ended_at if ledger.boss.status else None
    for fact, shown_at in tally.shown.items():
        if fact.kind in ("result", "failure") and fact.name not in finished:
            if killed_at is None or tally.is_whole:
                yield f"lacks {fact}"
            elif (
                killed_at - shown_at - ledger.delayed(shown_at)
                > _SECONDS_TO_THE_DISK + ledger.disk_delay
            ):
                yield f"lacks {fact}, which came {killed_at - shown_at:.2f} s before the kill"


def _was_signalled(run, signals):
    own = (each for each in signals if each.process is run.process)
    return any(run.began < each.time < run.ended for each in own)


def _of_counts(ledger, tally, finished):
    """These are what `aiompq status` prints."""
    counts = read_counts(ledger.folder / tally.name)
    results = sum(1 for facts in finished.values() if facts)
    if counts.done != results or counts.pending < 0:
        yield f"has {results} results, but {counts}"
    if tally.is_whole and not tally.excused and counts.pending:
        yield f"is finished, but has {counts}"


def _check_order(earlier, ledger):
    """What both launches were shown from the journal has to come in the same order."""
    for name, tally in ledger.tallies.items():
        if name in earlier.tallies and tally.activity.is_queue:
            # Its long input was still being read at a signal, and a replay does not wait for that.
            is_cut_off = tally.activity.pauses and ledger.earlier_signals
            if is_cut_off and Exclusion.REPLAY_ORDER in ledger.exclusions:
                continue
            replayed = _replayed_facts(tally, ledger.exclusions)
            before = earlier.tallies[name]
            if Exclusion.REPLAY_ORDER in ledger.exclusions:
                # The earlier launch may itself have replayed some of them out of order.
                in_order = _replayed_facts(before, ledger.exclusions)
                replayed -= {Fact("result", job) for job in before.journalled} - in_order
            first = [fact for fact in before.shown if fact in replayed]
            first = [fact for fact in first if fact in tally.shown]
            second = [fact for fact in tally.shown if fact in first]
            for then, now in zip(first, second, strict=True):
                if then != now:
                    text = f"{name} is shown {now} where the earlier launch was shown {then}"
                    return ledger.kernel.fail("resume", text)


def _replayed_facts(tally, exclusions):
    facts = {Fact("result", name) for name in tally.journalled}
    if Exclusion.REPLAY_ORDER in exclusions:
        is_paced = any(root.is_late for root in tally.activity.roots)
        if is_paced or tally.activity.source is Source.ASYNC:
            return set()
        # What follows from a job that runs again is given only when that job has got there.
        for job in tally.jobs.values():
            if job.name not in tally.journalled:
                facts -= {Fact("result", member.name) for member in job.family()}
    else:
        for job in tally.jobs.values():
            if job.name in tally.journalled:
                facts.update(
                    Fact("tell", step.name) for step in job.steps if hasattr(step, "is_ask")
                )
    return facts
