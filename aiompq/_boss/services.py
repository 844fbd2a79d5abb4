"""The parts of an open boss, wired together."""

from __future__ import annotations

from .._options import Options
from .._system import system
from .core.engine import Engine
from .core.feature import Feature
from .core.poller import Poller
from .core.pool import WorkerPool
from .direct import DirectSends
from .floors import Floors
from .jobs.calls import Calls
from .logs import Logs
from .losses import Losses
from .shares import Shares
from .stopping.interrupts import Interrupts
from .stopping.stopping import Stopping
from .tasks.deadlock import DeadlockWatch
from .tasks.handlers import Tasks
from .wide import WideJobs


class Services:
    def __init__(self, pool: WorkerPool, options: Options, interrupts: Interrupts) -> None:
        self.engine = engine = Engine(pool, options)
        self.stopping = Stopping(engine, interrupts, system.threads.is_main())
        self.calls = Calls(engine)
        self.tasks = Tasks(engine)
        self.shares = Shares(engine)
        self.floors = Floors(engine)
        self.features: list[Feature] = [self.stopping, self.tasks, self.shares, self.floors]
        losses = Losses(engine, self.shares, self.features)
        self.features += losses, DeadlockWatch(engine, self.tasks)
        self.features += WideJobs(engine, losses.write_off), DirectSends(engine)
        if options.forward_logs and not pool.threads:
            self.features.append(Logs(pool))
        self.poller = Poller(engine, self.features, self.stopping)
