"""Ends the run when a rank has died and the launcher lets the others live, as `srun` may.

Silence proves nothing, because a rank in a long C call is silent too. So each rank has a thread
that checks whether the other processes on its host still exist. A host can also lose all its ranks
at once. Under Slurm, an extra step therefore watches one rank on each host from outside.
"""

from __future__ import annotations

import os
import subprocess
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, NoReturn, Self

from .parts import system

_SECONDS_BETWEEN_LOOKS = 0.5
# A launcher may leave a dead rank as a zombie for as long as the others run. To look for zombies
# is slow, which would add up with many ranks on a host, so only the first few do.
_THOROUGH_RANKS = 3
# Short runs, and launchers that end the run by themselves, cost Slurm no extra step.
_SECONDS_BEFORE_STEP = 15.0
_SECONDS_TO_END_A_STEP = 3.0
# Each argument is RANK,HOSTNAME,PID NAMESPACE,PID. In another namespace, the pid means nothing.
_WATCH_SCRIPT = """
for rank in "$@"; do
    IFS=, read -r number host namespace pid <<< "$rank"
    if [ "$host $namespace" = "$HOSTNAME $(readlink /proc/self/ns/pid)" ]; then
        while [ -e "/proc/$pid" ]; do sleep 1; done
        echo "died $number"
    fi
done
"""


class Watched(NamedTuple):
    rank: int
    host: str  # It is the host's identity: its name, its boot and its namespaces.
    pid: int

    @property
    def host_name(self) -> str:
        return self.host.split()[0]

    @property
    def pid_namespace(self) -> str | None:
        words = self.host.split()
        return words[2] if len(words) > 2 else None


def whom_to_watch(ranks: Mapping[str, list[Watched]], host: str, rank: int) -> list[Watched]:
    """`ranks` is by host, the boss's first. The first rank of the second host watches the boss."""
    if rank == 0:
        return ranks[host] + [mates[0] for other, mates in ranks.items() if other != host]
    hosts = iter(ranks.values())
    boss = next(hosts)[0]
    second_host = next(hosts, None)
    watches_the_boss = second_host is not None and second_host[0].rank == rank
    return ranks[host] + ([boss] if watches_the_boss else [])


class Lookout:
    def __init__(
        self,
        rank: int,
        watched: Sequence[Watched],
        abort: Callable[[int], NoReturn],
        told_to_stop: Callable[[], object] = lambda: False,
    ) -> None:
        own_host = next((other.host for other in watched if other.rank == rank), "")
        self._told_to_stop = told_to_stop
        self._rank = rank
        self._abort = abort
        self._hosts = {other.rank: other.host_name for other in watched}
        self._near = {other.rank: other.pid for other in watched if other.host == own_host}
        # Slurm's PMIx plugin ends a step that has lost a task. Its PMI-2 plugin does not.
        environment = system.process.environment()
        under_pmi2 = "PMI_FD" in environment and "MPI_LOCALNRANKS" not in environment
        far = [other for other in watched if other.host != own_host and other.pid_namespace]
        self._far = far if under_pmi2 and "SLURM_STEP_ID" in environment else []
        self._step: subprocess.Popen[bytes] | None = None
        self._step_due = system.clock.now() + _SECONDS_BEFORE_STEP
        self._ended = system.threads.event()

    def __enter__(self) -> Self:
        self._thread = system.threads.start(self._run, "aiompq-lookout")
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        self._thread.join()
        if self._step is not None:
            _end_step(self._step)

    def hurry(self) -> None:
        """A rank does not answer, so look at the other hosts now."""
        self._step_due = 0

    def dead_nearby(self) -> list[int]:
        thorough = self._rank in sorted(self._near)[:_THOROUGH_RANKS]
        exists = system.process.exists
        return [rank for rank, pid in self._near.items() if not exists(pid, thorough)]

    def _run(self) -> None:
        while not (dead := self.dead_nearby() or self._dead_far_away()):
            if self._ended.wait(_SECONDS_BETWEEN_LOOKS):
                return
        # A rank may leave a moment before the others at a run's end. And only one should speak:
        # the first that is not held up in C code ends the rest before their turn comes.
        turn = sum(rank < self._rank and rank not in dead for rank in self._near)
        if not self._ended.wait(1 + 2 * min(turn, 20)):
            names = ", ".join(f"rank {rank} ({self._hosts[rank]})" for rank in dead)
            # A boss that has stopped the run and then aborted it has already said why.
            if not (0 in dead and self._told_to_stop()):
                system.output.complain(
                    f"{names} has died, so the run ends. Look above for a crash, or for the "
                    "out-of-memory killer. With processes=True, a job that crashes fails alone."
                )
            self._abort(1)

    def _dead_far_away(self) -> list[int]:
        if self._far and system.clock.now() > self._step_due:
            with suppress(OSError):
                self._step = _start_step(self._far)
            self._far = []
        if self._step is None or self._step.stdout is None:
            return []
        lines = (self._step.stdout.read() or b"").splitlines()
        return [int(line.split()[1]) for line in lines if line.startswith(b"died ")]


def _end_step(step: subprocess.Popen[bytes]) -> None:
    """If srun misses the signal, its tasks wait for this rank to end, so this must not wait too."""
    with step:
        step.terminate()
        try:
            step.wait(_SECONDS_TO_END_A_STEP)
        except subprocess.TimeoutExpired:
            step.kill()


def _start_step(ranks: Sequence[Watched]) -> subprocess.Popen[bytes]:
    """One task on each node of this step. If it cannot start, nobody is taken for dead."""
    env = system.process.environment()
    nodes = env.get("SLURM_STEP_NUM_NODES", "1")
    command = [
        *("srun", "--job-name=aiompq-lookout", "--overlap", "--mpi=none", "--cpu-bind=none"),
        *("--jobid", env.get("SLURM_JOB_ID", ""), "--nodelist", env.get("SLURM_STEP_NODELIST", "")),
        *("--nodes", nodes, "--ntasks", nodes, "--ntasks-per-node=1", "--wait=0"),
        *("bash", "-c", _WATCH_SCRIPT, "aiompq-lookout"),
        *(f"{each.rank},{each.host_name},{each.pid_namespace},{each.pid}" for each in ranks),
    ]
    # srun would take these for its own options. By `SRUN_OUTPUT` it would empty the job's log.
    of_slurm = "SLURM_", "SRUN_"
    kept = {k: v for k, v in env.items() if not k.startswith(of_slurm) or "CONF" in k}
    null = subprocess.DEVNULL
    step = subprocess.Popen(command, 0, stdin=null, stdout=subprocess.PIPE, stderr=null, env=kept)
    assert step.stdout is not None
    os.set_blocking(step.stdout.fileno(), False)
    return step
