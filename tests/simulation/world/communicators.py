"""The communicators of wide jobs, with collectives that block as MPI's do."""

from collections import Counter, defaultdict
from functools import partial

from aiompq._transport.base import Communicators, Traffic

from .kernel import never
from .network import Endpoint

_SECONDS_BETWEEN_TESTS = 2e-3
_SECONDS_BETWEEN_CHECKS = 0.05


class CollectiveFailed(Exception):
    """Under ULFM, a member has died or the communicator has been revoked."""


class Group:
    """What the ranks of one communicator have in common."""

    def __init__(self, world, processes):
        self.world = world
        self.processes = processes
        self.size = len(processes)
        self.revoked = False
        self.arrivals = defaultdict(list)  # It has what each rank has brought to each collective.
        self.children = {}
        self.freed_by = set()

    def is_broken(self):
        has_died = not all(process.alive for process in self.processes)
        return self.world.mpi.fault_tolerant and (self.revoked or has_died)

    def revoke(self):
        self.revoked = True
        self.world.kernel.notify(self.world.waitlist)

    def meet(self, occasion, size, value):
        """Wait until `size` ranks have come for this occasion. Returns the values of them all."""
        kernel = self.world.kernel
        kernel.call()
        values = self.arrivals[occasion]
        if not self.revoked:
            values.append(value)
            kernel.notify(self.world.waitlist)
        if len(values) < size:
            with self.world.watcher.waiting_in_a_collective(
                is_revocable=self.world.mpi.fault_tolerant
            ):
                kernel.wait_in_c(
                    lambda: len(values) == size or self.is_broken(), [self.world.waitlist]
                )
        if len(values) < size or self.revoked:
            raise CollectiveFailed
        return values


class Comm:
    """What a job gets as `worker.comm`."""

    def __init__(self, group, rank):
        self.group = group
        self.rank = rank
        self.size = group.size
        self.collectives = 0
        self.completed = 0

    def allreduce(self, value):
        self.collectives += 1
        values = self.group.meet(self.collectives, self.size, value)
        self.completed += 1
        return sum(values)


class World:
    """What all the communicators of one launch have in common."""

    def __init__(self, kernel, mpi, watcher, abort):
        self.kernel = kernel
        self.mpi = mpi
        self.watcher = watcher
        self.abort = abort
        self.waitlist = []  # Every thread in a collective is here.
        self.of_jobs = []

    def connect(self, processes):
        """A transport for each of these processes."""
        ends = Endpoint.connect(self.kernel, self.mpi, len(processes), self.abort)
        parents = _Parents(self, processes)
        for end, process in zip(ends, processes, strict=True):
            end.communicators = _Communicators(self, parents, process)
            end.belongs_to(process)
        return ends


class _Parents:
    """The communicator from which a transport's jobs get theirs, and each that replaces it."""

    def __init__(self, world, processes):
        self.everyone = processes
        self._world = world
        self._groups = [Group(world, processes)]
        self.regroupings = Counter()  # It counts how often each process has asked to shrink.

    def current(self, process, check=lambda: None):
        """Shrinking waits for every living rank."""
        wanted = self.regroupings[process]

        def all_have_asked():
            living = (other for other in self.everyone if other.alive)
            return all(self.regroupings[other] >= wanted for other in living)

        if len(self._groups) <= wanted:
            with self._world.watcher.waiting_in_a_collective(is_revocable=False):
                while not all_have_asked():
                    check()
                    waitlists = [self._world.waitlist]
                    self._world.kernel.wait_in_c(all_have_asked, waitlists, _SECONDS_BETWEEN_CHECKS)
        while len(self._groups) <= wanted:
            self._groups.append(Group(self._world, [p for p in self.everyone if p.alive]))
        return self._groups[wanted]

    def has_left(self, process, group):
        return self.regroupings[process] > self._groups.index(group)


class _Communicators(Communicators):
    def __init__(self, world, parents, process):
        self._world = world
        self._kernel = world.kernel
        self._parents = parents
        self._process = process
        self._made = Counter()

    def make(self, ranks, check_regrouping, is_interrupted):
        parent = self._parents.current(self._process, check_regrouping)
        members = [self._parents.everyone[rank] for rank in ranks]
        if not set(members) <= set(parent.processes):
            raise CollectiveFailed
        self._made[parent, *ranks] += 1
        occasion = *ranks, self._made[parent, *ranks]
        if self._world.mpi.fault_tolerant:
            self._rendezvous(parent, occasion, len(ranks), is_interrupted)
        else:
            parent.meet(occasion, len(ranks), None)
        if occasion not in parent.children:
            parent.children[occasion] = Group(self._world, members)
            self._world.of_jobs.append(parent.children[occasion])
        return Comm(parent.children[occasion], members.index(self._process))

    def _rendezvous(self, parent, occasion, size, is_interrupted):
        """All go on, or none does. No revocation reaches a rank that waits here."""
        self._kernel.call()
        votes = parent.arrivals[occasion]
        votes.append(not parent.is_broken())
        while all(votes) and len(votes) < size:
            has_regrouped = self._parents.has_left(self._process, parent)
            if parent.is_broken() or has_regrouped or is_interrupted():
                votes.append(False)
            else:
                self._kernel.wait(lambda: len(votes) >= size, timeout=_SECONDS_BETWEEN_TESTS)
        if not all(votes):
            raise CollectiveFailed

    def make_revocable(self, comm):
        comm.allreduce(0)

    def connect(self, comm, check):
        group = comm.group
        comm.collectives += 1
        occasion = comm.collectives
        arrivals = group.arrivals[occasion]
        arrivals.append(None)
        while len(arrivals) < comm.size:
            if group.is_broken():
                raise CollectiveFailed
            check()
            self._kernel.wait(never, timeout=_SECONDS_BETWEEN_TESTS)
        comm.completed += 1
        if occasion not in group.children:
            group.children[occasion] = self._world.connect(group.processes)
        return group.children[occasion][comm.rank]

    def revoke(self, comm):
        self._revoke_soon(comm.group)

    def free(self, comm):
        self._kernel.call()
        group = comm.group
        under_way = any(len(values) < comm.size for values in group.arrivals.values())
        if under_way:
            self._kernel.fail("misuse of MPI", "a communicator is freed with messages under way")
        group.freed_by.add(self._process)

    def traffic(self, comm):
        is_half_done = comm.completed < comm.collectives
        return None if is_half_done else Traffic(comm.collectives, 0, comm.completed > 0)

    def have_run_out(self, error, unfreed):
        return False

    def follows_from_a_failure(self, error):
        return isinstance(error, CollectiveFailed)

    def regroup(self):
        self._kernel.call()
        self._parents.regroupings[self._process] += 1
        self._kernel.notify(self._world.waitlist)

    def close(self):
        self._parents.current(self._process)

    def _revoke_soon(self, group):
        kernel = self._kernel
        kernel.call()
        delay = self._world.mpi.longest_delay * kernel.rng.random()
        kernel.at(kernel.now + delay, partial(Group.revoke, group))
