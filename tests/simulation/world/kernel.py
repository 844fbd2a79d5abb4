"""Processes and threads on a virtual clock.

Each thread is a greenlet, so only one runs at a time, and it runs until it calls the system. At any
such call the kernel may let others go first, run a signal handler, or raise an exception that
another thread has sent. Time passes a little with each call, and jumps when every thread waits.
"""

import asyncio
import hashlib
import heapq
import logging
import math
import os
import signal
import sys
import traceback
import warnings
from array import array
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from greenlet import getcurrent, greenlet

_WORLD = os.path.dirname(__file__) + os.sep
_SECONDS_FOR_A_CALL = 1e-6
_HARMLESS_SIGNALS = {signal.SIGURG}


class Killed(BaseException):
    """Unwinds the threads of a dead process. Each further call of theirs raises it again."""


@dataclass(frozen=True)
class Temper:
    """How the scheduler behaves in one run."""

    calls_in_a_turn: int  # A thread is preempted after about this many calls.
    longest_preemption: float
    timer_slack: float  # A timed wait may last this much longer.


class Happening(NamedTuple):
    time: float
    thread: str
    text: str
    frame: bytes = b""  # It is the body of the frame, if one was sent.


class Failure(NamedTuple):
    check: str
    text: str


class Process:
    def __init__(self, pid, name, host, parent):
        self.pid = pid
        self.name = name
        self.host = host
        self.parent = parent
        self.status = None  # It is None while the process lives, and negative after a signal.
        self.ended_at = math.inf
        self.threads = []  # The first is the main thread.
        self.at_death = []
        self.variables = {}
        self.handlers = {signal.SIGINT: signal.default_int_handler}
        self.pending_signals = []
        self.held_back = {}  # For each blocked signal, this has whether one is waiting.
        self.signal_pipe = None
        self.halted_until = 0.0  # No thread runs until then, but for the one that holds the GIL.
        self.gil_holder = None
        # A worker patches these two, so each process needs its own.
        self.patched = _PRISTINE

    @property
    def alive(self):
        return self.status is None


class Thread:
    def __init__(self, ident, name, process):
        self.ident = ident
        self.name = name
        self.process = process
        self.greenlet = None
        self.variables = {}
        self.turn = 0  # A wake-up that was meant for an earlier turn is ignored.
        self.has_news = False  # A signal, an exception or its process's death awaits it.
        self.pending_exception = None
        self.stall_at_next_lock = 0.0  # It then waits so many seconds, as for a slow disk.
        self.finished = False
        self.joiners = []

    @property
    def is_main(self):
        return self.process.threads[0] is self


def _patches():
    return logging.Logger.callHandlers, warnings.showwarning


_PRISTINE = _patches()


