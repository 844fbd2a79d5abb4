"""asyncio's own event loop, waiting on the kernel in place of a selector."""

import asyncio
from contextlib import contextmanager
from unittest import mock

import anyio
from anyio._backends._asyncio import CancelScope
from anyio.lowlevel import checkpoint

from .kernel import Killed

_SECONDS_FOR_A_TURN = 20e-6


class _Task(asyncio.Task):
    """asyncio and anyio cancel sets of tasks, which would go by the tasks' addresses."""

    def __init__(self, coroutine, loop, **options):
        self._hash = loop.kernel.rng.getrandbits(30)
        super().__init__(coroutine, loop=loop, **options)

    def __hash__(self):
        return self._hash


class _Loop(asyncio.BaseEventLoop):
    def __init__(self, kernel, tasks):
        super().__init__()
        self.kernel = kernel
        self._process = kernel.current.process
        self._selector = self
        self._rung = False
        self._waitlist = []
        self._tasks = tasks
        self.set_debug(False)
        self.set_task_factory(_Loop._make_task)

    def time(self):
        if not self._process.alive:
            raise Killed
        return self.kernel.now

    def select(self, timeout):
        self.kernel.now += _SECONDS_FOR_A_TURN
        if timeout == 0:
            self.kernel.harmless_call()
        else:
            self.kernel.wait(lambda: self._rung, [self._waitlist], timeout, in_python=True)
        self._rung = False
        return []

    def call_exception_handler(self, context):
        error = context.get("exception")
        # asyncio reports it when a signal has been raised in a task of a task group.
        is_of_a_signal = isinstance(error, BaseException) and not isinstance(error, Exception)
        is_current = self._process.alive and self.kernel.current.process is self._process
        if is_current and not is_of_a_signal:
            self.kernel.fail("crash", f"{context['message']}: {error!r}")

    def _make_task(self, coroutine, **options):
        self._tasks.append(_Task(coroutine, self, **options))
        return self._tasks[-1]

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        self._rung = True
        self.kernel.notify(self._waitlist)


class EventLoops:
    def __init__(self, kernel):
        self._kernel = kernel
        # Tasks are kept to the end, or a dead process's coroutines would be closed by a living one.
        self.tasks = []

    def run(self, main, backend):
        assert backend == "asyncio"
        return anyio.run(main, backend_options={"loop_factory": self._make_loop})

    def run_asyncio(self, main):
        with asyncio.Runner(loop_factory=self._make_loop) as runner:
            return runner.run(main)

    async def in_thread(self, blocking, *args):
        await checkpoint()
        loop = asyncio.get_running_loop()
        future = loop.create_future()

        def settle(setter, outcome):
            if not future.done():
                setter(outcome)

        def work():
            try:
                report = future.set_result, blocking(*args)
            except Exception as error:
                report = future.set_exception, error
            self._kernel.call()
            if not loop.is_closed():
                loop.call_soon_threadsafe(settle, *report)

        process = self._kernel.current.process
        self._kernel.start_thread(process, work, f"{process.name} (to_thread)")
        with anyio.CancelScope(shield=True):
            return await future

    def _make_loop(self):
        return _Loop(self._kernel, self.tasks)


@contextmanager
def scopes_in_seeded_order(rng):
    """anyio keeps sets of cancel scopes too, and has no factory for those."""
    hashes = {}

    def seeded_hash(scope):
        if id(scope) not in hashes:
            hashes[id(scope)] = rng.getrandbits(30), scope
        return hashes[id(scope)][0]

    with mock.patch.object(CancelScope, "__hash__", seeded_hash):
        yield
