"""One worker's process as its parent sees it: frames in and out, deaths, and fresh starts."""

from __future__ import annotations

import math
import re
import signal
from collections import deque
from enum import StrEnum, auto

from .._protocol import messages as m
from .._protocol.codec import decode, encode, is_read_by_parents
from .._protocol.exceptions import PACKAGE_FOLDER
from .._states import Transitions
from .._system import system
from .._system.children import Child
from .._system.doorbell import Doorbell
from .._transport.base import Frame
from .household import Household
from .pipe import Pipe

_SECONDS_BETWEEN_LOOKS = 0.05
# A process that is to be killed gets this long to write down where it is.
_SECONDS_TO_WRITE_FRAMES = 0.05
# A process that has closed its pipe gets this long to exit by itself. If it has said `Bye`, it also
# gets `grace` to wait for the threads of its jobs.
_SECONDS_TO_EXIT = 2.0
# A dismissed process is idle, but a thread that a job has left may be holding the GIL.
_SECONDS_TO_STOP = 5.0
_MOST_FRAMES = 12
_OF_THE_START = re.compile(r'"<string>", line 1 |multiprocessing/(spawn|process)\.py"')

# The parent has to act on these.
_Order = m.StartProcess | m.EndProcess | m.KillProcess | m.Close | m.Stop


class ProcessState(StrEnum):
    NONE = auto()
    STARTING = auto()
    SERVING = auto()
    # It has been told to stop, although the boss goes on. It is sent nothing more.
    DISMISSED = auto()
    EXITING = auto()


_DISMISSED = {ProcessState.DISMISSED: "EndProcess, or a boss wants another kind"}
_ENDED = {ProcessState.EXITING: "its pipe ends"}
PROCESS_TRANSITIONS = Transitions(
    "a worker process",
    {
        ProcessState.NONE: {ProcessState.STARTING: "StartProcess, or a start ahead of that"},
        ProcessState.STARTING: {
            ProcessState.SERVING: "it says Hello",
            **_DISMISSED,
            **_ENDED,
        },
        ProcessState.SERVING: {**_DISMISSED, **_ENDED},
        ProcessState.DISMISSED: _ENDED,
        ProcessState.EXITING: {ProcessState.NONE: "it is reaped"},
    },
)


