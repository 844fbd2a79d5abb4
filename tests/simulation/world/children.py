"""Child processes, and the sockets to them."""

import select
import signal
from functools import partial

from aiompq._system.children import Ending

from .kernel import never

_LONGEST_START = 0.05
_SLOW_EXITS = 0.3


class Socket:
    def __init__(self, kernel, capacity):
        self._kernel = kernel
        self._capacity = capacity
        self.peer = None
        self.unread = bytearray()
        self.closed = False
        self.waitlist = []

    @classmethod
    def pair(cls, kernel):
        capacity = kernel.rng.choice([200_000, 4 << 20])
        one, other = cls(kernel, capacity), cls(kernel, capacity)
        one.peer, other.peer = other, one
        return one, other

    def is_ready(self, events):
        writable = events & select.POLLOUT and len(self.peer.unread) < self._capacity
        return bool(self.unread or self.peer.closed or writable)

    def fileno(self):
        return self  # It is only ever used to tell sockets apart.

    def setblocking(self, blocking):
        pass

    def setsockopt(self, *option):
        pass

    def sendmsg(self, buffers, ancillary, flags):
        self._kernel.call()
        if self.peer.closed:
            raise BrokenPipeError
        unread = self.peer.unread
        before = len(unread)
        if before == self._capacity:
            raise BlockingIOError
        for buffer in buffers:
            unread += buffer[: self._capacity - len(unread)]
        self._kernel.notify(self.peer.waitlist)
        return len(unread) - before

    def recv(self, size):
        self._kernel.call()
        if not (self.unread or self.peer.closed):
            raise BlockingIOError
        data = bytes(memoryview(self.unread)[:size])
        del self.unread[:size]
        self._kernel.notify(self.peer.waitlist)
        return data

    def recv_into(self, target):
        data = self.recv(len(target))
        target[: len(data)] = data
        return len(data)

    def close(self):
        self.closed = True
        self._kernel.notify(self.peer.waitlist)


class _Poll:
    def __init__(self, kernel):
        self._kernel = kernel
        self._events = {}

    def register(self, socket, events):
        self._events[socket] = events

    def poll(self, milliseconds):
        self._kernel.call()
        if milliseconds:
            waitlists = [socket.waitlist for socket in self._events]
            self._kernel.wait(self._ready, waitlists, milliseconds / 1000)
        return self._ready()

    def _ready(self):
        return [(end, events) for end, events in self._events.items() if end.is_ready(events)]


class _Child:
    def __init__(self, kernel, process, socket, kill, programs):
        self._kernel = kernel
        self._process = process
        self._waitlist = []
        self.socket = socket
        # All simulated processes import the same modules, so no child asks for a definition.
        self.callers = ()
        self.end_descendants = partial(programs.end_those_of, process.pid)
        self.kill = partial(kill, process.pid)
        process.at_death.append(partial(kernel.notify, self._waitlist))

    def has_exited(self):
        self._kernel.call()
        return not self._process.alive

    def ask_for_frames(self):
        self._kernel.call()

    def reap(self, patience):
        self._kernel.wait(lambda: not self._process.alive, [self._waitlist], patience)
        self.kill()
        return Ending(self._process.status, [])


class Children:
    def __init__(self, kernel, own_process, programs):
        self._kernel = kernel
        self._own_process = own_process
        self._programs = programs
        self.poll = partial(_Poll, kernel)

    def start(self, main, imports_script, bequeath):
        kernel = self._kernel
        kernel.call()
        parent = kernel.current.process
        own_socket, far_socket = Socket.pair(kernel)

        def run():
            kernel.wait(never, timeout=_LONGEST_START * kernel.rng.random() ** 2)
            main(far_socket, None, bequeath())
            if kernel.rng.random() < _SLOW_EXITS:
                kernel.wait(never, timeout=_LONGEST_START * kernel.rng.random())

        name = f"child {main.args[0]} of {parent.name}"
        program = partial(self._own_process.run_program, run)
        process = kernel.spawn(name, parent.host, program, parent)
        process.held_back[signal.SIGINT] = False
        process.at_death.append(far_socket.close)
        parent.at_death.append(partial(kernel.kill, process, -signal.SIGKILL))
        return _Child(kernel, process, own_socket, self._own_process.kill, self._programs)

    def doorbell(self):
        return None  # The simulated event loop cannot wait for a descriptor.

    def is_running_a_script_again(self):
        return False
