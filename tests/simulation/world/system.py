"""The parts of `aiompq._system`, on the kernel."""

import math
import signal
import traceback
import weakref
from collections import defaultdict
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from types import ModuleType, SimpleNamespace

from aiompq._system import System

from . import sync
from .children import Children
from .kernel import Killed, never
from .loops import EventLoops


class Clock:
    def __init__(self, kernel):
        self._kernel = kernel
        # Hosts were booted at different times, so their clocks cannot be compared.
        self._offsets = defaultdict(lambda: 1000 + 1000 * kernel.rng.random())

    def now(self):
        kernel = self._kernel
        kernel.call()
        return kernel.now + self._offsets[kernel.current.process.host]

    def since_the_epoch(self):
        return self._kernel.now

    def sleep(self, seconds):
        self._kernel.call()
        self._kernel.wait(never, timeout=seconds)


class Threads:
    def __init__(self, kernel):
        self._kernel = kernel
        self.own = kernel.current
        self.lock = partial(sync.Lock, kernel)
        self.event = partial(sync.Event, kernel)
        self.condition = partial(sync.Condition, kernel)
        self.queue = partial(sync.Queue, kernel)

    def ident(self):
        return self._kernel.current.ident

    native_id = ident

    def start(self, target, name):
        kernel = self._kernel
        kernel.call()
        process = kernel.current.process
        name = f"{process.name} ({name.removeprefix('aiompq-')})"
        return sync.Joinable(kernel, kernel.start_thread(process, target, name))

    def start_from_signal_handler(self, target):
        self.start(target, "after a signal")

    def main_ident(self):
        return self._kernel.current.process.threads[0].ident

    def is_main(self):
        return self._kernel.current.is_main

    def result_of(self, future, timeout=None):
        done = self.event()
        future.add_done_callback(lambda future: done.set())
        done.wait(timeout)
        return future.result(0)

    def frame_of(self, ident):
        return self._kernel.threads[ident].greenlet.gr_frame

    def prepare_raise(self, ident, exception):
        kernel = self._kernel
        kernel.call()

        def raise_it():
            kernel.raise_in(kernel.threads[ident], exception)
            kernel.wake(kernel.threads[ident])

        return raise_it

    def switching_often(self):
        return nullcontext()


class Signals:
    def __init__(self, kernel):
        self._kernel = kernel

    def handler(self, number):
        return self._kernel.current.process.handlers.get(number, signal.SIG_DFL)

    def has_its_default_action(self, number):
        return self.handler(number) == signal.SIG_DFL

    def set_handler(self, number, handler):
        thread = self._kernel.current
        if thread.process.alive:
            if not thread.is_main:
                raise ValueError("signal only works in main thread of the main interpreter")
            self._kernel.call()
        previous = self.handler(number)
        thread.process.handlers[number] = handler
        return previous

    def send_to_thread(self, ident, number):
        self._kernel.call()
        self._kernel.send_signal(self._kernel.threads[ident].process, number)

    def let_in(self, number):
        process = self._kernel.current.process
        if process.held_back.pop(number, False):
            self._kernel.send_signal(process, number)
        self._kernel.call()

    def trace(self, frame, tracer):
        """No program here loops without a wait, so it is as under a debugger."""

    def stop_tracing(self):
        pass

    @contextmanager
    def arrivals(self):
        process = self._kernel.current.process
        previous = process.signal_pipe
        pipe = process.signal_pipe = bytearray()

        def read():
            numbers = bytes(pipe)
            pipe.clear()
            return numbers

        try:
            yield SimpleNamespace(take=read, renew=lambda: None)
        finally:
            process.signal_pipe = previous


@dataclass
class _Belongings:
    # The variable keeps the library from changing the real BLAS's threads.
    environment: dict = field(default_factory=lambda: {"OMP_NUM_THREADS": "1"})
    script: ModuleType = field(default_factory=partial(ModuleType, "__main__"))
    early_hooks: list = field(default_factory=list)
    exit_hooks: list = field(default_factory=list)
    has_had_ctrl_c: bool = False


class OwnProcess:
    def __init__(self, kernel, watcher):
        self._kernel = kernel
        self._watcher = watcher
        self._belongings = defaultdict(_Belongings)
        self.variables = {}

    @property
    def _own(self):
        return self._belongings[self._kernel.current.process]

    def run_program(self, main):
        """As the interpreter runs a script. Returns its exit status."""
        try:
            main()
            status = 0
        except Killed:
            raise
        except BaseException as error:
            self._kernel.call()
            self._watcher.program_raised(error, traceback.format_exc())
            self._own.has_had_ctrl_c = isinstance(error, KeyboardInterrupt)
            status = error.code if isinstance(error, SystemExit) else 1
        for hook in reversed(self._own.exit_hooks + self._own.early_hooks):
            try:
                hook()
            except KeyboardInterrupt:
                self._kernel.note("Ctrl-C cuts an exit hook short")
        # From here on no Python code runs, and so no signal handler.
        self._kernel.current.process.handlers.clear()
        return status

    def pid(self):
        return self._kernel.current.process.pid

    def environment(self):
        return self._own.environment

    def script(self):
        return self._own.script

    def random_number(self):
        return self._kernel.rng.getrandbits(60)

    def resident_bytes(self):
        """It grows, so that there is always something to report."""
        return int(1e8 * (1 + self._kernel.now))

    def kill(self, pid):
        kernel = self._kernel
        kernel.call()
        victim = kernel.processes[pid]
        if victim.host != kernel.current.process.host:
            kernel.fail("blame", f"{victim.name} is killed by its pid from another host")
        if victim.alive:
            self._watcher.about_to_be_killed(victim)
            kernel.kill(victim, -signal.SIGKILL)
            kernel.call()

    def exists(self, pid, thorough):
        return self._kernel.processes[pid].alive

    def exit_at_once(self, status):
        self._kernel.exit(status)

    def after_a_fork(self, hook):
        pass

    def when_collected(self, value, hook):
        """No run may depend on the collector, so every program here closes its executors."""

    def is_ending_by_ctrl_c(self):
        return self._own.has_had_ctrl_c

    def at_exit(self, hook):
        self._own.exit_hooks.append(hook)

    def not_at_exit(self, hook):
        self._own.exit_hooks = [other for other in self._own.exit_hooks if other != hook]

    def before_pools_close(self, hook):
        self._own.early_hooks.append(hook)

    def exits_as_deaths(self):
        return nullcontext()


