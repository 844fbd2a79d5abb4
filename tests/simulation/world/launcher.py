"""Starts a program alone or on ranks, and ends it as `mpiexec` would."""

import signal
from functools import partial

from aiompq._system import system

from .communicators import World
from .kernel import never

_LONGEST_START = 0.01
_SECONDS_TO_ABORT = 0.3
_LONGEST_REACTION = 0.1


class Launcher:
    def __init__(self, kernel, watcher):
        self._kernel = kernel
        self._watcher = watcher
        self._finalizing = set()
        self.ranks = []
        self.world = None
        self.aborted_with = None

    def start_alone(self, program):
        main = partial(system.process.run_program, partial(program, None))
        self.ranks = [self._kernel.spawn("rank 0", "host0", main)]

    def start_ranks(self, program, hosts, mpi, lenient):
        """A `lenient` launcher lets the others live when a rank dies, as `srun` may."""
        self._is_lenient = lenient
        self.world = World(self._kernel, mpi, self._watcher, self._abort)
        for rank, host in enumerate(hosts):
            process = self._kernel.spawn(f"rank {rank}", host, partial(self._run, program, rank))
            process.at_death.append(partial(self._kernel.notify, self.world.waitlist))
            if not mpi.fault_tolerant:
                process.at_death.append(partial(self._react_to_the_end_of, process))
            self.ranks.append(process)
        self.ends = self.world.connect(self.ranks)

    def status(self):
        """Under ULFM the death of a worker is no failure."""
        statuses = [self.aborted_with, *(process.status for process in self.ranks)]
        if self.world is not None and self.world.mpi.fault_tolerant:
            statuses = [self.ranks[0].status, *(s for s in statuses if s and s > 0)]
        return next((status for status in statuses if status), 0)

    def kill_all(self):
        for process in self.ranks:
            self._kernel.kill(process, -signal.SIGKILL)

    def _run(self, program, rank):
        kernel = self._kernel

        def main():
            kernel.wait_in_c(never, timeout=_LONGEST_START * kernel.rng.random())
            program(self.ends[rank])

        status = system.process.run_program(main)
        if self.ends[rank].aborts_at_exit and self.world.mpi.fault_tolerant:
            kernel.note("has the launcher end the run")
            self.kill_all()
            kernel.call()
        if self.ends[rank].aborts_at_exit:
            self._abort(1)
        if not self.ends[rank].closed:
            # It has failed outside a run. The real library ends such a rank with an alarm.
            return -signal.SIGALRM
        self._finalize()
        return status

    def _finalize(self):
        self._finalizing.add(self._kernel.current.process)
        if self.world.mpi.fault_tolerant:
            return
        if len(self._finalizing) == len(self.ranks):
            self._kernel.notify(self.world.waitlist)

        def all_are_here():
            return all(rank in self._finalizing or not rank.alive for rank in self.ranks)

        self._kernel.wait_in_c(all_are_here, [self.world.waitlist])

    def _abort(self, status):
        kernel = self._kernel
        kernel.note(f"aborts with status {status}")
        kernel.wait_in_c(never, timeout=_SECONDS_TO_ABORT)
        if self.world.mpi.fault_tolerant:
            kernel.exit(-signal.SIGKILL)
        self.aborted_with = self.aborted_with or status
        self.kill_all()
        kernel.call()

    def _react_to_the_end_of(self, process):
        # Any launcher ends a run that loses a rank before MPI has come up, and the ranks have met.
        have_met = self._is_lenient and all(end.has_received for end in self.ends[1:])
        if process.status < 0 and not have_met:
            delay = _LONGEST_REACTION * self._kernel.rng.random()
            self._kernel.at(self._kernel.now + delay, self.kill_all)
