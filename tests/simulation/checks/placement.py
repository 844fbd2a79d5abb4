"""Where a job may start: on its ranks, on no retired worker, and elsewhere after a failure."""

from ..programs.plans import Misdeed
from .ledger import NEWS_SECONDS

# A retry does not wait for a worker that has waited about so long for a handler.
_SECONDS_TO_BE_HELD_UP = 0.1


def ranks_of(job):
    """It is None if the job names none."""
    worker = job.options.get("worker")
    return {worker} if isinstance(worker, int) else worker and set(worker)


def check_start(ledger, run):
    rank = run.worker.rank
    ranks = ranks_of(run.job)
    ledger.require(not ranks or rank in ranks, "answer", f"{run.job.name} has left {ranks}")
    _check_not_retired(ledger, run)
    _check_elsewhere(ledger, run)
    _check_local_index(ledger, run)
    run.tally.supervisor.latest_runs[rank] = run


def _check_not_retired(ledger, run):
    """The job that counted as running at the retirement may be slow to start. No other may."""
    supervisor = run.tally.supervisor
    since = supervisor.retired.get(run.worker.rank)
    previous = supervisor.latest_runs.get(run.worker.rank)
    if since is not None and previous is not None:
        seconds = previous.end(ledger.now) - since - ledger.delayed(since, previous.process)
        text = f"{run.job.name} starts on a worker that was retired {seconds:.2f} s before"
        ledger.require(seconds < NEWS_SECONDS, "placement", text)


def _check_elsewhere(ledger, run):
    job = run.job
    supervisor = run.tally.supervisor
    is_certain = job.does(Misdeed.RAISE) and not {"ranks", "timeout"} & job.options.keys()
    if not is_certain or ledger.losses() or ledger.signals or supervisor.retired:
        return
    waits = (wait for other in ledger.runs for wait in other.waits)
    if any(wait.overlap(0, ledger.now) > _SECONDS_TO_BE_HELD_UP for wait in waits):
        return
    failed_on = {other.worker.rank for other in run.tally.runs[job.name] if other.has_met_trouble}
    others = (ranks_of(job) or set(range(1, supervisor.count_workers() + 1))) - failed_on
    text = f"{job.name} runs again where it has failed, although it may run on {others}"
    ledger.require(not (others and run.worker.rank in failed_on), "placement", text)


def _check_local_index(ledger, run):
    """A sub-supervisor's ranks keep the numbers that they have at the top."""
    launch = ledger.launch
    supervisor = run.tally.supervisor
    rank = run.worker.rank
    process = run.process.parent or run.process
    if not supervisor.is_on_ranks:
        expected = rank - 1
    elif supervisor.outer_run is None:
        expected = ledger.local_indices[process] = (rank - 1) // launch.hosts
    else:
        expected = ledger.local_indices.get(process, run.worker.local_index)
    text = f"rank {rank} has the local index {run.worker.local_index}, and not {expected}"
    # A rank that dies before it has greeted gets no number.
    is_right = expected - ledger.deaths() <= run.worker.local_index <= expected
    ledger.require(is_right, "placement", text)