@dataclass
class _Program:
    number: int
    thread: object
    killed: bool = False


class Programs:
    """The external programs that jobs start."""

    def __init__(self, kernel):
        self._kernel = kernel
        self._numbers = count(1)
        self._running = []
        self._waitlist = []

    def run_for_ever(self):
        """Start a program, and wait as `system` does, until it is killed."""
        program = _Program(next(self._numbers), self._kernel.current)
        self._running.append(program)
        self._kernel.wait_in_c(lambda: program.killed, [self._waitlist])

    def marking(self):
        return nullcontext()

    def present_moment(self):
        return 0, next(self._numbers)

    @contextmanager
    def ending(self, since, thread):
        process = self._kernel.current.process
        doomed = [
            program
            for program in self._running
            if program.thread.process is process
            and thread in (None, program.thread.ident)
            and (0, program.number) > since
        ]
        yield
        for program in doomed:
            program.killed = True
            self._running.remove(program)
        self._kernel.notify(self._waitlist)

    def end_those_of(self, pid):
        self._running = [entry for entry in self._running if entry.thread.process.pid != pid]


class _Segment:
    def __init__(self, pid, fd, parts):
        self.sendable_parts = tuple(memoryview(bytearray(memoryview(part))) for part in parts)
        self.parts = tuple(part.toreadonly() for part in self.sendable_parts)
        self.address = pid, fd, fd, tuple(map(len, self.parts))


class Segments:
    def __init__(self, kernel, failure_rate):
        self._kernel = kernel
        self._failure_rate = failure_rate
        self._fds = count(3)
        # By pid and descriptor. As with a real one, the descriptor closes with the object.
        self.open = weakref.WeakValueDictionary()
        self._held = {}

    def create(self, parts):
        self._fail_sometimes()
        place = self._kernel.current.process.pid, next(self._fds)
        segment = self.open[place] = _Segment(*place, parts)
        return segment

    def attach(self, pid, fd, inode, sizes):
        self._fail_sometimes()
        return self._find(pid, fd).parts

    def hold(self, pid, fd):
        place = self._kernel.current.process.pid, next(self._fds)
        self.open[place] = self._held[place] = self._find(pid, fd)
        return place[1]

    def let_go(self, fd):
        place = self._kernel.current.process.pid, fd
        del self.open[place], self._held[place]

    def _find(self, pid, fd):
        owner = self._kernel.processes[pid]
        within_reach = owner.alive and owner.host == self._kernel.current.process.host
        if not within_reach or (pid, fd) not in self.open:
            raise FileNotFoundError
        return self.open[pid, fd]

    def _fail_sometimes(self):
        self._kernel.call()
        if self._kernel.rng.random() < self._failure_rate:
            raise OSError("out of shared memory")


class Machine:
    def __init__(self, kernel):
        self._kernel = kernel

    def host_name(self):
        return self._kernel.current.process.host

    host_identity = kernel_identity = host_name

    def usable_cores(self):
        return [0, 1, 2, 3]

    def core_quota(self):
        return math.inf

    def count_usable_cores(self):
        return len(self.usable_cores())

    def usable_memory(self):
        return 16 << 30


class Output:
    def __init__(self, kernel, watcher):
        self._kernel = kernel
        self._watcher = watcher

    def flush(self):
        self._kernel.call()

    def complain(self, text):
        self._kernel.call()
        self._watcher.said(text)

    def show_exception(self, error):
        self._kernel.call()
        self._kernel.note(f"prints {error!r}")

    def write_whole_lines(self):
        pass


def make_system(kernel, watcher, segment_failure_rate):
    """`watcher` hears what the library says, whom it kills, and what a program ends with."""
    process = OwnProcess(kernel, watcher)
    threads = Threads(kernel)
    programs = Programs(kernel)

    def switch_to(thread):
        threads.own = thread
        process.variables = thread.process.variables

    kernel.on_switch = switch_to
    return System(
        clock=Clock(kernel),
        threads=threads,
        loops=EventLoops(kernel),
        signals=Signals(kernel),
        process=process,
        children=Children(kernel, process, programs),
        programs=programs,
        segments=Segments(kernel, segment_failure_rate),
        machine=Machine(kernel),
        output=Output(kernel, watcher),
    )
