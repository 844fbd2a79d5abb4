"""The job that carries out a `JobPlan` through the public API, and keeps the ledger."""

import logging
import signal
import traceback
from collections import Counter
from contextlib import nullcontext

import aiompq
from aiompq import Job
from aiompq._system import system

from ..checks.errors import counts_as_waiting
from ..checks.ledger import Run, present
from ..checks.model import fact_of
from ..checks.tally import facts_of_result
from ..world.communicators import CollectiveFailed
from ..world.kernel import Killed, never
from .plans import (
    Collective,
    Cue,
    Effort,
    Log,
    Misdeed,
    Query,
    Send,
    Submit,
    Supervise,
    Trouble,
    Walk,
    Work,
)
from .values import Note, Order, Planned, Poison, Result, is_intact, make_payload, spoil

# The name of the ask that a job makes only to be kept waiting.
STALLED_ASK = "stalled"
# The name of the tell that a job does not repeat.
STRAY_TELL = "stray"
# A job that overruns is interrupted long before this.
_OVERRUN_SECONDS = 8.0
_SECONDS_WITHIN_A_BATCH = 10e-6
_SECONDS_FOR_A_NODE = 0.002
_SECONDS_BETWEEN_POLLS = 0.03
_WAYS_TO_END = Planned, aiompq.JobCancelled, KeyboardInterrupt, CollectiveFailed

_log = logging.getLogger("simulation")


def visit(order):
    return _Attempt(order).run()


def revisit(order):
    """The boss times each function by itself, and joins only jobs of the same one."""
    return _Attempt(order).run()


def linger(order):
    """Its jobs are mostly slow, so the boss does not take them for tiny ones."""
    return _Attempt(order).run()


def report_rank():
    present.ledger.note_unplanned_job()
    present.ledger.kernel.compute(0.002)
    return aiompq.current_worker().rank


def relay(value):
    present.ledger.note_unplanned_job()
    present.ledger.kernel.compute(0.001)
    return value


def twin(name):
    present.ledger.event(f"a twin of {name} runs")
    present.ledger.note_unplanned_job()
    present.ledger.tallies[name].twins_run += 1
    present.ledger.kernel.compute(0.03)
    return name


def initialize(name):
    state = aiompq.current_worker().state
    present.ledger.require(name not in state, "exactly once", f"{name} initializes a worker twice")
    state[name] = True


def make_order(tally, plan, shared):
    return Order(tally.name, plan.name, make_payload(plan.name, plan.argument_size), shared)


def make_job(tally, plan, shared):
    function = {"visit": visit, "revisit": revisit, "linger": linger}[plan.function]
    job = Job(function, make_order(tally, plan, shared))
    return job.options(**plan.options) if plan.options else job


