"""The boss's transport when its workers are its own child processes."""

from __future__ import annotations

import select
from collections import deque
from collections.abc import Sequence
from pickle import PickleBuffer
from typing import NoReturn

from .._protocol import messages as m
from .._protocol.codec import encode, first_kind
from .._system import system
from .._transport.base import Frame, Transport
from .process import WorkerProcess
from .script import Definitions

_SECONDS_BETWEEN_ROUNDS = 0.05


class Hub(Transport):
    def __init__(self, workers: int) -> None:
        self.rank, self.size, self.newly_lost = m.BOSS, workers + 1, []
        self.definitions = Definitions()
        self._workers = {
            r: WorkerProcess(r, self.size, self.definitions) for r in range(1, self.size)
        }
        self._due: deque[int] = deque()  # ranks that may have something to say
        self._last_round = 0.0

    def send(self, rank: int, body: bytes, buffers: Sequence[PickleBuffer]) -> None:
        if first_kind(body) is m.Work and (names := self.definitions.take_redefined()):
            for worker in self._workers.values():
                worker.send(m.BOSS, *encode([m.Redefined(names)]))
        self._workers[rank].send(m.BOSS, body, buffers)

    def receive(self) -> Frame | None:
        if not self._due:
            self._find_due(0)
        while self._due:
            rank = self._due.popleft()
            if frame := self._workers[rank].receive():
                if frame[0] == m.BOSS:
                    return rank, frame[1], frame[2]
                self._workers[frame[0]].send(rank, frame[1], frame[2])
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

    def _find_due(self, seconds: float) -> None:
        if (
            system.clock.now() > self._last_round + _SECONDS_BETWEEN_ROUNDS
        ):  # for deaths and deadlines
            self._last_round = system.clock.now()
            return self._due.extend(self._workers)
        poll, ranks = system.children.poll(), {}
        for rank, worker in self._workers.items():
            if worker.news or (worker.pipe and worker.pipe.unread):
                self._due.append(rank)
            elif pipe := worker.pipe:
                ranks[pipe.socket.fileno()] = rank
                poll.register(pipe.socket, select.POLLIN | (select.POLLOUT if pipe.unsent else 0))
        self._due += (ranks[fd] for fd, _ in poll.poll(0 if self._due else 1000 * seconds))
