"""The parts of an open boss, wired together."""

from __future__ import annotations

from .._errors import AiompqError
from .._observers.progress import Progress
from .._observers.trace import Trace
from .._options import Options
from .._protocol import messages as m
from .._signals import on_main_thread
from .calls import Calls
from .crew import Crew
from .deadlock import DeadlockWatch
from .engine import Engine
from .interrupts import Interrupts
from .logs import Logs
from .losses import Losses
from .poller import Poller
from .shares import Shares
from .stopping import Stopping
from .tasks import Tasks


class Services:
    def __init__(self, crew: Crew, options: Options, interrupts: Interrupts) -> None:
        self.engine = engine = Engine(crew, options)
        self.stopping = Stopping(engine, interrupts, on_main_thread())
        self.poller = poller = Poller(engine, self.stopping)
        self.calls = Calls(engine, poller)
        self.tasks = Tasks(engine, poller)
        self.shares = Shares(engine)
        losses = Losses(engine, self.shares)
        poller.on_lost = losses.bury_the_dead
        poller.tickers += losses.tick, DeadlockWatch(engine, self.tasks).tick, self._tick_observers
        poller.tickers.append(self.stopping.tick)
        if options.forward_logs and not crew.threads:
            engine.on_new_lane = send_levels = Logs(engine).send_levels
            poller.tickers.append(send_levels)

    def open(self) -> None:
        crew, options = self.engine.crew, self.engine.options
        if options.trace is not None:
            names = {rank: crew.describe(rank) for rank in sorted(crew.alive)}
            self.engine.observers.append(Trace(options.trace, names, self.engine.info))
        if options.progress:
            self.engine.observers.append(Progress(self.engine.scheduler, launched=not crew.threads))
        crew.open(m.Open(options.grace, options.trace is not None, options.forward_logs))

    def close(self, cause: BaseException | None) -> None:
        """End everything that uses the boss."""
        engine = self.engine
        engine.closed = True
        for sink in list(engine.sinks):
            why = f": {cause}" if isinstance(cause, AiompqError) else ""
            sink.fail(RuntimeError(f"the boss was closed while these jobs were running{why}"))
        self.tasks.close()
        self.shares.close()
        self.poller.stop()

    def close_observers(self) -> None:
        observers = self.engine.observers
        while observers:
            observers.pop().close()

    def running_jobs(self) -> dict[int, str]:
        slots = self.engine.scheduler.slots
        return {rank: slot.held[0].function for rank, slot in slots.items() if slot.held}

    def _tick_observers(self, now: float) -> None:
        for observer in self.engine.observers:
            observer.tick(now, self.engine.info())
