"""What the journals have to hold after a launch, and what the next launch has to make of them."""

import aiompq

from ..exclusions import Exclusion
from ..programs.plans import Source
from .model import Fact
from .tally import facts_of_result

# The journal is written five times a second.
_SECONDS_TO_THE_DISK = 0.3


def read_journals(ledger):
    """For each journal, the facts that each of its finished jobs stands for."""
    journals = {}
    for path in sorted(ledger.folder.glob("q*")):
        if path.name[1:].isdigit() and path.stat().st_size:
            journals[path.name] = finished = {}
            for entry in aiompq.read_journal(path):
                if entry.function.endswith(".twin"):
                    finished[f"twin {len(finished)}"] = []
                    continue
                name = entry.args[0].job
                if name in finished:
                    ledger.kernel.fail("resume", f"the journal has {name} twice")
                nodes = entry.result.nodes if entry.result else ()
                finished[name] = [] if entry.error else facts_of_result(name, nodes)
    return journals


def check_journals(ledger, journals):
    for tally in ledger.tallies.values():
        if tally.activity.has_journal:
            for complaint in _of_journal(ledger, tally, journals.get(tally.name, {})):
                return ledger.kernel.fail("resume", f"the journal of {tally.name} {complaint}")


def _of_journal(ledger, tally, finished):
    for name in tally.journalled.keys() - finished.keys():
        yield f"has lost {name}"
    signals = ledger.signals
    for name in sorted(finished.keys() - tally.journalled.keys()):
        returned = {run.team for run in tally.runs[name] if run.has_returned}
        signalled = {run.team for run in tally.runs[name] if _was_signalled(run, signals)}
        if finished[name] and returned <= signalled:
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
    return any(
        process is run.process and run.began < when < run.ended for when, process, _ in signals
    )


def check_order(earlier, ledger):
    """What both launches were shown from the journal has to come in the same order."""
    for name, tally in ledger.tallies.items():
        if name in earlier.tallies and tally.activity.is_queue:
            replayed = _replayed_facts(tally, ledger.exclusions)
            first = [fact for fact in earlier.tallies[name].shown if fact in replayed]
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
    else:
        for job in tally.jobs.values():
            if job.name in tally.journalled:
                facts.update(
                    Fact("tell", step.name) for step in job.steps if hasattr(step, "is_ask")
                )
    return facts
