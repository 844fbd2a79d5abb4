"""Runs the scenario of one seed, launch by launch."""

import gc
import hashlib
import random
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from unittest import mock

from greenlet import getcurrent

from aiompq._boss.journal.file import JournalFile
from aiompq._boss.journal.writer import Writer
from aiompq._processes.child import ChildTransport
from aiompq._processes.hub import Hub
from aiompq._scheduler import planning
from aiompq._system import system
from aiompq._transport.memory import MemoryTransport
from aiompq._worker.actor import Actor
from tests.validate import validate

from .checks import resume, status
from .checks.blame import Blame
from .checks.ending import Ending
from .checks.ledger import Ledger, present
from .drawing.scenarios import draw_launches
from .programs.faults import Faults
from .programs.script import run_script
from .world.kernel import Failure, Kernel, Killed, Temper
from .world.launcher import Launcher
from .world.loops import scopes_in_seeded_order
from .world.network import Endpoint, Mpi
from .world.system import make_system

# A journal on a disk would take longer than all the rest of its seed.
_IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None
_MOST_JOBS_TO_VALIDATE = 200
_MOST_PROCESSOR_SECONDS = 20


@dataclass
class Outcome:
    seed: int
    launches: list
    digest: bytes = b""
    failure: Failure | None = None
    happenings: list = field(default_factory=list)  # It has a list for each launch that has run.
    whereabouts: dict = field(default_factory=dict)  # It has where the threads were at a failure.


def simulate(seed, workers=None, launches=None):
    """With `launches`, the seed decides only the schedule."""
    rng = random.Random(seed)
    outcome = Outcome(seed, launches or draw_launches(rng, workers))
    troubles_met = Counter()
    journals = {}
    earlier = None
    with tempfile.TemporaryDirectory(dir=_IN_MEMORY) as folder:
        for launch in outcome.launches:
            kernel = Kernel(rng, _draw_temper(rng))
            ledger = Ledger(kernel, launch, Path(folder), troubles_met)
            ledger.journalled = journals
            if earlier is not None:
                ledger.is_a_resume = True
                ledger.earlier_signals = earlier.earlier_signals + earlier.signals
                ledger.cancelled_late_before = earlier.cancelled_late_before.union(
                    *(
                        each.cancelled_at.keys() - each.never_sent
                        for each in earlier.tallies.values()
                    )
                )
            _run_launch(ledger, outcome)
            if kernel.failure is None:
                status.check_the_file(ledger)
                journals = resume.check_after_launch(ledger, earlier)
            outcome.failure = kernel.failure
            if outcome.failure is not None:
                break
            earlier = ledger
    return outcome


def _draw_temper(rng):
    return Temper(
        calls_in_a_turn=rng.choice([3, 10, 30, 100]),
        longest_preemption=rng.choice([50e-6, 500e-6, 2e-3]),
        timer_slack=rng.choice([1e-3, 4e-3]),
    )


def _run_launch(ledger, outcome):
    kernel, launch, rng = ledger.kernel, ledger.launch, ledger.kernel.rng
    blame = Blame(ledger)
    fake = make_system(kernel, blame, segment_failure_rate=rng.choice([0, 0, 0.3]))
    present.ledger = ledger
    with ExitStack() as stack:
        stack.enter_context(system.replaced_by(fake))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(_collecting_garbage_afterwards(fake))
        stack.enter_context(scopes_in_seeded_order(rng))
        stack.enter_context(blame.listening_to_logs())
        stack.enter_context(_real_signals(kernel, launch))
        stack.enter_context(_closing_journals_at_a_kill())
        stack.callback(kernel.shut_down)
        launcher = Launcher(kernel, blame)
        script = partial(run_script, ledger)
        if launch.on_ranks:
            hosts = [f"host{rank % launch.hosts}" for rank in range(launch.workers + 1)]
            delay = rng.choice([20e-6, 1e-3, 10e-3])
            mpi = Mpi(launch.fault_tolerant, launch.any_thread, delay, rng.random() < 0.3)
            launcher.start_ranks(script, hosts, mpi, launch.lenient)
        else:
            launcher.start_alone(script)
        ledger.boss = launcher.ranks[0]
        stack.enter_context(_spying(ledger, Faults(ledger, launcher)))
        ending = Ending(ledger, blame, launcher)
        kernel.run(ending.deadline)
        if kernel.failure is None:
            ending.check()
        if kernel.failure is not None:
            outcome.whereabouts = kernel.whereabouts()
        outcome.digest = hashlib.sha256(outcome.digest + kernel.digest()).digest()
        outcome.happenings.append(list(kernel.happenings))


@contextmanager
def _spying(ledger, faults):
    """Note every frame for the digest and the story, and validate the scheduler after each plan."""
    kernel = ledger.kernel
    plan = planning.plan

    def validated_plan(scheduler):
        instructions = plan(scheduler)
        if scheduler.waiting + scheduler.held + len(scheduler.workers) < _MOST_JOBS_TO_VALIDATE:
            try:
                validate(scheduler)
            except (AssertionError, KeyError):
                kernel.fail("scheduler", traceback.format_exc())
        return instructions

    def noting(send):
        def noted_send(transport, rank, body, buffers):
            send(transport, rank, body, buffers)
            kernel.note(f"to {rank}", bytes(body))
            faults.on_frame(rank, body)

        return noted_send

    on_close = Actor._on_close

    def note_and_close(actor, message):
        ledger.close_heard_at[actor._runner] = kernel.now
        on_close(actor, message)

    add = Writer.add

    def add_and_cue(writer, *entry):
        add(writer, *entry)
        faults.on_journal_entry()

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(Actor, "_on_close", note_and_close))
        stack.enter_context(mock.patch.object(Writer, "add", add_and_cue))
        stack.enter_context(mock.patch.object(planning, "plan", validated_plan))
        for cls in (Endpoint, MemoryTransport, Hub, ChildTransport):
            stack.enter_context(mock.patch.object(cls, "send", noting(cls.send)))
        yield


def _closing_journals_at_a_kill():
    """A real kill releases a journal's lock, even one that comes as the file is to be closed."""
    close = JournalFile.close

    def close_for_certain(file):
        try:
            close(file)
        except Killed:
            close(file)
            raise

    return mock.patch.object(JournalFile, "close", close_for_certain)


@contextmanager
def _collecting_garbage_afterwards(fake):
    """When the collector runs depends on earlier seeds, and a finalizer may call the system."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        with mock.patch.object(sys, "unraisablehook", lambda details: None):
            for task in fake.loops.tasks:
                with suppress(BaseException):
                    task.get_coro().close()
            fake.loops.tasks.clear()
            gc.collect(1)
        if was_enabled:
            gc.enable()


@contextmanager
def _real_signals(kernel, launch):
    """A real Ctrl-C ends the simulation, and so does a loop that never calls the system."""
    outside = getcurrent()

    def interrupt(number, frame):
        outside.throw(KeyboardInterrupt)

    def give_up(number, frame):
        kernel.fail("hang", f"a loop does not end:\n{''.join(traceback.format_stack(frame, 4))}")

    previous = signal.signal(signal.SIGINT, interrupt), signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, _MOST_PROCESSOR_SECONDS + launch.workers)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGINT, previous[0])
        signal.signal(signal.SIGPROF, previous[1])
