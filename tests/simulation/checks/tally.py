"""Follows one queue, map or call: what its jobs do, and what the program is shown of them."""

import math
from collections import Counter, defaultdict
from dataclasses import replace

from ..programs.plans import Form, JobPlan, Misdeed, Send, Walk
from . import placement
from .ledger import NEWS_SECONDS
from .model import Fact, Model, possible_facts


class Tally:
    def __init__(self, ledger, name, activity, supervisor):
        self.name = name
        self.activity = activity
        self.supervisor = supervisor
        self.jobs = {job.name: job for root in activity.roots for job in root.family()}
        steps = (step for job in self.jobs.values() for step in job.steps)
        self.sends = {step.name: step for step in steps if isinstance(step, Send)}
        self.queue = None  # It is the library's, while it is open.
        self.shared = None  # It is the handle that its jobs are given.
        self.runs = defaultdict(list)
        self.shown = {}  # It has when each fact was first shown, and so their order.
        # A task counts as shown when its handler ends, but has been seen when that began.
        self.first_seen = {}
        self.excused = set()
        self.times_handled = Counter()  # It is by the name of the task.
        self.twins_run = 0
        self.opened_at = ledger.now
        self.closed_at = math.inf
        self.is_whole = False
        # A chain has given all its values before it leaves its blocks, which closes its journals.
        self.is_inside_a_chain = False
        self.keeps_share = True
        self.withdraws_when_closed = True
        self.error = None
        self.cancelled_at = {}
        self.never_sent = set()  # These were cancelled before the boss could have sent them.
        self.floors = []  # It has each floor, and when it was set.
        finished = ledger.journalled.get(name, {})
        reruns = activity.reruns_failures
        self.journalled = {job: facts for job, facts in finished.items() if facts or not reruns}
        self.share = None  # It has the name and the size of the value that its jobs share.
        self._ledger = ledger
        self._roots = {root.name for root in activity.roots}
        self._possible = possible_facts(activity.roots)
        self._unshown = {fact for facts in self.journalled.values() for fact in facts}
        self._forbidden = set()
        self._last_tell = {}
        ledger.tallies[name] = self

    @property
    def has_failed(self):
        return self.error is not None

    @property
    def was_broken_off(self):
        return self.closed_at < math.inf and not self.is_whole

    def plan_of(self, name):
        """`j5.3` is the job that a local queue of `j5` has made of its node 3."""
        parent, _, node = name.partition(".")
        if not node:
            return self.jobs[name]
        walk = next(step for step in self.jobs[parent].steps if isinstance(step, Walk))
        return JobPlan(name, [replace(walk, start=int(node))])

    def shows_result(self, job):
        if self.activity.form in (Form.MAP, Form.CHAIN, Form.CALL):
            return job.name in self._roots and not job.returns_none
        return not job.returns_none

    def may_have_released_its_share(self):
        """A job that has been withdrawn can outlast the value, in a sub-supervisor's run too."""
        outer = self.supervisor.outer_run
        is_stopping = (
            self.supervisor.is_leaving or self._ledger.signals or not self._ledger.boss.alive
        )
        is_over = self.closed_at < math.inf or self.has_failed or is_stopping
        if is_over or outer is None:
            return is_over
        return self._ledger.losses() or outer.tally.may_have_released_its_share()

    # What the jobs do

    def job_begins(self, run):
        ledger, job = self._ledger, run.job
        previous = ledger.latest_run.get(run.worker)
        ledger.latest_run[run.worker] = run
        self._check_no_signal_before(run, previous)
        self._check_no_close_before(run, previous)
        if run.member == 0:
            self._check_may_run_again(run)
        self.runs[job.name].append(run)
        ledger.require(
            job.name not in self.journalled, "resume", f"{job.name} runs, but the journal has it"
        )
        ledger.require(
            job.name not in self.never_sent, "withdrawal", f"{job.name} starts, but was cancelled"
        )
        placement.check_start(ledger, run)
        # A wide job starts even if it is withdrawn, because its other ranks wait for it.
        if run.team is run:
            self.check_not_withdrawn(run, "starts")
            for floor, since in self.floors:
                if job.options.get("priority", math.inf) <= floor:
                    is_late = ledger.is_old_news(since, run.process)
                    ledger.require(not is_late, "withdrawal", f"{job.name} starts below the floor")

    def check_not_withdrawn(self, run, does):
        ledger = self._ledger
        since = min(self.closed_at, self.cancelled_at.get(run.job.name, math.inf))
        is_late = ledger.is_old_news(since, run.process)
        text = f"{run.job.name} {does} {ledger.now - since:.3f} s after it was withdrawn"
        ledger.require(not is_late, "withdrawal", text)
        if (outer := self.supervisor.outer_run) is not None:
            since = min(
                outer.tally.closed_at, outer.tally.cancelled_at.get(outer.job.name, math.inf)
            )
            is_late = ledger.is_old_news(since, run.process, hops=3)
            text = f"{run.job.name} {does} long after its sub-supervisor was withdrawn"
            ledger.require(not is_late, "withdrawal", text)

    def check_floor(self, run, floor):
        ledger = self._ledger
        known = [value for value, since in self.floors if ledger.is_old_news(since, run.process)]
        highest = max((value for value, _ in self.floors), default=-math.inf)
        is_right = max(known, default=-math.inf) <= floor <= highest
        ledger.require(is_right, "answer", f"{run.job.name} reads the floor {floor}, not {highest}")

    def job_returns(self, run, facts):
        self._unshown.update(facts)

    def _check_no_close_before(self, run, previous):
        """A worker that hears of a close in the middle of a job starts no other for that boss."""
        if previous is None or run.team is not run:
            return
        heard_at = self._ledger.close_heard_at.get(run.worker._runner, -math.inf)
        is_late = previous.began < heard_at < previous.ended and self.opened_at < heard_at
        text = f"{run.job.name} starts after its worker has heard of the close"
        self._ledger.require(not is_late, "withdrawal", text)

    def _check_no_signal_before(self, run, previous):
        """A signal stops the run soon, and its own worker as soon as the running job has ended."""
        ledger = self._ledger
        if self.supervisor.outer_run or run.team is not run or ledger.handles_sigterm:
            return
        for time, process, _, is_handled in ledger.signals:
            if is_handled:
                continue
            is_during_a_job = previous is not None and previous.began < time < previous.ended
            is_its_own = process is run.process and process is not ledger.boss and is_during_a_job
            # A rank that has died of it, or that cannot call MPI meanwhile, has not reported it.
            is_reported = process.alive and ledger.launch.any_thread and not ledger.write_offs
            since = time + ledger.delayed(time, process)
            is_late = is_reported and ledger.is_old_news(since, run.process, hops=4)
            text = f"{run.job.name} starts after {process.name} has had a signal"
            ledger.require(not (is_its_own or is_late), "withdrawal", text)

    def _check_may_run_again(self, run):
        ledger, job = self._ledger, run.job
        earlier = [other for other in self.runs[job.name] if other.member == 0]
        failed = self.failed_attempts(job)
        allowed = min(failed, job.options.get("retries", 0)) + ledger.losses()
        text = f"{job.name} runs again, after {len(earlier)} runs of which {failed} failed"
        ledger.require(len(earlier) <= allowed, "exactly once", text)
        crashes = sum(
            other.has_met_trouble for other in self.runs[job.name] if other.team is not run.team
        )
        # A first death does not count if the boss has yet to hear that the job before has ended.
        most = 2 if "ranks" in job.options else 3
        is_spent = job.does(Misdeed.CRASH) and crashes > most + job.options.get("retries", 0)
        ledger.require(not is_spent, "blame", f"{job.name} runs again after {crashes} crashes")

    def failed_attempts(self, job):
        """The attempts that have gone wrong, or that may have reached their time-out."""
        failed = {
            run.team
            for run in self.runs[job.name]
            if run.has_met_trouble or self.may_have_timed_out(run)
        }
        return len(failed)

    def may_have_timed_out(self, run):
        ledger = self._ledger
        team = [other for other in self.runs[run.job.name] if other.team is run.team]
        end = max(other.end(ledger.now) for other in team)
        # Without ULFM, the boss cannot tell a dead rank from one that is stuck.
        process = run.process
        is_silent = process.ended_at < run.ended and not (
            process.parent or ledger.launch.fault_tolerant
        )
        if is_silent or len(team) < getattr(run.team, "size", 1):
            end = ledger.now
        # The clock starts a little before the function, which may have to wait for a share.
        seconds = end - run.began + ledger.delayed(0, run.process, end) + 0.02
        if self.share is not None:
            seconds += NEWS_SECONDS
        return seconds >= run.job.options.get("timeout", math.inf)

    # What the program does and is shown

    def show(self, fact):
        ledger = self._ledger
        ledger.event(f"{self.name} is shown {fact}")
        ledger.require(fact in self._possible, "answer", f"{self.name} cannot have {fact}")
        ledger.require(fact not in self.shown, "exactly once", f"{fact} has come twice")
        ledger.require(
            fact not in self._forbidden, "withdrawal", f"{fact} comes of a cancelled job"
        )
        self.shown[fact] = ledger.now
        self.see(fact)

    def see(self, fact):
        self.first_seen.setdefault(fact, self._ledger.now)
        if self.activity.shares_journal is not None and not self.supervisor.program.on_executors:
            self._ledger.seen_by_calls[self.activity.shares_journal].setdefault(
                fact, self._ledger.now
            )

    def show_result(self, name, facts):
        runs = self.runs[name]
        if name not in self.journalled:
            teams = Counter(run.team for run in runs if run.has_returned)
            # A sub-supervisor goes on without a rank that it has written off.
            spared = self._ledger.write_offs * self.plan_of(name).supervises
            is_real = any(
                count + spared >= getattr(team, "size", 1) for team, count in teams.items()
            )
            self._ledger.require(is_real, "answer", f"{name} has a result, but has not returned")
        for fact in facts:
            self.show(fact)

    def send_called(self, name):
        """Of two equal tells, the first to come counts as the first."""
        if Fact("tell", name) in self.shown:
            return next((s for s in self.sends.values() if s.twin_of == name), self.sends[name])
        return self.sends[name]

    def handler_begins(self, send, job_name):
        ledger = self._ledger
        self.times_handled[send.name] += 1
        ledger.require(
            self.closed_at == math.inf, "withdrawal", f"{send.name} is handled after {self.name}"
        )
        # The tells of one run keep their order. Those of two runs may be on different workers.
        if not send.is_ask and len({run.team for run in self.runs[job_name]}) == 1:
            position = self.jobs[job_name].steps.index(send)
            in_order = position > self._last_tell.get(job_name, -1) or self.activity.has_journal
            ledger.require(in_order, "answer", f"{send.name} has been overtaken")
            self._last_tell[job_name] = position

    def handler_ends(self, fact):
        if fact.kind == "tell" or fact not in self.shown:  # An ask comes at least once.
            self.show(fact)

    def cancel(self, jobs):
        for job in jobs:
            self.cancelled_at.setdefault(job.name, self._ledger.now)
            self.excuse(job.name)

    def cancel_at_once(self, job):
        """It has been withdrawn before the boss could send it, or a journal could replay it."""
        self.never_sent.add(job.name)
        if job.name in self._ledger.cancelled_late_before:
            return  # A replay shows what had come of it before that cancellation.
        self._forbidden |= possible_facts([job])
        if self._ledger.losses() or self.supervisor.retired:
            # With too few workers left, it has failed as it was submitted.
            self._forbidden.discard(Fact("failure", job.name))

    def raise_floor(self, floor):
        self.floors.append((floor, self._ledger.now))
        for job in self.jobs.values():
            if job.options.get("priority", math.inf) <= floor:
                self.excuse(job.name)

    def excuse(self, name):
        parent, _, node = name.partition(".")
        self.excused.add(f"{parent}.*" if node else name)

    def check_whole(self):
        forgotten = self.activity.forgotten_input
        text = f"{self.name} is not refused, although it no longer gives {forgotten}"
        # A signal may have kept an input from being read, so a journal insists on none after that.
        is_owed = forgotten in self.journalled and not self._ledger.earlier_signals
        self._ledger.require(not is_owed, "resume", text)
        model = Model(self.shown, self._unshown, self.excused, self.shows_result)
        for root in self.activity.roots:
            for complaint in model.complaints(root):
                self._ledger.kernel.fail("answer", f"{self.name} has ended, but {complaint}")
        self.is_whole = True

    def close(self):
        if self.withdraws_when_closed:
            self.closed_at = min(self.closed_at, self._ledger.now)
        self.queue = None


def facts_of_result(name, nodes):
    """The result of a job that a local queue has shed counts only for its nodes."""
    parent, _, shed = name.partition(".")
    own = [] if shed else [Fact("result", name)]
    return own + [Fact("node", f"{parent}.{node}") for node in nodes]