class _Attempt:
    def __init__(self, order):
        self._order = order
        self._ledger = present.ledger
        self._kernel = self._ledger.kernel
        self._tally = self._ledger.tallies[order.tally]
        self._plan = self._tally.plan_of(order.job)
        self._worker = aiompq.current_worker()
        self._nodes = []
        self._comm = None
        if self._plan.options.get("ranks", 1) > 1 and self._tally.supervisor.is_on_ranks:
            self._comm = self._worker.comm

    def run(self):
        ledger, plan = self._ledger, self._plan
        run = self._begin()
        try:
            self._check_arguments()
            for step in reversed(plan.steps) if self._reorders() else plan.steps:
                self._take(step)
            # A signal that has come by now is handled before the function returns.
            self._kernel.call()
        except BaseException as error:
            run.ended = ledger.now
            ledger.event(f"{plan.name} ends with {error!r}")
            # A sub-supervisor passes on whatever has stopped its run.
            if not (isinstance(error, _WAYS_TO_END) or plan.supervises):
                self._kernel.fail("crash", f"{plan.name} ends with\n{traceback.format_exc()}")
            raise
        run.ended = ledger.now
        run.has_returned = True
        self._tally.job_returns(run, facts_of_result(plan.name, self._nodes))
        ledger.event(f"{plan.name} returns")
        if plan.does(Misdeed.POISON):
            return Poison()
        if plan.returns_none:
            return None
        payload = make_payload(plan.name, plan.result_size)
        return Result(self._tally.name, plan.name, tuple(self._nodes), payload)

    def _begin(self):
        ledger, comm = self._ledger, self._comm
        process = self._kernel.current.process
        member = comm.rank if comm else 0
        run = Run(
            self._tally,
            self._plan,
            self._worker,
            process,
            member,
            None,
            self._order.shared,
            ledger.now,
        )
        run.team = comm.group if comm else run
        self._run = run
        ledger.runs.append(run)
        ledger.event(f"{self._plan.name} of {self._tally.name} starts")
        previous = ledger.latest_run.get(self._worker)
        if previous is not None and ledger.now - previous.ended < _SECONDS_WITHIN_A_BATCH:
            ledger.on_cue(Cue.IN_A_BATCH)
        if process.parent is not None:
            self._check_the_childs_allowance(process)
        self._tally.job_begins(run)
        return run

    def _check_the_childs_allowance(self, child):
        most = self._tally.supervisor.program.options.get("max_tasks_per_child")
        if most is None:
            return
        # The jobs of a sub-supervisor in that child are a part of one job.
        runs = [run for run in self._ledger.runs if run.tally.supervisor.outer_run is None]
        counts = Counter(run.process for run in runs)
        self._require(counts[child] <= most, f"is job {counts[child]} of a child of {most}")
        supervisor = self._tally.supervisor
        if counts[child] == 1 and self._has_every_job_started(supervisor):
            own_runs = (run for run in runs if run.tally.supervisor is supervisor)
            for process in dict.fromkeys(run.process for run in own_runs):
                was_recycled = process.parent and not process.alive and not process.status
                text = f"follows a child that was recycled after {counts[process]} jobs of {most}"
                is_used_up = counts[process] == most or process in self._ledger.with_unplanned_jobs
                self._require(is_used_up or not was_recycled, text)

    def _has_every_job_started(self, supervisor):
        """A job that is stopped before it starts uses up a part of its child's allowance too."""
        tallies = [each for each in self._ledger.tallies.values() if each.supervisor is supervisor]
        # On executors and in a chain, the program hears of a failure only when it gets to it.
        hears_late = supervisor.program.on_executors or any(t.activity.stages for t in tallies)
        if hears_late and any(run.has_met_trouble for run in self._ledger.runs):
            return False
        return not self._ledger.signals and not any(
            each.excused or each.has_failed or each.was_broken_off for each in tallies
        )

    def _reorders(self):
        """Only if it will get through all its steps, for it has to repeat what it has done."""
        plan, tally = self._plan, self._tally
        troubles_met = self._ledger.troubles_met[tally.name, plan.name]
        is_past_trouble = plan.trouble is None or troubles_met >= plan.trouble.times
        return plan.reorders and is_past_trouble and len(tally.runs[plan.name]) > 1

    def _check_arguments(self):
        order, plan, tally = self._order, self._plan, self._tally
        self._require(
            is_intact(order.payload, plan.name, plan.argument_size), "has a wrong argument"
        )
        spoil(order.payload)
        if self._comm is not None:
            self._require(self._comm.size == plan.options["ranks"], "has a wrong number of ranks")
        if order.shared is not None and not tally.may_have_released_its_share():
            self._require(is_intact(order.shared.value, *tally.share), "has a wrong shared value")
        if (initializer := tally.supervisor.initializer) is not None:
            self._require(initializer in self._worker.state, "runs before the initializer")

    def _require(self, holds, complaint):
        self._ledger.require(holds, "answer", f"{self._plan.name} {complaint}")

    def _take(self, step):
        match step:
            case Work():
                self._work(step.effort, step.seconds)
            case Trouble():
                self._meet(step)
            case Collective() if self._comm is not None:
                self._require(self._comm.allreduce(1) == self._comm.size, "has a wrong sum")
            case Supervise():
                self._tally.supervisor.start_below(self._run, step.program)
            case Log():
                _log.warning("%s is at work", self._plan.name)
            case _ if self._run.member:
                pass  # The other steps are for a wide job's first rank alone.
            case Submit():
                self._submit(step.job)
            case Send():
                self._send(step)
            case Query():
                info = self._worker.info()
                self._require(0 < info.busy <= info.workers and info.queued >= 0, f"is told {info}")
            case Walk():
                self._walk(step)
        if isinstance(step, Submit | Send | Query) and not self._run.member:
            self._tally.check_not_withdrawn(self._run, "goes on")

    def _work(self, effort, seconds):
        kernel = self._kernel
        if effort is Effort.PYTHON:
            kernel.compute(seconds)
        elif effort is Effort.POLL:
            for _ in range(int(seconds / _SECONDS_BETWEEN_POLLS)):
                kernel.compute(_SECONDS_BETWEEN_POLLS)
                self._worker.check_cancelled()
                self._tally.check_not_withdrawn(self._run, "goes on")
                self._tally.check_floor(self._run, self._worker.floor)
        elif effort is Effort.SLEEP and kernel.current.is_main:
            system.clock.sleep(seconds)
        else:
            # A sleep is deaf too, in any thread but the main one.
            with self._ledger.span(self._run.deaf):
                if effort is Effort.GIL:
                    self._ledger.delay(seconds, kernel.current.process)
                    kernel.hold_gil(seconds)
                else:
                    kernel.wait_in_c(never, timeout=seconds)

    def _submit(self, plan):
        job = make_job(self._tally, plan, self._order.shared)
        with self._sending(plan.argument_size):
            self._worker.submit(job)
        spoil(job.args[0].payload)

    def _send(self, send):
        payload = make_payload(send.name, send.size)
        note = Note(self._tally.name, self._plan.name, send.twin_of or send.name, payload)
        if not send.is_ask:
            with self._sending(send.size):
                self._worker.tell(note)
            return spoil(payload)
        try:
            with self._ledger.span(self._run.waits):
                reply = self._worker.ask(note)
            is_right = not send.raises and reply.name == send.name
            is_right = is_right and is_intact(reply.payload, send.name, send.size)
        except Planned as error:
            is_right = send.raises and error.args == (send.name,)
        self._require(is_right, f"has a wrong reply to {fact_of(send)}")

    def _sending(self, size):
        self._run.bytes_sent += size
        is_waiting = counts_as_waiting(self._run)
        return self._ledger.span(self._run.waits) if is_waiting else nullcontext()

    def _walk(self, walk):
        parent = self._plan.name.partition(".")[0]

        def order_for(node):
            return Order(self._tally.name, f"{parent}.{node}")

        orders = self._worker.local_queue([order_for(walk.start)], visit, walk.overflow)
        with self._sending(0):
            for order in orders:
                node = int(order.job.partition(".")[2])
                self._nodes.append(node)
                self._kernel.compute(_SECONDS_FOR_A_NODE)
                for child in (2 * node, 2 * node + 1):
                    if child <= walk.nodes:
                        orders.push(order_for(child))

    # Going wrong

    def _meet(self, trouble):
        ledger, key = self._ledger, (self._tally.name, self._plan.name)
        if trouble.member != self._run.member or ledger.troubles_met[key] >= trouble.times:
            return
        ledger.troubles_met[key] += 1
        self._run.has_met_trouble = True
        ledger.note(f"{self._plan.name} goes wrong: {trouble.misdeed}")
        if "timeout" in self._plan.options:
            ledger.on_cue(Cue.OVERRUN)
        match trouble.misdeed:
            case Misdeed.RAISE:
                raise Planned(self._plan.name)
            case Misdeed.DIVERGE:
                self._worker.tell(Note(self._tally.name, self._plan.name, STRAY_TELL, None))
                raise Planned(self._plan.name)
            case Misdeed.CRASH:
                self._kernel.exit(-signal.SIGSEGV)
            case Misdeed.OVERRUN:
                self._overrun()
            case Misdeed.SLOW_CLEAN_UP:
                try:
                    self._overrun()
                finally:
                    self._clean_up(trouble.seconds)
            case Misdeed.PROGRAM:
                with ledger.span(self._run.waits_for_program):
                    system.programs.run_for_ever()
                self._overrun()
            case Misdeed.STALLED_ASK:
                with ledger.span(self._run.waits):
                    self._worker.ask(Note(self._tally.name, self._plan.name, STALLED_ASK, None))
            case Misdeed.SWALLOW:
                self._swallow(trouble.seconds)
            case Misdeed.HOLD_GIL:
                self._work(Effort.GIL, trouble.seconds)
                self._overrun()

    def _overrun(self):
        self._kernel.compute(_OVERRUN_SECONDS)
        is_late = self._ledger.delayed(self._run.began) < _OVERRUN_SECONDS / 2
        self._ledger.require(not is_late, "hang", f"{self._plan.name} is never interrupted")
        self._overrun()

    def _clean_up(self, seconds):
        self._ledger.interrupted()
        try:
            self._kernel.compute(seconds)
        except (KeyboardInterrupt, aiompq.JobCancelled):
            self._kernel.fail("answer", f"the clean-up of {self._plan.name} is cut short")

    def _swallow(self, seconds):
        deadline = self._ledger.now + seconds
        swallowed = None
        with self._ledger.span(self._run.deaf):
            while self._ledger.now < deadline:
                try:
                    self._kernel.compute(deadline - self._ledger.now)
                except Killed:
                    raise
                except BaseException as error:
                    self._ledger.note(f"{self._plan.name} swallows {error!r}")
                    self._ledger.interrupted()
                    swallowed = error
        if swallowed is not None:
            raise swallowed
        self._overrun()
