"""The workers as rank 0 knows them, from their greeting to their release. It outlives a boss."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from ..._errors import DamagedFrame, JobCancelled
from ..._options import Options
from ..._protocol import messages as m
from ..._protocol.codec import decode, encode
from ..._protocol.payload import Payload
from ..._scheduler.roster import Roster
from ..._system import system
from ..._system.lookout import Lookout
from .crew import SECONDS_TO_DIE, Crew
from .feature import Handlers
from .welcome import own_hello, welcomes_for

# A written-off worker that has come back to life is idle, and answers well within this.
_WRITTEN_OFF_PATIENCE = 0.2
_SECONDS_BETWEEN_LOOKS_ABOVE = 0.1
_MOST_NAMED = 8


@dataclass(slots=True)
class RollCall:
    """Every worker has to send this kind of message."""

    answer: type[m.Message]
    silent: set[int]
    hopeless: set[int] = field(default_factory=set)  # The boss waits no longer for these.

    @property
    def is_over(self) -> bool:
        return self.silent <= self.hopeless

    def despair_of(self, rank: int) -> None:
        self.hopeless.add(rank)

    def hope_again(self) -> None:
        self.hopeless.clear()


class WorkerPool:
    def __init__(self, crew: Crew) -> None:
        self.crew = crew
        self.transport = crew.transport
        self.roster = Roster(range(1, self.transport.size))
        self.roll_call = RollCall(m.Hello, set(self.roster.in_service))
        self.hellos: dict[int, m.Hello] = {}
        self.hosts = {m.BOSS: system.machine.host_identity()}
        self.multithreaded = True  # Every worker lets a job call MPI.
        self.cores = 1.0  # It is this rank's part of its host.
        self.lookout: Lookout | None = None
        self.local_indices: dict[int, int] = {}
        self._cores_of: dict[int, float] = {}
        self._grace = Options().grace
        # A new thread or process has to be told all of these. They are by their type.
        self._settings: dict[type, m.Message] = {}
        self._handled_signals: frozenset[int] = frozenset()
        self._initializers: dict[int, Payload] = {}
        self._own_initializer = 0
        self._needs_regrouping = False

    def host_name(self, rank: int) -> str:
        return self.hosts.get(rank, "?").split()[0]

    def describe(self, rank: int) -> str:
        return f"rank {self.crew.number_of(rank)} ({self.host_name(rank)})"

    def send(self, rank: int, *messages: m.Message) -> None:
        self.transport.send(rank, *encode(messages))

    def send_all(self, message: m.Message, ranks: Iterable[int] | None = None) -> None:
        encoded = encode([message])
        for rank in self.roster.in_service if ranks is None else ranks:
            self.transport.send(rank, *encoded)

    # The beginning

    def greet(self) -> None:
        if self.crew.greet_before_a_boss:
            self._wait_for_hellos()
        else:
            self.hellos = dict.fromkeys(self.roster.in_service, own_hello())
        self.hosts |= {rank: hello.host for rank, hello in self.hellos.items()}
        self.multithreaded = all(hello.multithreaded for hello in self.hellos.values())
        for rank, welcome in welcomes_for(self.hellos, self.crew.need_lookouts).items():
            if rank == m.BOSS:
                self._take_own_welcome(welcome)
            else:
                self._cores_of[rank] = welcome.cores
                self.local_indices[rank] = welcome.local_index
                self.send(rank, welcome)

    def prepare_for(self, options: Options) -> None:
        """A boss with these options is about to be made."""
        self.crew = self.crew.for_boss(options)

    def open(self, options: Options, initializer: Payload | None) -> None:
        self._grace = options.grace
        self._initializers = {}
        if initializer is not None:
            # A rank runs each number once, and may have served an earlier boss.
            self._own_initializer = system.process.random_number()
            self._initializers[self._own_initializer] = initializer
        timed = options.trace is not None
        settings = [
            m.Open(
                options.grace,
                timed,
                options.forward_logs,
                options.processes,
                options.ctrl_c_fails_jobs,
            ),
            m.SignalsHandled(self._handled_signals),
            self._present_initializers(),
        ]
        self._settings = {type(setting): setting for setting in settings}
        encoded = encode(settings)
        for rank in self.roster.in_service:
            self.transport.send(rank, *encoded)
            if self.crew.start_with_each_boss:
                self.restart(rank)

    def _wait_for_hellos(self) -> None:
        def on_hello(rank: int, hello: m.Hello) -> None:
            self.hellos[rank] = hello
            self.roster.greeted(rank, has_jobs=False)

        while self.roll_call.silent:
            self._wait_for_answers(_SECONDS_BETWEEN_LOOKS_ABOVE, {m.Hello: on_hello})
            if self.roll_call.silent and self.crew.above.is_stopped():
                raise JobCancelled

    def _take_own_welcome(self, welcome: m.Welcome) -> None:
        self.cores = welcome.cores
        self.crew.set_cores(welcome.cores)
        if welcome.watched:
            self.lookout = Lookout(m.BOSS, welcome.watched, self.transport.abort)

    # Settings, which every worker has to know

    def announce(self, setting: m.Message) -> None:
        self._settings[type(setting)] = setting
        self.send_all(setting)

    def announce_handled_signals(self, numbers: frozenset[int]) -> None:
        if numbers != self._handled_signals:
            self._handled_signals = numbers
            self.announce(m.SignalsHandled(numbers))

    @property
    def has_initializers(self) -> bool:
        return bool(self._initializers)

    def add_initializer(self, number: int, job: Payload) -> None:
        self._initializers[number] = job
        self.announce(self._present_initializers())

    def remove_initializer(self, number: int) -> None:
        if self._initializers.pop(number, None) is not None:
            self.announce(self._present_initializers())

    def _present_initializers(self) -> m.Initializers:
        return m.Initializers(dict(self._initializers), self._own_initializer)

    # Workers that are replaced or lost

    def restart(self, rank: int) -> None:
        self.roster.replaced(rank)
        welcome = m.Welcome(self._cores_of[rank], [], local_index=self.local_indices[rank])
        self.crew.restart(rank, [welcome, *self._settings.values()])

    def write_off(self, rank: int) -> None:
        self.roster.write_off(rank)
        self.roll_call.silent.discard(rank)
        self.crew.written_off(rank, self.hellos)

    def take_deaths(self) -> list[int]:
        """The ranks that have died since the last call, apart from those written off."""
        deaths = []
        while self.transport.newly_lost:
            rank = self.transport.newly_lost.pop()
            if rank in self.roster.in_service:
                deaths.append(rank)
            self.roster.died(rank)
            self.roll_call.silent.discard(rank)
            self.note_broken_communicators()
        return deaths

    def someone_has_died(self) -> bool:
        """If so, the lookout is about to say that and end the run."""
        if self.lookout is None:
            return False
        self.lookout.hurry()
        return bool(self.lookout.dead_nearby())

    def note_broken_communicators(self) -> None:
        self._needs_regrouping = True

    def mend_communicators(self) -> None:
        """Under ULFM, no wide job can make its communicator after a death until this is done."""
        if self._needs_regrouping:
            self._needs_regrouping = False
            self.send_all(m.Regroup(), self.roster.in_service | self.roster.written_off)
            self.transport.communicators.regroup()

    # The end

    def call_roll(self, order: m.Close | m.Stop) -> None:
        answer = m.Closed if isinstance(order, m.Close) else m.Bye
        self.roll_call = RollCall(answer, set(self.roster.in_service))
        for rank in self.roster.in_service:
            self.roster.interrupted(rank)
        self.send_all(order, self.roster.in_service | self.roster.written_off)

    def overhear(self, rank: int, messages: Iterable[m.Message], handlers: Handlers) -> None:
        """During a roll call, messages that are no answer and have no handler are stale."""
        for message in messages:
            if type(message) is self.roll_call.answer:
                self.roll_call.silent.discard(rank)
                self.roster.closed(rank)
            if handler := handlers.get(type(message)):
                handler(rank, message)

    def give_up_on_the_silent(
        self, functions: Mapping[int, str], cause: BaseException | None
    ) -> None:
        """`functions` has those of the running jobs. This may end the process."""
        stuck = sorted(self.roll_call.silent)
        names = [f"{self.describe(rank)} in job {functions.get(rank, '(none)')}" for rank in stuck]
        listed = ", ".join(names[:_MOST_NAMED])
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        complaint = f"not stopped after {self._grace:g} s (`grace`): {listed}{more}"
        self.crew.give_up_closing(complaint, cause, self.someone_has_died)
        for rank in stuck:
            self.write_off(rank)

    def release(self, cause: BaseException | None) -> set[int]:
        """Let the workers go. Returns those that are still stuck in a job."""
        released: Collection[int] = ()
        try:
            stuck = self._stop_workers(cause)
            released = self.roster.in_service
        finally:
            self.crew.close(released)
        return stuck

    def _stop_workers(self, cause: BaseException | None) -> set[int]:
        self.call_roll(m.Stop())
        silent = self.roll_call.silent
        # A rank of a sub-supervisor's job may have been stopped before it could greet.
        absent = self.roster.in_service - self.hellos.keys()
        silent |= self.roster.written_off
        patience = SECONDS_TO_DIE if self.crew.kill_the_written_off else _WRITTEN_OFF_PATIENCE
        self._wait_for_answers(patience, {})
        stuck = silent & self.roster.written_off
        if silent & (stuck | absent):
            self.transport.note_unread_frames()
        silent -= stuck | absent
        # Idle workers cannot be stuck, only slow to get a processor.
        self._wait_for_answers(max(self._grace, Options().grace), {})
        if silent:
            stuck |= silent
            self.transport.note_unread_frames()
            self.give_up_on_the_silent({}, cause)
        return stuck

    def _wait_for_answers(self, seconds: float, handlers: Handlers) -> None:
        """It reads the transport itself, so no boss may be open."""
        deadline = system.clock.now() + seconds
        is_late = False

        def read() -> bool:
            with suppress(DamagedFrame):
                if frame := self.transport.receive():
                    self.overhear(frame.peer, decode(*frame), handlers)
                    return True
            self.take_deaths()
            return False

        def check_time(now: float) -> None:
            nonlocal is_late
            is_late = now > deadline

        self.transport.wait_until(lambda: is_late or not self.roll_call.silent, read, check_time)
