"""One worker's process as its parent sees it: frames in and out, deaths, and fresh starts."""

from __future__ import annotations

import math
import signal
from collections import deque
from enum import StrEnum, auto
from functools import partial

from .._protocol import messages as m
from .._protocol.codec import decode, encode, is_read_by_parents
from .._protocol.exceptions import PACKAGE_FOLDER
from .._states import Transitions
from .._system import system
from .._system.children import Child
from .._transport.base import Frame
from . import child
from .pipe import Pipe
from .script import Definitions

_SECONDS_BETWEEN_LOOKS = 0.05
# A process that is to be killed gets this long to write down where it is.
_SECONDS_TO_WRITE_FRAMES = 0.05
# A process that has closed its pipe gets this long to exit by itself.
_SECONDS_TO_EXIT = 2.0
_MOST_FRAMES = 12

# The parent has to act on these.
_Order = m.StartProcess | m.KillProcess | m.Close | m.Stop


class ProcessState(StrEnum):
    NONE = auto()
    STARTING = auto()
    SERVING = auto()
    EXITING = auto()


PROCESS_TRANSITIONS = Transitions(
    "a worker process",
    {
        ProcessState.NONE: {ProcessState.STARTING: "StartProcess"},
        ProcessState.STARTING: {
            ProcessState.SERVING: "it says Hello",
            ProcessState.EXITING: "its pipe ends",
        },
        ProcessState.SERVING: {ProcessState.EXITING: "its pipe ends"},
        ProcessState.EXITING: {ProcessState.NONE: "it is reaped"},
    },
)


