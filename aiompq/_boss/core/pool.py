"""The workers as rank 0 knows them, from their greeting to their release. Outlives a boss."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Protocol

from ..._errors import DamagedFrame, JobCancelled
from ..._options import Options
from ..._protocol import messages as m
from ..._protocol.codec import decode, encode
from ..._protocol.payload import Payload
from ..._scheduler.roster import Roster
from ..._system import system
from ..._system.lookout import Lookout, Watched, whom_to_watch
from ..._system.machine import divide_cores
from ..._transport.base import Transport
from .feature import Handlers

# A written-off worker that has come back to life is idle, and answers well within this.
_WRITTEN_OFF_PATIENCE = 0.2
_LOOKOUT_PATIENCE = 3.0


class Above(Protocol):
    """For a sub-supervisor: the job that it runs in."""

    numbers: Sequence[int]  # what the top boss calls each of its ranks

    def is_stopped(self) -> bool: ...
    def shared_payload(self, key: m.ShareKey) -> Payload | None: ...


class WorkerPool:
    def __init__(
        self,
        transport: Transport,
        restart: Callable[[int], None] | None = None,
        local: bool = False,
        above: Above | None = None,
    ) -> None:
        """`restart` puts a new thread in a rank's place, if the workers are threads."""
        self.transport = transport
        self.above = above
        self.multithreaded = True
        self.needs_regrouping = False
        self.threads = restart is not None
        self.local = local  # there is no launcher
        # What a new thread or process has to be told, by the type of the message
        self.settings: dict[type, m.Message] = {}
        self._cores: dict[int, float] = {}
        self.lookout: Lookout | None = None
        self.cores = 1.0  # this rank's part of its host
        self._restart = restart
        self._handled: frozenset[int] = frozenset()
        self.grace = Options().grace
        self.roster = Roster(range(1, transport.size))
        self.alive = self.roster.in_service
        self.written_off = self.roster.written_off
        self.hellos: dict[int, m.Hello] = {}
        self.hosts = {m.BOSS: system.machine.host_identity()}
        self.silent: set[int] = set()  # who has yet to answer the last roll call
        self._answer: type = m.Hello

    def send(self, rank: int, *messages: m.Message) -> None:
        self.transport.send(rank, *encode(messages))

    def send_all(self, message: m.Message, ranks: Iterable[int] | None = None) -> None:
        body, buffers = encode([message])
        for rank in self.alive if ranks is None else ranks:
            self.transport.send(rank, body, buffers)

    def before_jobs(self) -> None:
        if announce := getattr(self.transport, "announce_redefinitions", None):
            announce()

    def greet(self) -> None:
        if self.local and not self.threads:  # they start when a boss opens
            self.hellos = dict.fromkeys(self.alive, self._own_hello())
            self.hosts |= dict.fromkeys(self.alive, self.hosts[m.BOSS])
        self.silent = self.alive - self.hellos.keys()
        while self.silent:
            self.wait_for_answers(system.clock.now() + 0.1)
            if self.silent and self.above is not None and self.above.is_stopped():
                raise JobCancelled
        for rank in self.alive:
            self.roster.greeted(rank, has_jobs=False)
        self.multithreaded = all(hello.multithreaded for hello in self.hellos.values())
        self._welcome()

    def open(self, message: m.Open) -> None:
        self.grace = message.grace
        self.settings = {m.Open: message, m.SignalsHandled: m.SignalsHandled(self._handled)}
        self.settings[m.Initializers] = m.Initializers({})
        if not (self.local and message.processes):
            body, buffers = encode(self.settings.values())
            for rank in self.alive:
                self.transport.send(rank, body, buffers)
        for rank in self.alive if message.processes else ():
            self.replace(rank)

    def announce(self, setting: m.Message) -> None:
        self.settings[type(setting)] = setting
        self.send_all(setting, self.alive)

    def tell_of_handlers(self, handled: frozenset[int]) -> None:
        if handled != self._handled:
            self._handled = handled
            self.announce(m.SignalsHandled(handled))

    def replace(self, rank: int) -> None:
        """Start a new process, or leave a stuck thread behind, which ends if its job ever does."""
        self.roster.replaced(rank)
        settings = [m.Welcome(self._cores[rank], []), *self.settings.values()]
        if self._restart is None:
            return self.send(rank, m.StartProcess(settings))
        self.send(rank, m.Stop())
        self._restart(rank)
        self.send(rank, *settings)

    def regroup(self) -> None:
        self.needs_regrouping = False
        self.send_all(m.Regroup(), self.alive | self.written_off)
        self.transport.communicators.regroup()

    def someone_has_died(self) -> bool:
        """If so, the lookout is about to say that and end the run."""
        if self.lookout is None:
            return False
        self.lookout.hurry()
        return bool(self.lookout.dead_nearby())

    def call_roll(self, message: m.Close | m.Stop, answer: type) -> None:
        self.silent, self._answer = set(self.alive), answer
        for rank in self.alive:
            self.roster.interrupted(rank)
        self.send_all(message, self.alive | self.written_off)

    def _collect_answers(self) -> bool:
        """With no boss open: read a frame, if there is one, and drop what is stale in it."""
        with suppress(DamagedFrame):
            if frame := self.transport.receive():
                self.overhear(frame.peer, decode(*frame), {m.Hello: self._on_hello})
                return True
        self.take_lost()
        return False

    def overhear(self, rank: int, messages: Iterable[m.Message], handlers: Handlers) -> None:
        for message in messages:
            if type(message) is self._answer:
                self.silent.discard(rank)
                self.roster.closed(rank)
            if handler := handlers.get(type(message)):
                handler(rank, message)

    def wait_for_answers(self, deadline: float, read: Callable[[], bool] | None = None) -> None:
        late = False

        def check_time(now: float) -> None:
            nonlocal late
            late = now > deadline

        self.transport.wait_until(
            lambda: late or not self.silent, read or self._collect_answers, check_time
        )

    def take_lost(self) -> list[int]:
        """The ranks that have died since the last call, apart from those written off."""
        lost = []
        while self.transport.newly_lost:
            rank, self.needs_regrouping = self.transport.newly_lost.pop(), True
            lost += [rank] if rank in self.alive else []
            self.roster.died(rank)
            self.silent.discard(rank)
        return lost

    def write_off(self, rank: int) -> None:
        self.roster.write_off(rank)
        self.silent.discard(rank)
        if self.transport.fault_tolerant and self.above is None:  # or the boss above does this
            host, pid = self.hosts[rank], self.hellos[rank].pid
            if host == self.hosts[m.BOSS]:
                system.process.kill(pid)
            else:
                self.send_all(m.Kill(pid), [r for r in self.hellos if self.hosts[r] == host])

    def give_up(self, jobs: Mapping[int, str], cause: BaseException | None) -> None:
        """Deal with the workers that have not stopped in time. May not return."""
        stuck = sorted(self.silent)
        names = [f"{self.describe(rank)} in job {jobs.get(rank, '(none)')}" for rank in stuck]
        more = f" and {len(names) - 8} more" if len(names) > 8 else ""
        text = f"not stopped after {self.grace:g} s (`grace`): {', '.join(names[:8])}{more}"
        if self.local or self.above or self.transport.fault_tolerant:
            system.output.complain(text)
            for rank in stuck:
                self.write_off(rank)
            return
        if self.someone_has_died():
            system.clock.sleep(_LOOKOUT_PATIENCE)
        if cause is not None and not isinstance(cause, SystemExit | KeyboardInterrupt):
            system.output.show_exception(cause)
        advice = "With processes=True, only that job would be ended, unless it has several ranks."
        system.output.complain(f"{text}. Aborting the run. {advice}")
        code = cause.code if isinstance(cause, SystemExit) else None
        self.transport.abort(code if isinstance(code, int) and code % 256 else 1)

    def release(self, cause: BaseException | None) -> set[int]:
        """Let the workers go. Returns those that are still stuck in a job."""
        self.call_roll(m.Stop(), m.Bye)
        self.silent |= self.written_off
        self.wait_for_answers(system.clock.now() + _WRITTEN_OFF_PATIENCE)
        stuck = self.silent & self.written_off
        self.silent -= stuck
        # Idle workers cannot be stuck, only slow to get a processor.
        self.wait_for_answers(system.clock.now() + max(self.grace, Options().grace))
        if self.silent:
            stuck |= self.silent
            self.give_up({}, cause)
        return stuck

    def describe(self, rank: int) -> str:
        number = self.above.numbers[rank] if self.above and not self.local else rank
        return f"rank {number} ({self.hosts.get(rank, '?').split()[0]})"

    def _on_hello(self, rank: int, hello: m.Hello) -> None:
        self.hellos.setdefault(rank, hello)
        self.hosts[rank] = hello.host

    def _own_hello(self) -> m.Hello:
        return m.Hello(
            self.hosts[m.BOSS],
            system.process.pid(),
            True,
            system.machine.usable_cores(),
            system.machine.core_quota(),
        )

    def _welcome(self) -> None:
        transport = self.transport
        hellos = {m.BOSS: self._own_hello()} | dict(sorted(self.hellos.items()))
        by_host: dict[str, list[Watched]] = {}
        for rank, hello in hellos.items():
            by_host.setdefault(hello.host, []).append(Watched(rank, hello.host, hello.pid))
        deaths_are_fatal = not (self.local or self.above or transport.fault_tolerant)
        for host, mates in by_host.items():
            usable = {rank: hellos[rank].cores for rank, *_ in mates}
            for rank, cores in divide_cores(usable, hellos[mates[0][0]].core_quota).items():
                watched = whom_to_watch(by_host, host, rank) if deaths_are_fatal else []
                if rank != m.BOSS:
                    self._cores[rank] = cores
                    self.send(rank, m.Welcome(cores, watched, len(mates)))
                    continue
                self.cores = cores
                if self.above is None or self.local:
                    transport.set_cores(cores)
                self.lookout = Lookout(rank, watched, transport.abort) if watched else None
