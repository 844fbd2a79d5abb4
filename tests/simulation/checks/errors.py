"""Every error that the program is shown needs a cause in the ledger."""

import aiompq

from ..programs.plans import Misdeed
from ..programs.values import Planned
from .placement import ranks_of

# A worker may be this far ahead of the boss with its tells and submissions.
_WINDOW_BYTES = 2 << 20
_KEPT_FROM_BYTES = 1 << 20
_MOST_DEATHS = 3


class Errors:
    def __init__(self, ledger):
        self._ledger = ledger

    def judge(self, tally, error, job=None):
        """With no `job`, the error has ended the whole activity, and any job may have caused it."""
        jobs = [job] if job else [*tally.jobs.values(), *self._shed_jobs(tally)]
        if isinstance(error, aiompq.WorkerLostError) and not tally.supervisor.count_workers():
            is_fair = self._ledger.losses()
        elif isinstance(error, aiompq.WorkerLostError) and "all have been retired" in str(error):
            is_fair = len(tally.supervisor.retired) >= tally.supervisor.count_workers()
        elif isinstance(error, Planned):
            is_fair = self._is_planned(tally, error.args[0], job)
        elif isinstance(error, aiompq.JobTimeout):
            is_fair = any(self._has_timed_out(tally, each) for each in jobs)
        elif isinstance(error, aiompq.WorkerLostError):
            is_fair = any(self._is_lost(tally, each, str(error)) for each in jobs)
        elif isinstance(error, aiompq.AiompqError) and str(error).startswith("deadlock"):
            self._check_deadlock(tally, error)
            is_fair = True
        elif isinstance(error, aiompq.JournalError):
            is_fair = tally.activity.forgotten_input and "written for other inputs" in str(error)
        elif isinstance(error, aiompq.SerializationError):
            is_fair = any(each.does(Misdeed.POISON) for each in jobs)
        elif isinstance(error, aiompq.AiompqError) and "behaved differently" in str(error):
            is_fair = any(
                each.does(Misdeed.DIVERGE) and "atomic" not in each.options for each in jobs
            )
        else:
            is_fair = False
        whose = job.name if job else tally.name
        text = f"{whose} fails with no cause: {error!r}\n{error.__cause__ or ''}".rstrip()
        self._ledger.require(is_fair, "blame", text)

    def _shed_jobs(self, tally):
        return [runs[0].job for name, runs in tally.runs.items() if runs and "." in name]

    def _is_planned(self, tally, name, job):
        if name == tally.activity.name:
            return tally.activity.source_raises
        if name in tally.sends:
            send = tally.sends[name]
            return job is None and send.raises and not send.is_ask
        culprit = tally.jobs.get(name)
        return culprit is not None and job in (None, culprit) and self._is_spent(tally, culprit)

    def _is_spent(self, tally, job):
        """Whether it has used up its retries."""
        if job.name in tally.journalled or self._has_lost_its_ranks(tally, job):
            return True
        failures = tally.failed_attempts(job) + self._unseen_time_outs(job)
        return failures > job.options.get("retries", 0)

    def _has_lost_its_ranks(self, tally, job):
        ranks = ranks_of(job)
        return bool(ranks) and len(ranks - tally.supervisor.retired.keys()) <= self._ledger.losses()

    def _unseen_time_outs(self, job):
        """A job can reach its time-out before its function begins, if its worker is held up."""
        timeout = job.options.get("timeout")
        return int(self._ledger.delayed(0) / (timeout - 0.05)) if timeout else 0

    def _has_timed_out(self, tally, job):
        if job.name in tally.journalled:
            return True
        has_overrun = any(tally.may_have_timed_out(run) for run in tally.runs[job.name])
        return (has_overrun or self._unseen_time_outs(job)) and self._is_spent(tally, job)

    def _is_lost(self, tally, job, text):
        ledger = self._ledger
        if job.name in tally.journalled:
            return True
        workers = tally.supervisor.count_workers()
        if "was running" in text:
            crashes = sum(
                run.has_met_trouble and run.job.does(Misdeed.CRASH) for run in ledger.runs
            )
            own = len({run.team for run in tally.runs[job.name] if self._has_died_in(run)})
            others = ledger.losses() - len(ledger.killed_children) - crashes
            # It may have shared a batch with another job that crashed, but only once.
            return own + min(crashes, 1) + others >= _MOST_DEATHS
        retired = len(tally.supervisor.retired)
        if not (ledger.losses() or retired):
            return False
        if "is pinned" in text:
            return self._has_lost_its_ranks(tally, job)
        if "ranks, but the number of workers" in text:
            return job.options.get("ranks", 1) > workers - retired
        if "no wide job can start" in text:
            return "ranks" in job.options and ledger.written_off and ledger.launch.fault_tolerant
        if "were kept by a worker" in text:
            return job.argument_size >= _KEPT_FROM_BYTES
        return False

    def _has_died_in(self, run):
        """A child that the library has killed has timed out, and has not crashed."""
        has_died = run.process.ended_at <= min(run.ended, self._ledger.now)
        return has_died and run.process not in self._ledger.killed_children

    def _check_deadlock(self, tally, error):
        """It is real if every worker has been waiting for a handler."""
        ledger = self._ledger
        # Without ULFM, the boss takes a dead worker to be still waiting.
        blocked = 0 if ledger.launch.fault_tolerant else ledger.deaths()
        blocked += len(tally.supervisor.retired)
        for run in ledger.runs:
            if run.tally.supervisor is tally.supervisor and self._has_just_waited(run):
                blocked += getattr(run.team, "size", 1)
        text = f"{blocked} workers wait for a handler, but the library says: {error}"
        ledger.require(blocked >= tally.supervisor.count_workers(), "false deadlock", text)

    def _has_just_waited(self, run):
        ledger = self._ledger
        for wait in run.waits:
            end = min(wait.ended, run.process.ended_at, ledger.now)
            if not ledger.is_old_news(end, run.process):
                return True
        return False


def counts_as_waiting(run):
    """Whether a job that is kept in `tell` or `submit` has only itself to blame for that."""
    return run.bytes_sent > _WINDOW_BYTES
