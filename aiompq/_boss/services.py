"""The parts of an open boss, wired together."""

from __future__ import annotations

from .._options import Options
from .census import Census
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
from .stopping.job_stopper import JobStopper
from .stopping.run_stopper import RunStopper
from .tasks.deadlock import DeadlockWatch
from .tasks.handlers import Tasks
from .wide import WideJobs


class Services:
    def __init__(self, pool: WorkerPool, options: Options, interrupts: Interrupts) -> None:
        engine = Engine(pool, options)
        self.engine = engine
        self.features: list[Feature] = []
        self.calls = Calls(engine)
        self.tasks = Tasks(engine)
        self.shares = Shares(engine)
        self.floors = Floors(engine)
        self.census = Census(engine)
        losses = Losses(engine, self.features)
        self.losses = losses
        self.job_stopper = JobStopper(engine, losses, self.shares)
        self.run_stopper = RunStopper(engine, self.job_stopper, interrupts)
        self.features += [
            self.run_stopper,
            self.tasks,
            self.shares,
            self.floors,
            self.census,
            losses,
            self.job_stopper,
            DeadlockWatch(engine, self.tasks),
            WideJobs(engine, self.job_stopper, losses),
            DirectSends(engine),
        ]
        if options.forward_logs and pool.crew.have_own_processes:
            self.features.append(Logs(pool))
        self.poller = Poller(engine, self.features, self.run_stopper)
