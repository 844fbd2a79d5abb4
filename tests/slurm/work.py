"""Adds a line to ~/runs for each copy of the work. `srun --pty` would hide most tasks' prints."""

import os
import subprocess
import sys
from pathlib import Path

import aiompq
from aiompq import Job


async def main(boss):
    pids = set(await boss.broadcast(Job(os.getpid)))
    with Path.home().joinpath("runs").open("a") as runs:
        print("local" if pids == {os.getpid()} else f"{len(pids) + 1} ranks", file=runs)
    if sys.argv[1:]:
        await boss.call(Job(subprocess.check_call, sys.argv[1:]))


if __name__ == "__main__":
    aiompq.run(main)