class WorkerProcess:
    """It stands between the process and the other ranks, and speaks for it once it is dead."""

    _child: Child

    def __init__(self, rank: int, size: int, definitions: Definitions) -> None:
        self._rank = rank
        self._size = size
        self._definitions = definitions
        self._state = ProcessState.NONE
        self.pipe: Pipe | None = None  # There is one while the process is starting or serving.
        self._news: deque[Frame] = deque()  # These frames are sent in the process's name.
        self._hello: m.Hello | None = None
        self._has_a_boss = False  # It has one from `StartProcess` until `Close` or `Stop`.
        self._owed_answers: deque[m.Closed | m.Bye] = deque()
        self._has_said_bye = False
        self._kill_at = math.inf
        self._looked_at = 0.0
        self._has_exited = False

    @property
    def has_news(self) -> bool:
        return bool(self._news)

    @property
    def is_exiting(self) -> bool:
        """No pipe will then tell of its end, so `receive` has to be called again and again."""
        return self._state is ProcessState.EXITING

    def send(self, frame: Frame) -> None:
        """`frame.peer` is its sender."""
        if is_read_by_parents(frame.body):
            messages = decode(*frame)
            if any(isinstance(message, _Order) for message in messages):
                return self.send_messages(frame.peer, messages)
        if self.pipe is not None:
            self.pipe.send(frame)

    def send_messages(self, sender: int, messages: list[m.Message]) -> None:
        for_the_child = [passed for message in messages for passed in self._obey(message)]
        if for_the_child and self.pipe is not None:
            self.pipe.send(Frame(sender, *encode(for_the_child)))

    def receive(self) -> Frame | None:
        """The `peer` of what it returns is the rank that the frame is for."""
        if not self._news and self.pipe is not None:
            if frame := self.pipe.receive():
                if is_read_by_parents(frame.body):
                    for message in decode(*frame):
                        self._overhear(message)
                return frame
            self._look_for_its_end(self.pipe)
        if self.is_exiting and (self._child.has_exited() or system.clock.now() > self._kill_at):
            self._bury(patience=0)
        return self._news.popleft() if self._news else None

    def close(self) -> None:
        if self.pipe is not None:
            self._close_pipe(self.pipe)
        if self.is_exiting:
            self._bury(patience=_SECONDS_TO_EXIT)

    def _obey(self, message: m.Message) -> list[m.Message]:
        """Returns what is to be passed on to the process."""
        match message:
            case m.StartProcess():
                self._start_unless_alive()
                return message.settings
            case m.KillProcess():
                if self.pipe is not None:
                    self._child.ask_for_frames()
                    self._kill_at = system.clock.now() + _SECONDS_TO_WRITE_FRAMES
                return []
            case m.Close() | m.Stop():
                self._has_a_boss = False
                self._owed_answers.append(m.Closed() if isinstance(message, m.Close) else m.Bye())
                if self._state is ProcessState.NONE:
                    self._answer_in_its_name()
        return [message]

    def _overhear(self, message: m.Message) -> None:
        match message:
            case m.Hello():
                self._hello = message
                self._move(ProcessState.SERVING)
            case m.Closed() | m.Bye():
                self._note_answered(message)
                self._has_said_bye = isinstance(message, m.Bye)
                # It has stopped at the last moment, and need not be killed.
                self._kill_at = math.inf

    def _start_unless_alive(self) -> None:
        if self.is_exiting:
            self._bury(patience=0)
        self._has_a_boss = True
        if self._state is ProcessState.NONE:
            self._start()
        elif self._hello is not None:
            # It has served an earlier boss, and this one waits to hear that it has started.
            self._say(self._hello)

    def _start(self) -> None:
        self._hello = None
        self._has_exited = False
        self._has_said_bye = False
        try:
            self._child = system.children.start(child.main, self._rank, self._size)
        except (OSError, TypeError) as error:
            cause = f"could not be run: {error}"
            return self._say(m.ProcessDied(cause, had_started=False, by_signal=False))
        self._move(ProcessState.STARTING)
        self.pipe = Pipe(self._child.socket)
        system.threads.start(partial(self._definitions.serve, self._child.line), "aiompq-script")

    def _look_for_its_end(self, pipe: Pipe) -> None:
        """A process that a job has forked may keep the pipe open, so its end is not enough."""
        if pipe.ended or self._has_exited:
            return self._close_pipe(pipe)
        now = system.clock.now()
        if now > self._looked_at + _SECONDS_BETWEEN_LOOKS:
            self._looked_at = now
            # The pipe is read once more after this, so that the process's last frames count.
            self._has_exited = self._child.has_exited()
            if now > self._kill_at:
                self._child.kill()

    def _close_pipe(self, pipe: Pipe) -> None:
        pipe.close()
        self.pipe = None
        self._kill_at = min(self._kill_at, system.clock.now() + _SECONDS_TO_EXIT)
        self._move(ProcessState.EXITING)

    def _bury(self, patience: float) -> None:
        ending = self._child.reap(patience)
        self._kill_at = math.inf
        self._move(ProcessState.NONE)
        if self._has_said_bye:
            return
        system.programs.end_those_of(self._child.pid)
        # Between two bosses nothing is said. The next one would take this death for that of the
        # process which it starts.
        if self._has_a_boss:
            cause = _describe_death(ending.status, ending.last_words)
            had_started = self._hello is not None
            self._say(m.ProcessDied(cause, had_started, by_signal=ending.status < 0))
        self._answer_in_its_name()

    def _answer_in_its_name(self) -> None:
        while self._owed_answers:
            self._say(self._owed_answers.popleft())

    def _note_answered(self, answer: m.Closed | m.Bye) -> None:
        """One `Bye` also answers a `Close` that was still unanswered."""
        while self._owed_answers and self._owed_answers.popleft() != answer:
            pass

    def _say(self, message: m.Message) -> None:
        self._news.append(Frame(m.BOSS, *encode([message])))

    def _move(self, state: ProcessState) -> None:
        self._state = PROCESS_TRANSITIONS.move(self._state, state)


def _describe_death(status: int, last_words: list[str]) -> str:
    if status >= 0:
        return f"exited with status {status}"
    name = next((s.name for s in signal.Signals if s == -status), f"signal {-status}")
    frames = [line for line in last_words if _is_a_frame_of_the_job(line)]
    if frames:
        return "\n".join([f"was ended by {name}, here (innermost first):", *frames[:_MOST_FRAMES]])
    hint = ", perhaps for lack of memory" if name == "SIGKILL" else ""
    return f"was ended by {name}{hint}"


def _is_a_frame_of_the_job(line: str) -> bool:
    is_ours = PACKAGE_FOLDER in line or '"<string>", line 1' in line
    return line.startswith("  File") and not is_ours
