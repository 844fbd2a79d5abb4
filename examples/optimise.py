"""An asynchronous optimiser that prunes poor trials, retires bad workers, and survives a kill.

It tunes the two gains of a controller. Each trial simulates that controller for some seconds, and
each proposal depends on all the results so far. Started again with the same journal, on any number
of ranks, it retraces its history without running those trials, and then goes on.
"""

import argparse
import math
import random
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterable
from dataclasses import dataclass

import anyio

import aiompq
from aiompq import Job

# A resume has to make the same proposals, so this must not depend on the number of workers.
TRIALS_AT_ONCE = 6
RANDOM_TRIALS = 10
STAGES = 4
STEPS_IN_A_STAGE = 250
TIME_STEP = 0.01
RETRIES = 10
FAILURES_IN_A_ROW = 4


@dataclass(frozen=True)
class Trial:
    number: int
    proportional: float
    integral: float


@dataclass(frozen=True)
class Outcome:
    """A controller that blows up is a finding too. As an exception, it would run on each resume."""

    verdict: str  # It is "finished", "pruned" or "unstable".
    cost: float


@dataclass(frozen=True)
class IsHopeless(aiompq.Task[bool]):
    trial: int
    stage: int
    cost: float


def set_up(args: argparse.Namespace) -> None:
    """These settings change no result, so they are kept out of the jobs, which must stay equal."""
    aiompq.current_worker().state["args"] = args


def simulate(trial: Trial) -> Outcome:
    """The cost is the squared error of a plant with three lags, after a step in its target."""
    worker = aiompq.current_worker()
    args = worker.state["args"]
    if args.verbose:
        print(f"rank {worker.rank} starts trial {trial.number}", flush=True)
    if worker.rank == args.broken_rank or random.random() < args.flakiness:
        raise OSError("stale file handle")
    lags = [0.0, 0.0, 0.0]
    summed_error = 0.0
    cost = 0.0
    for stage in range(STAGES):
        time.sleep(args.seconds / STAGES)  # This stands for a costly model.
        for _ in range(STEPS_IN_A_STAGE):
            error = 1 - lags[-1]
            summed_error += TIME_STEP * error
            cost += TIME_STEP * error**2
            inputs = [trial.proportional * error + trial.integral * summed_error, *lags[:-1]]
            lags = [x + 2 * TIME_STEP * (u - x) for x, u in zip(lags, inputs, strict=True)]
        if cost > 100:
            return Outcome("unstable", math.inf)
        if stage < STAGES - 1 and worker.ask(IsHopeless(trial.number, stage, cost)):
            return Outcome("pruned", cost)
    return Outcome("finished", cost)


class Study:
    """All its state comes from its seed, and from what the boss shows it."""

    def __init__(self, trials: int, seed: int) -> None:
        self.best: tuple[float, Trial] | None = None
        self._numbers = iter(range(trials))
        self._random = random.Random(seed)
        self._costs_by_stage = defaultdict[int, dict[int, float]](dict)

    def propose(self) -> Trial | None:
        number = next(self._numbers, None)
        if number is None:
            return None
        spread = self._random.lognormvariate
        if number < RANDOM_TRIALS or self.best is None:
            return Trial(number, spread(1, 1.5), spread(0, 1.5))
        _, best = self.best
        return Trial(number, best.proportional * spread(0, 0.3), best.integral * spread(0, 0.3))

    def learn(self, trial: Trial, outcome: Outcome) -> None:
        print(
            f"trial {trial.number}: gains {trial.proportional:.4f} and {trial.integral:.4f}, "
            f"{outcome.verdict} at {outcome.cost:.4f}",
            flush=True,
        )
        if outcome.verdict == "finished" and (self.best is None or outcome.cost < self.best[0]):
            self.best = outcome.cost, trial

    def is_hopeless(self, question: IsHopeless) -> bool:
        """A trial that runs again asks again, and must not count twice."""
        costs = self._costs_by_stage[question.stage]
        costs[question.trial] = question.cost
        return len(costs) >= 5 and question.cost > 1.2 * statistics.median(costs.values())


async def explore(boss: aiompq.Boss, study: Study, journal: str | None) -> None:
    while trial := study.propose():
        job = Job(simulate, trial).options(retries=RETRIES)
        study.learn(trial, await boss.call(job, journal=journal))


async def retire_bad_workers(boss: aiompq.Boss, events: AsyncIterable[object]) -> None:
    failures = Counter[int]()
    async for event in events:
        if isinstance(event, aiompq.JobFinished):
            failures[event.rank] = 0
        elif isinstance(event, aiompq.JobFailed):
            failures[event.rank] += 1
            others = [w for w in boss.workers() if not w.retired and w.rank != event.rank]
            if failures[event.rank] == FAILURES_IN_A_ROW and others:
                print(f"retiring rank {event.rank}, after {event.error!r}", flush=True)
                boss.retire(event.rank)


async def main(boss: aiompq.Boss, args: argparse.Namespace) -> None:
    study = Study(args.trials, args.seed)
    boss.on(IsHopeless)(study.is_hopeless)
    async with boss.events() as events, anyio.create_task_group() as watchers:
        watchers.start_soon(retire_bad_workers, boss, events)
        async with anyio.create_task_group() as explorers:
            for _ in range(TRIALS_AT_ONCE):
                explorers.start_soon(explore, boss, study, args.journal)
        watchers.cancel_scope.cancel()
    if study.best is not None:
        cost, trial = study.best
        print(f"the best is trial {trial.number}, with the cost {cost:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--journal", help="the file to resume from")
    parser.add_argument("--trials", type=int, default=60, help="default 60")
    parser.add_argument("--seconds", type=float, default=0.1, help="for a trial (default 0.1)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--flakiness", type=float, default=0.05, help="odds that a run fails")
    parser.add_argument("--broken-rank", type=int, help="a worker on which every run fails")
    parser.add_argument("--verbose", action="store_true", help="print each start of a trial")
    arguments = parser.parse_args()
    aiompq.run(main, arguments, initializer=set_up, initargs=[arguments])
