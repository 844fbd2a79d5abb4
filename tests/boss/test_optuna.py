"""Optuna's ask and tell interface, under a supervisor that prunes and resumes."""

import math
import random
import time
from dataclasses import dataclass

import anyio
import optuna

import aiompq
from aiompq import Job
from tests.boss.test_retries import attempt

TRIALS = 40
STEPS = 3


@dataclass(frozen=True)
class ShouldPrune(aiompq.Task[bool]):
    trial: int
    step: int
    loss: float


def train(number, x, y, folder):
    attempt(folder / f"runs of {number}")
    for step in range(STEPS):
        time.sleep(random.random() / 200)
        loss = (x - 2) ** 2 + (y + 1) ** 2 + math.exp(-step)
        if aiompq.current_worker().ask(ShouldPrune(number, step, loss)):
            return None
    return loss


async def optimise(folder, workers, stop_after=None):
    sampler = optuna.samplers.TPESampler(seed=1, n_startup_trials=8)
    study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.MedianPruner())
    trials, verdicts, history = {}, {}, []

    def should_prune(question):
        """A job that runs again asks again, and Optuna takes each step once."""
        if question not in verdicts:
            trials[question.trial].report(question.loss, question.step)
            verdicts[question] = trials[question.trial].should_prune()
        return verdicts[question]

    async def explore():
        while len(trials) < TRIALS:
            trial = study.ask()
            trials[trial.number] = trial
            point = [trial.suggest_float(name, -10, 10) for name in "xy"]
            job = Job(train, trial.number, *point, folder)
            loss = await boss.call(job, journal=folder / "journal")
            state = optuna.trial.TrialState.PRUNED if loss is None else None
            study.tell(trial, loss, state)
            history.append((trial.number, point, loss))
            if len(history) == stop_after:
                tasks.cancel_scope.cancel()

    async with aiompq.open_boss(local_workers=workers) as boss, anyio.create_task_group() as tasks:
        boss.on(ShouldPrune)(should_prune)
        for _ in range(4):
            tasks.start_soon(explore)
    return history


async def test_a_study_resumes_to_the_same_history(tmp_path):
    first = await optimise(tmp_path, 3, stop_after=25)
    second = await optimise(tmp_path, 2)
    assert (len(second), second[: len(first)]) == (TRIALS, first)
    assert {loss is None for *_, loss in first} == {False, True}
    assert all(len((tmp_path / f"runs of {n}").read_text()) == 1 for n, *_ in first)
    assert await optimise(tmp_path, 1) == second
