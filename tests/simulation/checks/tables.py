"""Once every job has ended, the library should remember nothing of them.

This looks at every container of the boss's and the workers' parts, so a new table is covered
without being named here. It is the one check that reaches into the library.
"""

from collections import deque

from aiompq._entry.session import sessions
from aiompq._shared import boss_cells

# These rightly outlast the jobs.
_LASTING = {
    "Engine": {"groups", "observers", "journals"},
    "Scheduler": {
        *("workers", "available", "host_sizes", "idle", "drained"),
        *("turns", "keepers", "with_pinned", "set_aside"),
    },
    "Census": {"_host_names", "_of_runners", "_of_parents"},
    "Tasks": {"registered", "mailboxes"},
    "Losses": {"_features", "_false_starts"},
    "JobGroup": {"_holds"},
    "Relief": {"_full"},
    "Logs": {"_sent"},
    "Runner": {"floors"},
    "ShareCopies": {"_dropped", "_aliases"},
}
# Nothing waits for these threads, which end by themselves.
_ENDING_SOON = "(boss)", "(script)", "(to_thread)", "(after a signal)"


def leftovers(boss, supervisor):
    ledger = supervisor.ledger
    services = boss._services
    engine = services.engine
    parts = [engine, engine.scheduler, services.calls, *services.features]
    parts += [services.job_stopper._ladder, services.tasks._relief]
    parts += services.tasks.mailboxes.values()
    parts += boss._call_journals.values()
    for worker in _serving_workers(engine, supervisor):
        parts += [worker._runner, worker._runner.report, worker._effects._kept]
        parts.append(worker._memberships.shares)
    found = [name for part in parts for name in _tables_in_use(part)]
    tallies = [tally for tally in ledger.tallies.values() if tally.supervisor is supervisor]
    if any(tally.activity.share_size is not None and tally.keeps_share for tally in tallies):
        found = [name for name in found if not name.startswith(("Shares.", "ShareCopies."))]
    scheduler = engine.scheduler
    counts = {"waiting": scheduler.waiting, "held": scheduler.held, "memory": scheduler.memory}
    found += [f"Scheduler.{name}" for name, count in counts.items() if count]
    for group in engine.groups.values():
        if group.collector is not services.calls:
            found.append("an open group")
        found += _tables_in_use(group)
        found += [f"the hold {hold}" for hold in group._holds if hold != "more_calls"]
    for box in services.tasks.mailboxes.values():
        if box.current is not None or box.address.context is not None:
            found.append("a mailbox")
    if len(engine.observers) > ledger.launch.has_trace + ledger.launch.has_status + 1:
        found.append("an observer")
    return found


def leftovers_of_the_process(process):
    """After a run in which no worker was left behind."""
    found = [thread.name for thread in process.threads[1:] if not thread.finished]
    found = [name for name in found if not name.endswith(_ENDING_SOON)]
    for number, handler in process.handlers.items():
        if getattr(handler, "__module__", "").startswith("aiompq."):
            found.append(f"the handler of signal {number}")
    for name, variable in {"shared values": boss_cells, "sessions": sessions}.items():
        if variable.get():
            found.append(name)
    return found


def _serving_workers(engine, supervisor):
    ledger = supervisor.ledger
    latest = {run.worker.rank: run for run in ledger.runs if run.tally.supervisor is supervisor}
    for rank, run in latest.items():
        if rank in engine.scheduler.workers and run.process.alive and run.ended <= ledger.now:
            yield run.worker


def _tables_in_use(part):
    owner = type(part).__name__
    names = getattr(part, "__dict__", None) or part.__slots__
    for name in names:
        value = getattr(part, name)
        is_lasting = name in _LASTING.get(owner, ()) or name == "_observers"
        if isinstance(value, (dict, list, set, deque)) and value and not is_lasting:
            yield f"{owner}.{name}"
