"""Kills examples/optimise.py at random moments, and resumes it on other numbers of ranks."""

import argparse
import os
import random
import re
import signal
import tempfile
import time
from pathlib import Path

import aiompq
import examples.optimise
from tests.launching import Launch, launch

TRIALS = 40
SECONDS = 0.06


def history_of(printed):
    return re.findall(r"trial (\d+): gains (\S+) and (\S+), (\w+) at (inf|[\d.]+)", printed)


def journalled_history(path):
    """The example's classes are in its `__main__`."""
    import __main__

    vars(__main__).update(Trial=examples.optimise.Trial, Outcome=examples.optimise.Outcome)
    history = []
    for entry in aiompq.read_journal(path) if path.exists() and path.stat().st_size else ():
        (trial,) = entry.args
        gains = f"{trial.proportional:.4f}", f"{trial.integral:.4f}"
        history.append(
            (str(trial.number), *gains, entry.result.verdict, f"{entry.result.cost:.4f}")
        )
    return history


def kill_and_resume(seed, number, folder):
    """Returns how many trials the journal had at the kill."""
    rng = random.Random(f"{seed} {number}")
    path = folder / "journal"
    command = "examples/optimise.py", "--journal", path, "--trials", TRIALS, "--verbose"
    command += "--seconds", SECONDS, "--seed", seed, "--broken-rank", 3
    ranks, other_ranks = rng.sample([2, 3, 4, 5, 6], 2)
    with Launch(ranks, *command) as running:
        running.wait_for("starts trial")
        processes = [process for process in running.processes() if "python" in process.name()]
        running.wait_for("gains", rng.randrange(TRIALS - 10))
        time.sleep(rng.uniform(0, SECONDS))
        for process in processes:  # as a batch system does
            if process.is_running():
                os.kill(process.pid, number)
        running.finish()
    before = journalled_history(path)
    resumed = launch(other_ranks, *command)
    assert (resumed.status, resumed.err) == (0, ""), resumed.err
    history = history_of(resumed.out)
    assert history[: len(before)] == before, (history, before)
    assert sorted(int(number) for number, *_ in history) == list(range(TRIALS))
    assert history == journalled_history(path)
    started = set(re.findall(r"starts trial (\d+)", resumed.out))
    assert started == {number for number, *_ in history[len(before) :]}, started
    return len(before)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20, help="with each signal")
    parser.add_argument("--seed", type=int, default=0, help="that of the first kill")
    args = parser.parse_args()
    for number in (signal.SIGTERM, signal.SIGKILL):
        kept = []
        for seed in range(args.seed, args.seed + args.kills):
            with tempfile.TemporaryDirectory() as folder:
                kept.append(kill_and_resume(seed, number, Path(folder)))
        print(f"{number.name}: {len(kept)} resumed, from journals of {sorted(kept)} trials")


if __name__ == "__main__":
    main()
