"""The boss's transport when its workers are its own child processes."""

from __future__ import annotations

import select
from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import Any, NoReturn

from .._protocol import messages as m
from .._system import system
from .._transport.base import Frame, Transport
from .household import Household
from .process import WorkerProcess
from .script.modules import Modules

# Every process is looked at this often, whatever its pipe says, for deaths and for deadlines.
_SECONDS_BETWEEN_ROUNDS = 0.05


class Hub(Transport):
    def __init__(self, workers: int, heirlooms: Sequence[Any]) -> None:
        super().__init__(m.BOSS, workers + 1)
        household = Household(self.size, heirlooms)
        self.definitions = household.definitions
        self._modules = Modules()
        self.doorbell = system.children.doorbell()
        self._workers = {
            rank: WorkerProcess(rank, household, self.doorbell) for rank in range(1, self.size)
        }
        self._due: deque[int] = deque()  # These ranks may have something to say.
        self._last_round = 0.0

    def start_ahead(self, imports_script: bool) -> None:
        """One core is left to the boss. Any further children start when it is ready for them."""
        for worker in islice(self._workers.values(), system.machine.count_usable_cores() - 1):
            worker.start_ahead(imports_script)

    def announce_changes_to_the_script(self) -> None:
        names = self.definitions.take_redefined()
        modules = self._modules.take_reloaded()
        path = self._modules.take_new_path()
        if names or modules or path is not None:
            for worker in self._workers.values():
                worker.send_messages(m.BOSS, [m.ScriptChanged(names, modules, path)])

    def send(self, rank: int, body: bytes, buffers: Sequence[memoryview]) -> None:
        self._workers[rank].send(Frame(m.BOSS, body, buffers))

    def receive(self) -> Frame | None:
        if not self._due:
            self._find_due(0)
        while self._due:
            rank = self._due.popleft()
            if frame := self._workers[rank].receive():
                as_received = Frame(rank, frame.body, frame.buffers)
                if frame.peer == m.BOSS:
                    return as_received
                self._workers[frame.peer].send(as_received)
        return None

    def wait(self, seconds: float) -> None:
        if seconds and not self._due:
            self._find_due(seconds)

    def last_moved(self) -> float | None:
        return max(map(self.last_moved_with, self._workers)) or None

    def last_moved_with(self, rank: int) -> float:
        pipe = self._workers[rank].pipe
        return pipe.moved if pipe and (pipe.unsent or pipe.mid_frame) else 0

    def abort(self, status: int) -> NoReturn:
        system.process.exit_at_once(status)

    def close(self) -> None:
        for worker in self._workers.values():
            worker.close()
        if self.doorbell is not None:
            self.doorbell.close()

    def _find_due(self, seconds: float) -> None:
        now = system.clock.now()
        if now > self._last_round + _SECONDS_BETWEEN_ROUNDS:
            self._last_round = now
            return self._due.extend(self._workers)
        poll = system.children.poll()
        rank_by_socket = {}
        exiting = []
        for rank, worker in self._workers.items():
            if worker.has_news or (worker.pipe and worker.pipe.unread):
                self._due.append(rank)
            elif pipe := worker.pipe:
                rank_by_socket[pipe.socket.fileno()] = rank
                poll.register(pipe.socket, select.POLLIN | (select.POLLOUT if pipe.unsent else 0))
            elif worker.is_exiting:
                exiting.append(rank)
        ready = poll.poll(0 if self._due else 1000 * seconds)
        self._due += [rank_by_socket[socket] for socket, _ in ready] + exiting
