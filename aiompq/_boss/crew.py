"""The workers as rank 0 knows them, from their greeting to their release. Outlives a boss."""

from __future__ import annotations

import math
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from time import monotonic
from typing import Any

from .._errors import DamagedFrame
from .._options import Options
from .._output import complain
from .._protocol import messages as m
from .._protocol.codec import decode, encode
from .._signals import kill
from .._transport.base import Transport
from .._transport.segment import host_identity

# A written-off worker that has come back to life is idle, and answers well within this.
_WRITTEN_OFF_PATIENCE = 0.2


class Crew:
    def __init__(self, transport: Transport, threads: bool) -> None:
        """`threads`: the workers are threads, which can be left behind but not ended."""
        self.transport = transport
        self.threads = threads
        self.grace = Options().grace
        self.alive = set(range(1, transport.size))
        self.written_off: set[int] = set()
        self.hellos: dict[int, m.Hello] = {}
        self.hosts = {m.BOSS: host_identity()}
        # Who has yet to answer the last roll call, and what else is worth hearing meanwhile.
        self.silent: set[int] = set()
        self.bystanders: dict[type, Callable[[int, Any], None]] = {m.Hello: self._on_hello}
        self._answer: type = m.Hello

    def send(self, rank: int, *messages: m.Message) -> None:
        self.transport.send(rank, *encode(messages))

    def send_all(self, message: m.Message, ranks: Iterable[int] | None = None) -> None:
        body, buffers = encode([message])
        for rank in self.alive if ranks is None else ranks:
            self.transport.send(rank, body, buffers)

    def greet(self) -> None:
        self.silent = set(self.alive)
        self.wait_for_answers(math.inf)

    def call_roll(self, message: m.Close | m.Stop, answer: type) -> None:
        self.silent, self._answer = set(self.alive), answer
        self.send_all(message, self.alive | self.written_off)

    def collect_answers(self) -> bool:
        """Read one frame, dropping whatever is stale in it. Returns whether there was one."""
        with suppress(DamagedFrame):
            if frame := self.transport.receive():
                for message in decode(*frame):
                    if type(message) is self._answer:
                        self.silent.discard(frame[0])
                    if handler := self.bystanders.get(type(message)):
                        handler(frame[0], message)
                return True
        self.take_lost()
        return False

    def wait_for_answers(self, deadline: float) -> None:
        late = False

        def check_time(now: float) -> None:
            nonlocal late
            late = now > deadline

        self.transport.wait_until(lambda: late or not self.silent, self.collect_answers, check_time)

    def take_lost(self) -> list[int]:
        """The ranks that have died since the last call, apart from those written off."""
        lost = []
        while self.transport.newly_lost:
            rank = self.transport.newly_lost.pop()
            lost += [rank] if rank in self.alive else []
            for ranks in (self.alive, self.written_off, self.silent):
                ranks.discard(rank)
        return lost

    def write_off(self, rank: int) -> None:
        self.alive.discard(rank)
        self.silent.discard(rank)
        self.written_off.add(rank)
        if self.transport.fault_tolerant:
            host, pid = self.hosts[rank], self.hellos[rank].pid
            if host == self.hosts[m.BOSS]:
                kill(pid)
            else:
                self.send_all(m.Kill(pid), [r for r in self.hellos if self.hosts[r] == host])

    def give_up(self, jobs: Mapping[int, str], cause: BaseException | None) -> None:
        """Deal with the workers that have not stopped in time. May not return."""
        stuck = sorted(self.silent)
        names = [f"{self.describe(rank)} in job {jobs.get(rank, '(none)')}" for rank in stuck]
        more = f" and {len(names) - 8} more" if len(names) > 8 else ""
        text = f"not stopped after {self.grace:g} s (`grace`): {', '.join(names[:8])}{more}"
        if self.threads or self.transport.fault_tolerant:
            complain(text)
            for rank in stuck:
                self.write_off(rank)
            return
        if cause is not None and not isinstance(cause, SystemExit):
            traceback.print_exception(cause)
        complain(f"{text}. Aborting the run.")
        code = cause.code if isinstance(cause, SystemExit) else None
        self.transport.abort(code if isinstance(code, int) and code % 256 else 1)

    def release(self, cause: BaseException | None) -> set[int]:
        """Let the workers go. Returns those that are still stuck in a job."""
        self.call_roll(m.Stop(), m.Bye)
        self.silent |= self.written_off
        self.wait_for_answers(monotonic() + _WRITTEN_OFF_PATIENCE)
        stuck = self.silent & self.written_off
        self.silent -= stuck
        # Idle workers cannot be stuck, only slow to get a processor.
        self.wait_for_answers(monotonic() + max(self.grace, Options().grace))
        if self.silent:
            self.give_up({}, cause)
        return stuck

    def ranks_on_host(self) -> dict[int, int]:
        """For each rank, how many ranks its host has."""
        counts = Counter(self.hosts.values())
        return {rank: counts[host] for rank, host in self.hosts.items()}

    def describe(self, rank: int) -> str:
        return f"rank {rank} ({self.hosts.get(rank, '?').split()[0]})"

    def _on_hello(self, rank: int, hello: m.Hello) -> None:
        self.hellos[rank], self.hosts[rank] = hello, hello.host