class Kernel:
    def __init__(self, rng, temper):
        self.rng = rng
        self.temper = temper
        self.now = 0.0
        self.processes = {}
        self.threads = {}
        self.happenings = []
        self.failure = None
        self.on_switch = lambda thread: None
        self._numbers = count(1)
        self._agenda = []  # It is a heap of (time, number, thread or action, the thread's turn).
        self._steps = array("d")
        self._calls_left = 0
        self._hub = getcurrent()
        # Between threads and after the run, whatever calls the system finds itself dead.
        nowhere = Process(0, "world", "", None)
        nowhere.status = 0
        self.current = self._nobody = Thread(0, "world", nowhere)
        self._nobody.has_news = True

    # The run

    def run(self, deadline):
        """Until nothing is left to do, a check has failed, or `deadline()` has passed."""
        agenda = self._agenda
        outer_patches = _patches()
        while agenda and self.failure is None and agenda[0][0] <= deadline():
            time, number, entry, turn = heapq.heappop(agenda)
            self.now = max(self.now, time)
            if type(entry) is not Thread:
                self._steps.extend((self.now, -number))
                entry()
            elif turn == entry.turn:
                self._resume(entry)
        self._install(outer_patches)

    def shut_down(self):
        """Unwind every thread that is left."""
        outer_patches = _patches()
        for process in self.processes.values():
            process.at_death.clear()
            self.kill(process, -signal.SIGKILL)
        for thread in list(self.threads.values()):
            while not thread.finished:
                self._resume(thread)
        self._install(outer_patches)

    def digest(self):
        """It covers each turn of each thread, with its time, and everything that was noted."""
        whole = hashlib.sha256(self._steps.tobytes())
        for time, thread, text, frame in self.happenings:
            whole.update(f"{time!r} {thread} {text}".encode() + frame)
        return whole.digest()

    def whereabouts(self):
        """By the name of each living thread: its innermost functions outside the fake world."""
        places = {}
        for thread in self.threads.values():
            if thread.process.alive and thread.greenlet.gr_frame is not None:
                codes = (
                    frame.f_code for frame, _ in traceback.walk_stack(thread.greenlet.gr_frame)
                )
                names = [
                    code.co_qualname for code in codes if not code.co_filename.startswith(_WORLD)
                ]
                places[thread.name] = names
        return places

    def note(self, text, frame=b""):
        self.happenings.append(Happening(self.now, self.current.name, text, frame))

    def fail(self, check, text):
        """End the run here. An exception would not do, because the library may catch it."""
        if self.current is not self._nobody and not self.current.process.alive:
            raise Killed
        if self.failure is None:
            self.failure = Failure(check, text)
        if self.current is not self._nobody:
            self._park()

    def at(self, time, action):
        heapq.heappush(self._agenda, (time, next(self._numbers), action, 0))

    def _resume(self, thread):
        process = thread.process
        is_halted = process.halted_until > self.now and process.gil_holder is not thread
        if is_halted and process.status is None:
            return self.wake(thread, process.halted_until - self.now)
        self._steps.extend((self.now, thread.ident))
        self._calls_left = 1 + int(2 * self.temper.calls_in_a_turn * self.rng.random())
        thread.turn += 1
        self.current = thread
        self.on_switch(thread)
        self._install(process.patched)
        thread.greenlet.switch()
        process.patched = _patches()
        self.current = self._nobody
        self.on_switch(self._nobody)

    def _install(self, patches):
        if patches != _patches():
            logging.Logger.callHandlers, warnings.showwarning = patches

    # Processes and threads

    def spawn(self, name, host, main, parent=None):
        """`main` returns the exit status."""
        process = Process(1000 + next(self._numbers), name, host, parent)
        self.processes[process.pid] = process
        self.start_thread(process, lambda: self.exit(main()), name)
        return process

    def start_thread(self, process, target, name):
        thread = Thread(next(self._numbers), name, process)

        def live():
            try:
                if process.alive:
                    target()
            except BaseException:
                if process.alive and self.failure is None:
                    self.failure = Failure("crash", f"{name} crashed:\n{traceback.format_exc()}")
            thread.finished = True
            self.notify(thread.joiners)

        thread.greenlet = greenlet(live, self._hub)
        thread.has_news = not process.alive
        process.threads.append(thread)
        self.threads[thread.ident] = thread
        self.wake(thread)
        return thread

    def exit(self, status):
        self.kill(self.current.process, status)
        raise Killed

    def kill(self, process, status):
        if not process.alive:
            return
        process.status = status
        process.ended_at = self.now
        how = f"exits with status {status}" if status >= 0 else f"dies of {name_of(-status)}"
        self.note(f"{process.name} {how}")
        for thread in process.threads:
            thread.has_news = True
            self.wake(thread)
        for action in process.at_death:
            action()

    def send_signal(self, process, number):
        if not process.alive:
            return
        if number in process.held_back:
            process.held_back[number] = True
        elif callable(process.handlers.get(number)):
            if process.signal_pipe is not None:
                process.signal_pipe.append(number)
            if number not in process.pending_signals:
                process.pending_signals.append(number)
            process.threads[0].has_news = True
            self.wake(process.threads[0])
        elif number not in _HARMLESS_SIGNALS and process.handlers.get(number) != signal.SIG_IGN:
            self.kill(process, -number)

    def raise_in(self, thread, exception):
        thread.pending_exception = exception
        thread.has_news = True

    # What the running thread can do

    def call(self):
        """Every call of the system begins with this."""
        self.now += _SECONDS_FOR_A_CALL
        self._calls_left -= 1
        if self._calls_left <= 0:
            self._preempt()
        if self.current.has_news:
            self._take_news()

    def harmless_call(self):
        """For a call that cannot raise, such as the release of a lock."""
        self._calls_left -= 1
        if self._calls_left <= 0:
            self._preempt()

    def wait(self, condition, waitlists=(), timeout=None, in_python=False):
        """Returns whether the condition holds. Signal handlers run meanwhile, and may raise.

        `in_python` is for the waits that the standard library writes in Python. A signal handler
        finds itself in their frame, and not in that of their caller.
        """
        deadline = math.inf
        if timeout is not None:
            deadline = self.now + timeout + self.temper.timer_slack * self.rng.random()
        thread = self.current
        while not condition():
            if self.now >= deadline:
                break
            self._block(waitlists, deadline)
            if thread.process.pending_signals and thread.is_main:
                self._run_handlers(in_python)
        if thread.has_news:
            self._take_news()
        return condition()

    def wait_in_c(self, condition, waitlists=(), timeout=math.inf):
        """As a C library waits: without the GIL, and deaf to signals until it returns."""
        deadline = self.now + timeout
        while not condition() and self.now < deadline:
            self._block(waitlists, deadline)
        self.call()

    def hold_gil(self, seconds):
        process = self.current.process
        until = process.halted_until = max(process.halted_until, self.now + seconds)
        process.gil_holder = self.current
        while self.now < until:
            self._block((), until)
        process.gil_holder = None
        self.call()

    def compute(self, seconds):
        """As a loop in Python, which notices a signal or an exception at once."""
        deadline = self.now + seconds
        self.call()
        while self.now < deadline:
            self._block((), deadline)
            self.call()

    def wake(self, thread, delay=0.0):
        """A woken thread takes a moment to run, which decides the order among several."""
        time = self.now + delay + 20 * _SECONDS_FOR_A_CALL * self.rng.random()
        if not thread.finished:
            heapq.heappush(self._agenda, (time, next(self._numbers), thread, thread.turn))

    def notify(self, waitlist):
        for thread in waitlist:
            self.wake(thread)

    def _preempt(self):
        thread = self.current
        if thread.process.status is None:
            self.wake(thread, self.temper.longest_preemption * self.rng.random() ** 4)
            self._switch_out()

    def _block(self, waitlists, deadline):
        thread = self.current
        if thread.process.status is not None:
            raise Killed
        for waitlist in waitlists:
            waitlist.append(thread)
        if deadline < math.inf:
            self.wake(thread, deadline - self.now)
        self._switch_out()
        for waitlist in waitlists:
            waitlist.remove(thread)
        if thread.process.status is not None:
            raise Killed

    def _park(self):
        while True:
            self._block((), math.inf)

    def _switch_out(self):
        """Greenlets share what Python keeps for each thread, so a thread takes its loop along."""
        loop = asyncio._get_running_loop()
        if loop is None:
            self._hub.switch()
            return
        hooks = sys.get_asyncgen_hooks()
        asyncio._set_running_loop(None)
        sys.set_asyncgen_hooks(None, None)
        self._hub.switch()
        asyncio._set_running_loop(loop)
        sys.set_asyncgen_hooks(*hooks)

    def _take_news(self):
        thread = self.current
        if thread.process.status is not None:
            raise Killed
        if thread.is_main:
            self._run_handlers(in_python=False)
        thread.has_news = False
        exception, thread.pending_exception = thread.pending_exception, None
        if exception is not None:
            raise exception

    def _run_handlers(self, in_python):
        process = self.current.process
        frame = sys._getframe()
        while not in_python and frame.f_back and frame.f_code.co_filename.startswith(_WORLD):
            frame = frame.f_back
        while process.pending_signals:
            number = process.pending_signals.pop(0)
            if callable(handler := process.handlers.get(number)):
                handler(number, frame)


def name_of(number):
    return signal.Signals(number).name


def never():
    return False
