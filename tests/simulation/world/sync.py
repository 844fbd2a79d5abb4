"""What the simulation has in place of `threading`'s and `queue`'s classes."""

import queue
from collections import deque

from .kernel import never


class Lock:
    """A dead process's locks do nothing, so that its threads can close their files as they end."""

    def __init__(self, kernel):
        self._kernel = kernel
        self._taken = False
        self._waitlist = []

    def acquire(self, blocking=True):
        kernel = self._kernel
        if not kernel.current.process.alive:
            return True
        kernel.call()
        if seconds := kernel.current.stall_at_next_lock:
            kernel.current.stall_at_next_lock = 0
            kernel.wait_in_c(never, timeout=seconds)
        if self._taken and not blocking:
            return False
        while self._taken:
            kernel.wait(lambda: not self._taken, [self._waitlist])
        self._taken = True
        return True

    def release(self):
        self._taken = False
        self._kernel.notify(self._waitlist)
        self._kernel.harmless_call()

    __enter__ = acquire

    def __exit__(self, *exception):
        self.release()


class Event:
    def __init__(self, kernel):
        self._kernel = kernel
        self._is_set = False
        self._times_set = 0
        self._waitlist = []

    def is_set(self):
        return self._is_set

    def set(self):
        self._is_set = True
        self._times_set += 1
        self._kernel.notify(self._waitlist)
        self._kernel.harmless_call()

    def clear(self):
        self._kernel.harmless_call()
        self._is_set = False

    def wait(self, timeout=None):
        self._kernel.call()
        before = self._times_set

        def has_been_set():
            return self._is_set or self._times_set > before

        return self._kernel.wait(has_been_set, [self._waitlist], timeout, in_python=True)


class Condition(Lock):
    def __init__(self, kernel):
        super().__init__(kernel)
        self._notices = 0
        self._sleepers = []

    def notify_all(self):
        self._notices += 1
        self._kernel.notify(self._sleepers)

    def wait_for(self, predicate, timeout=None):
        kernel = self._kernel
        deadline = None if timeout is None else kernel.now + timeout
        while not predicate() and (deadline is None or kernel.now < deadline):
            self._wait(None if deadline is None else deadline - kernel.now)
        return predicate()

    def _wait(self, timeout):
        before = self._notices
        self.release()
        try:
            self._kernel.wait(
                lambda: self._notices > before, [self._sleepers], timeout, in_python=True
            )
        finally:
            self.acquire()


class Queue:
    def __init__(self, kernel):
        self._kernel = kernel
        self._items = deque()
        self._waitlist = []

    def empty(self):
        return not self._items

    def put(self, item):
        self._items.append(item)
        self._kernel.notify(self._waitlist)

    def get(self, timeout=None):
        self._kernel.call()
        if not self._kernel.wait(lambda: self._items, [self._waitlist], timeout):
            raise queue.Empty
        return self._items.popleft()


class Joinable:
    def __init__(self, kernel, thread):
        self._kernel = kernel
        self._thread = thread

    def join(self):
        thread = self._thread
        self._kernel.call()
        self._kernel.wait(lambda: thread.finished, [thread.joiners], in_python=True)