class WorkerProcess:
    """It stands between the process and the other ranks, and speaks for it once it is dead."""

    _child: Child

    def __init__(self, rank: int, household: Household, doorbell: Doorbell | None = None) -> None:
        self._rank = rank
        self._household = household
        self._doorbell = doorbell
        self._imports_script = False
        self._grace = 0.0
        self._was_dismissed = False
        self._state = ProcessState.NONE
        self.pipe: Pipe | None = None  # There is one until the process is exiting.
        self._news: deque[Frame] = deque()  # These frames are sent in the process's name.
        self._hello: m.Hello | None = None
        self._has_a_boss = False  # It has one from `StartProcess` until `Close` or `Stop`.
        self._has_had_a_boss = False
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

    def start_ahead(self, imports_script: bool) -> None:
        """The process can then do its imports while its first boss is still being set up."""
        self._start(imports_script)

    def send(self, frame: Frame) -> None:
        """`frame.peer` is its sender."""
        if is_read_by_parents(frame.body):
            messages = decode(*frame)
            if any(isinstance(message, _Order) for message in messages):
                return self.send_messages(frame.peer, messages)
        self._pass_on(frame)

    def send_messages(self, sender: int, messages: list[m.Message]) -> None:
        for_the_child = [passed for message in messages for passed in self._obey(message)]
        if for_the_child:
            self._pass_on(Frame(sender, *encode(for_the_child)))

    def receive(self) -> Frame | None:
        """The `peer` of what it returns is the rank that the frame is for."""
        if not self._news and self.pipe is not None:
            if frame := self.pipe.receive():
                return self._overhear(frame) if is_read_by_parents(frame.body) else frame
            self._look_for_its_end(self.pipe)
        if self.is_exiting and (self._child.has_exited() or system.clock.now() > self._kill_at):
            self._bury(patience=0)
        return self._news.popleft() if self._news else None

    def close(self) -> None:
        is_idle = not (self._has_a_boss or self._owed_answers)
        if is_idle:
            self._see_off()
        if self.pipe is not None:
            self._close_pipe(self.pipe)
        if self.is_exiting:
            self._bury(patience=self._seconds_to_exit())

    def _pass_on(self, frame: Frame) -> None:
        if self.pipe is not None and self._state is not ProcessState.DISMISSED:
            self.pipe.send(frame)

    def _obey(self, message: m.Message) -> list[m.Message]:
        """Returns what is to be passed on to the process."""
        match message:
            case m.StartProcess():
                self._start_unless_alive(message)
                return message.settings
            case m.EndProcess():
                self._dismiss()
                return []
            case m.KillProcess():
                if self._state is not ProcessState.NONE:
                    self._child.ask_for_frames()
                    self._kill_at = system.clock.now() + _SECONDS_TO_WRITE_FRAMES
                return []
            case m.Close() | m.Stop():
                self._has_a_boss = False
                self._owed_answers.append(m.Closed() if isinstance(message, m.Close) else m.Bye())
                if self._state is ProcessState.NONE:
                    self._answer_in_its_name()
        return [message]

    def _overhear(self, frame: Frame) -> Frame | None:
        """Returns the frame, unless it is only the answer to a dismissal."""
        for message in decode(*frame):
            match message:
                case m.Hello():
                    self._hello = message
                    if self._state is ProcessState.STARTING:
                        self._move(ProcessState.SERVING)
                case m.Bye() if self._state is ProcessState.DISMISSED:
                    self._has_said_bye = True
                    return None
                case m.Closed() | m.Bye():
                    self._note_answered(message)
                    self._has_said_bye = isinstance(message, m.Bye)
                    # It has stopped at the last moment, and need not be killed.
                    self._kill_at = math.inf
        return frame

    def _start_unless_alive(self, order: m.StartProcess) -> None:
        if self.is_exiting:
            self._bury(patience=0)
        self._has_a_boss = True
        self._grace = order.grace
        is_used = self._has_had_a_boss
        self._has_had_a_boss = True
        if self._state is ProcessState.NONE:
            self._start(order.imports_script)
        elif (order.must_be_new and is_used) or order.imports_script != self._imports_script:
            # The boss asks again when it has heard of this one's end.
            self._dismiss()
        elif self._hello is not None:
            # It has served an earlier boss, and this one waits to hear that it has started.
            self._say(self._hello)

    def _start(self, imports_script: bool) -> None:
        self._imports_script = imports_script
        self._hello = None
        self._has_exited = False
        self._has_said_bye = False
        self._was_dismissed = False
        try:
            self._child = self._household.start_child(self._rank, imports_script)
        except Exception as error:
            cause = f"could not be run: {error}"
            return self._say(m.ProcessDied(cause, False, by_signal=False, was_planned=False))
        self._move(ProcessState.STARTING)
        self.pipe = Pipe(self._child.socket, self._doorbell)

    def _dismiss(self) -> None:
        """If the process has died meanwhile, that is reported as usual."""
        if self._state in (ProcessState.STARTING, ProcessState.SERVING):
            self._pass_on(Frame(m.BOSS, *encode([m.Stop()])))
            self._move(ProcessState.DISMISSED)
            self._was_dismissed = True
            self._kill_at = system.clock.now() + _SECONDS_TO_STOP + self._grace

    def _see_off(self) -> None:
        """It has to close the pipe first, so that it then waits for the threads of its jobs.

        If the parent did, the process would take that for the parent's death, and exit at once.
        """
        self._dismiss()
        while self.pipe is not None:
            if self.receive() is None and self.pipe is not None:
                self.pipe.wait(_SECONDS_BETWEEN_LOOKS)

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
        self._kill_at = min(self._kill_at, system.clock.now() + self._seconds_to_exit())
        self._move(ProcessState.EXITING)

    def _seconds_to_exit(self) -> float:
        return _SECONDS_TO_EXIT + (self._grace if self._has_said_bye else 0)

    def _bury(self, patience: float) -> None:
        ending = self._child.reap(patience)
        self._kill_at = math.inf
        self._move(ProcessState.NONE)
        if not self._has_said_bye or ending.status:
            self._child.end_descendants()
        # Between two bosses nothing is said. The next one would take this death for that of the
        # process which it starts.
        if self._has_a_boss:
            cause = _describe_death(ending.status, ending.last_words)
            had_started = self._hello is not None
            by_signal = ending.status < 0
            self._say(m.ProcessDied(cause, had_started, by_signal, self._was_dismissed))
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
    return line.startswith("  File") and not (PACKAGE_FOLDER in line or _OF_THE_START.search(line))
