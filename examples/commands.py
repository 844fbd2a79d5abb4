"""Runs a file of shell commands, one to a line, on all cores or on the ranks of an mpiexec.

Each command is run by bash in a folder of its own, which also gets its log. $START is the folder
from which this program was started. Run it again to resume: only what has not succeeded runs, and
the file may have been edited meanwhile.
"""

import argparse
import fcntl
import hashlib
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import anyio
import psutil

import aiompq
from aiompq import Job

sys.path.insert(0, str(Path(__file__).parent.parent))
from examples.textfiles import numbered_lines

# A command that is linked to MPI would otherwise take itself for the rank that has started it.
OF_LAUNCHERS = "PMI", "OMPI_", "PRTE_", "HYDRA_", "HYDI_", "MPI_LOCAL", "SLURM_"
TAIL_BYTES = 2000
TAIL_LINES = 5


@dataclass(frozen=True)
class Command:
    line: int
    text: str
    name: str  # It is that of its folder, and does not change when other lines do.


class CommandFailed(Exception):
    pass


def read_commands(path: str) -> list[Command]:
    commands = []
    copies = Counter[str]()
    for line, text in numbered_lines(path):
        copies[text] += 1
        name = hashlib.sha256(os.fsencode(text)).hexdigest()[:12]
        commands.append(
            Command(line, text, name if copies[text] == 1 else f"{name}-{copies[text]}")
        )
    return commands


def set_up(out: Path, start: Path) -> None:
    """The jobs leave these out, so that they stay the same jobs when the folders are moved."""
    env = {name: value for name, value in os.environ.items() if not name.startswith(OF_LAUNCHERS)}
    aiompq.current_worker().state.update(out=out, env=env | {"START": str(start)})


def run(text: str, name: str) -> None:
    state = aiompq.current_worker().state
    folder = state["out"] / name
    folder.mkdir(exist_ok=True)
    with open(folder / "log", "ab") as log:
        lock(log)
        streams: Any = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        status = wait_for(
            subprocess.Popen(["bash", "-c", text], cwd=folder, env=state["env"], **streams)
        )
    if status:
        raise CommandFailed(f"exit status {status}" if status > 0 else f"signal {-status}")


def lock(log: IO[bytes]) -> None:
    """The command inherits the lock, so one that has outlived a killed run still holds it."""
    # One that a time-out has just killed needs a moment to end.
    for _ in range(20):
        with suppress(BlockingIOError):
            return fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.05)
    raise CommandFailed("a process of an earlier run still works in its folder")


def wait_for(shell: subprocess.Popen[bytes]) -> int:
    """A thread could not be interrupted in a wait that has no time limit."""
    try:
        while True:
            with suppress(subprocess.TimeoutExpired):
                return shell.wait(timeout=1)
    finally:
        if shell.poll() is None:
            for process in psutil.Process(shell.pid).children(recursive=True):
                with suppress(psutil.Error):
                    process.kill()
            shell.kill()
            shell.wait()


def tail_of(log: Path) -> list[str]:
    if not log.exists():
        return []
    with open(log, "rb") as file:
        file.seek(max(log.stat().st_size - TAIL_BYTES, 0))
        return file.read().decode(errors="replace").splitlines()[-TAIL_LINES:]


def report(command: Command, error: Exception, out: Path) -> None:
    log = out / command.name / "log"
    cause = "timed out" if isinstance(error, aiompq.JobTimeout) else error
    text = os.fsencode(command.text).decode(errors="replace")
    print(f"line {command.line} failed ({cause}): {text}")
    for line in tail_of(log):
        print(f"    {line}")
    print(f"    (see {log})", flush=True)


async def main(boss: aiompq.Boss, args: argparse.Namespace) -> int:
    try:
        commands = read_commands(args.file)
        args.out.mkdir(parents=True, exist_ok=True)
    except (OSError, UnicodeError) as error:
        sys.exit(f"cannot run {args.file}: {error}")
    index = "".join(f"{each.line}\t{each.name}\t{each.text}\n" for each in commands)
    (args.out / "index.tsv").write_bytes(os.fsencode(index))
    failed = []

    async def attend(command: Command) -> None:
        job = Job(run, command.text, command.name).options(
            retries=args.retries, timeout=args.timeout
        )
        try:
            await boss.call(job, journal=args.out / "journal")
        except (CommandFailed, aiompq.JobTimeout, OSError) as error:
            failed.append(command)
            report(command, error, args.out)

    async with anyio.create_task_group() as tasks:
        for command in commands:
            tasks.start_soon(attend, command)
    print(f"{len(commands) - len(failed)} succeeded, {len(failed)} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--out", type=Path, default="results", help="default: results")
    parser.add_argument("--retries", type=int, default=0, help="further runs of a failed command")
    parser.add_argument("--timeout", type=float, help="seconds for each run")
    parser.add_argument("-j", "--jobs", type=int, help="with no launcher; default: the cores")
    arguments = parser.parse_args()
    limits = arguments.timeout, arguments.jobs, arguments.retries + 1
    if any(limit is not None and limit <= 0 for limit in limits):
        parser.error("--timeout and --jobs have to be positive, and --retries 0 or more")
    sys.exit(
        aiompq.run(
            main,
            arguments,
            # Threads are enough, because they only wait for the commands.
            local_workers=arguments.jobs or os.cpu_count() or 1,
            initializer=set_up,
            initargs=[arguments.out.absolute(), Path.cwd()],
        )
    )
