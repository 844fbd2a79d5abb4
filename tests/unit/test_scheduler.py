"""The scheduler against model workers, with messages delayed in every possible order."""

from collections import Counter, deque

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from aiompq._job import DEFAULT_OPTIONS, JobOptions, ranks_named_by
from aiompq._scheduler.planning import Abandon, AskToShed, Assign, AssignWide, RecallUnstarted, plan
from aiompq._scheduler.roster import Roster, Status
from aiompq._scheduler.scheduler import Move, Scheduler
from aiompq._scheduler.work import Backlog, Chunk, Lane
from tests.validate import validate

# A job is (priority, the ranks that it names, children).
named_ranks = st.sampled_from([()] * 8 + [(1,), (2,), (1, 2), (2, 3, 4)])
trees = st.recursive(
    st.tuples(st.sampled_from([0, 0, 0, 1, -1]), named_ranks, st.just(())),
    lambda children: st.tuples(st.just(0), st.just(()), st.lists(children, max_size=6).map(tuple)),
    max_leaves=15,
)
choice = st.integers(0, 1000)
seconds = st.sampled_from([1e-6, 1e-6, 1e-6, 1e-3, 0.5, 10])


def chunk_of(lane, items, options=DEFAULT_OPTIONS, function="f"):
    return Chunk(lane, function, None, options, list(items), 8 * len(items))


class ModelWorker:
    def __init__(self):
        self.inbox, self.outbox, self.jobs = deque(), deque(), deque()


class Cluster(RuleBasedStateMachine):
    @initialize(workers=st.integers(1, 4), batching=st.booleans())
    def start(self, workers, batching):
        self.size = workers
        hosts = {rank: f"host {rank // 2}" for rank in range(1, workers + 1)}
        self.scheduler = Scheduler(Roster(hosts), batching, hosts=hosts)
        self.workers = {rank: ModelWorker() for rank in self.scheduler.workers}
        self.retired = set()
        shared = Backlog()
        self.lanes = [Lane(Backlog()), Lane(Backlog()), Lane(shared), Lane(shared)]
        self.open = {lane: set() for lane in self.lanes}  # the ids that each lane still owes
        self.executions, self.accepted, self.excused = Counter(), Counter(), Counter()

    def add(self, lane, jobs, merge):
        for tree in jobs:
            priority, named, _ = tree
            ranks = frozenset(min(rank, self.size) for rank in named)
            options = JobOptions(priority, ranks if len(ranks) > 1 else min(ranks, default=None))
            chunk = chunk_of(lane, [tree], options if priority or ranks else DEFAULT_OPTIONS)
            if self.scheduler.add(chunk, merge=merge):
                self.open[lane].add(chunk.first)
            else:
                assert not self.permitted(chunk)

    def permitted(self, chunk):
        available = self.workers.keys() - self.retired
        return available & (ranks_named_by(chunk.options) or available)

    def plan(self):
        for order in plan(self.scheduler):
            if isinstance(order, Assign):
                jobs = [(r.first + i, item) for r in order.chunks for i, item in enumerate(r.items)]
                for chunk in order.chunks:
                    permitted = self.permitted(chunk)
                    assert order.rank in (permitted - chunk.failed_on or permitted)
                assert not any(
                    chunk.lane.backlog.pauses or chunk.withdrawn for chunk in order.chunks
                )
                assert self.scheduler.roster.takes_jobs(order.rank)
                self.workers[order.rank].inbox.append(jobs)
            elif isinstance(order, AssignWide):
                assert self.retired.isdisjoint(order.ranks)
                assert len(set(order.ranks)) == order.job.options.ranks
                assert not (order.job.lane.backlog.pauses or order.job.withdrawn)
                self.excused[order.job.first] += len(order.ranks) - 1
                for rank in order.ranks:
                    assert self.scheduler.workers[rank].count == 1
                    self.workers[rank].inbox.append([(order.job.first, order.job.items[0])])
            elif isinstance(order, Move):
                assert order.source == order.job.options.worker != order.target
                assert order.target not in self.retired
            elif isinstance(order, RecallUnstarted | Abandon):
                self.workers[order.rank].inbox.append(None)
        validate(self.scheduler)
        if job := self.scheduler.take_stranded():
            assert len(self.permitted(job)) < (job.options.ranks or 1)
            self.open[job.lane] -= set(range(job.first, job.last + 1))
            self.plan()

    def give_up(self, job):
        self.scheduler.give_up(job)
        self.open[job.lane].remove(job.first)

    @rule(lane=choice, tree=trees, ranks=st.integers(1, 4), kept=st.booleans())
    def submit_wide_or_kept(self, lane, tree, ranks, kept):
        lane = self.lanes[lane % 4]
        options = JobOptions(worker=self.worker(ranks)[0]) if kept else JobOptions(ranks=ranks)
        job = chunk_of(lane, [tree], options)
        job.movable = kept
        if self.scheduler.add(job):
            self.open[lane].add(job.first)
        else:
            assert len(self.permitted(job)) < (1 if kept else ranks)
        self.plan()

    @rule(pick=choice)
    def arguments_arrive(self, pick):
        if moving := list(self.scheduler.moving.items()):
            job, move = moving[pick % len(moving)]
            self.scheduler.put_back(job, move.target)
            self.plan()

    def worker(self, pick):
        rank = sorted(self.workers)[pick % len(self.workers)]
        return rank, self.workers[rank]

    @rule(lane=choice, jobs=st.lists(trees, min_size=1, max_size=12))
    def submit(self, lane, jobs):
        self.add(self.lanes[lane % 4], jobs, merge=True)
        self.plan()

    @rule(pick=choice, which=choice)
    def transfer(self, pick, which):
        old, new = self.lanes[2:]
        held = self.scheduler.workers[self.worker(pick)[0]].held
        if chunks := [chunk for chunk in held if chunk.lane is old and not chunk.withdrawn]:
            chunk = chunks[which % len(chunks)]
            job = chunk.first + which % len(chunk.items)
            moved = self.scheduler.transfer(chunk, job, new)
            assert (moved.first, moved.last) == (job, job)
            moved.index, new.next_index = new.next_index, new.next_index + 1
            self.open[old].remove(job)
            self.open[new].add(job)
            self.plan()

    @rule(pick=choice)
    def worker_reads(self, pick):
        _, worker = self.worker(pick)
        if worker.inbox:
            if jobs := worker.inbox.popleft():
                worker.jobs += jobs
            else:
                self.worker_gives_back(pick)

    @rule(pick=choice)
    def worker_gives_back(self, pick):
        _, worker = self.worker(pick)
        if len(worker.jobs) > 1:
            worker.outbox.append(len(worker.jobs) - 1)
            worker.jobs = deque([worker.jobs[0]])

    @rule(pick=choice, count=st.integers(1, 20), took=seconds)
    def worker_runs(self, pick, count, took):
        _, worker = self.worker(pick)
        done = [worker.jobs.popleft() for _ in range(min(count, len(worker.jobs)))]
        if done:
            self.executions.update(job for job, _ in done)
            worker.outbox.append((done, took))

    @rule(pick=choice, retry=st.sampled_from([False] * 5 + [True]))
    def boss_reads(self, pick, retry):
        rank, worker = self.worker(pick)
        if not worker.outbox:
            return
        message = worker.outbox.popleft()
        if isinstance(message, int):
            self.scheduler.give_back(rank, message)
        else:
            done, took = message
            retry = retry and len(done) == 1
            for job, (_, _, children) in done:
                held = self.scheduler.workers[rank].held
                parent = next(c for c in held if c.first <= job <= c.last)
                if not (parent.withdrawn or retry):
                    self.add(parent.lane, children, merge=False)
            chunks = self.scheduler.finish(rank, len(done), took)
            assert [(r.first + i, x) for r in chunks for i, x in enumerate(r.items)] == done
            for chunk in chunks:
                if retry and not chunk.withdrawn:
                    self.scheduler.retry_after_a_failure(chunk, rank)
                    self.excused[chunk.first] += 1
                elif not chunk.withdrawn:
                    for job in range(chunk.first, chunk.last + 1):
                        self.open[chunk.lane].remove(job)
                        self.accepted[job] += 1
        self.plan()

    @rule(pick=choice, count=st.integers(1, 20))
    def round_trip(self, pick, count):
        self.worker_reads(pick)
        self.worker_runs(pick, count, 1e-6)
        self.boss_reads(pick, False)

    @rule(lane=choice, pick=choice, everything=st.sampled_from([False] * 5 + [True]))
    def withdraw(self, lane, pick, everything):
        lane = self.lanes[lane % 4]
        if everything:
            self.scheduler.withdraw_all(lane)
            self.open[lane].clear()
        elif self.open[lane]:
            job = sorted(self.open[lane])[pick % len(self.open[lane])]
            assert self.scheduler.withdraw(lane, job).first == job
            assert self.scheduler.withdraw(lane, job) is None
            self.open[lane].remove(job)
        self.plan()

    @rule(lane=st.integers(0, 1), paused=st.booleans())
    def pause(self, lane, paused):
        change = self.scheduler.pause if paused else self.scheduler.resume
        change(self.lanes[lane].backlog, "a test")
        self.plan()

    @rule(pick=choice, drains=st.booleans())
    def drain(self, pick, drains):
        rank, _ = self.worker(pick)
        (self.scheduler.drain if drains else self.scheduler.take_back)(rank)
        self.plan()

    @rule(pick=choice, really=st.sampled_from([False] * 3 + [True]))
    def retire(self, pick, really):
        rank, _ = self.worker(pick)
        if really and rank not in self.retired:
            self.retired.add(rank)
            self.scheduler.retire(rank, [lane.backlog for lane in self.lanes])
            self.plan()

    @rule(pick=choice)
    def interrupt(self, pick):
        rank, _ = self.worker(pick)
        if self.scheduler.workers[rank].count:
            self.scheduler.interrupted(rank)

    @rule(pick=choice)
    def greet(self, pick):
        self.scheduler.greeted(self.worker(pick)[0])

    @rule(allowed=st.booleans())
    def allow_reservations(self, allowed):
        self.scheduler.allow_reservations(allowed)
        self.plan()

    @rule(pick=choice, really=st.sampled_from([False] * 3 + [True]))
    def worker_dies(self, pick, really):
        if len(self.workers) == 1 or not really:
            return
        rank, _ = self.worker(pick)
        self.forget(rank)
        del self.workers[rank]
        for job, move in list(self.scheduler.moving.items()):
            if rank in (move.source, move.target):
                self.give_up(job)
        for chunk in self.scheduler.lose(rank, [lane.backlog for lane in self.lanes]):
            assert chunk.deaths == 3
            self.open[chunk.lane] -= set(range(chunk.first, chunk.last + 1))
        self.plan()

    def forget(self, rank):
        """What a worker has run but the boss has not heard of may run again."""
        for message in self.workers[rank].outbox:
            if not isinstance(message, int):
                self.excused.update(job for job, _ in message[0])

    @rule(workers=st.integers(1, 4), really=st.sampled_from([False] * 5 + [True]))
    def restart(self, workers, really):
        """As from a journal: a new scheduler gets the unfinished jobs, under their old indices."""
        if not really:
            return
        self.no_job_runs_or_counts_twice()
        old = self.lanes
        self.start(workers, batching=True)
        for before, lane in zip(old, self.lanes, strict=True):
            lane.next_index = before.next_index
            for chunk in before.chunks.values():
                twin = chunk_of(lane, chunk.items, chunk.options)
                if self.scheduler.add(twin, chunk.index, merge=True):
                    self.open[lane].update(range(twin.first, twin.last + 1))
            indices = [r.index + n for r in lane.chunks.values() for n in range(len(r.items))]
            assert len(set(indices)) == len(indices) == lane.unfinished
        self.plan()

    @invariant()
    def lanes_end_exactly_with_their_last_job(self):
        for lane, jobs in self.open.items():
            assert lane.unfinished == len(jobs)
        assert self.scheduler.waiting == sum(lane.waiting for lane in self.lanes)

    @invariant()
    def no_job_runs_or_counts_twice(self):
        assert all(count <= 1 + self.excused[job] for job, count in self.executions.items())
        assert all(count == 1 for count in self.accepted.values())

    def teardown(self):
        if not hasattr(self, "lanes"):
            return
        self.pause(0, False)
        self.pause(1, False)
        for pick in range(len(self.workers)):
            self.drain(pick, False)
        workers = self.workers.values()
        while self.scheduler.moving or any(w.inbox or w.outbox or w.jobs for w in workers):
            self.arguments_arrive(0)
            for pick in range(len(self.workers)):
                self.round_trip(pick, 7)
        assert not any(self.open.values())
        assert (self.scheduler.waiting, self.scheduler.held, self.scheduler.memory) == (0, 0, 0)
        self.no_job_runs_or_counts_twice()


@pytest.mark.parametrize("examples", [20, pytest.param(150, marks=pytest.mark.slow)])
def test_a_cluster(examples):
    limits = settings(max_examples=examples, stateful_step_count=60)
    run_state_machine_as_test(Cluster, settings=limits)


def warmed_up(workers, seconds_each):
    scheduler = Scheduler(Roster(range(1, workers + 1)))
    for _ in range(20):
        scheduler.sizer.record("f", seconds_each)
    return scheduler


def sizes(plan):
    return [sum(len(chunk.items) for chunk in order.chunks) for order in plan]


def test_tiny_jobs_are_batched_and_prefetched():
    scheduler, lane = warmed_up(1, 1e-5), Lane(Backlog())
    scheduler.add(chunk_of(lane, range(2000)))
    assert sizes(plan(scheduler)) in ([200, 200], [199, 199])


def test_few_jobs_are_spread_even_if_they_look_tiny():
    scheduler = warmed_up(8, 1e-6)
    scheduler.add(chunk_of(Lane(Backlog()), range(8)))
    assert sizes(plan(scheduler)) == [1] * 8


def test_long_and_unknown_jobs_are_never_batched():
    for function, messages in (("f", 2), ("new", 4)):
        scheduler = warmed_up(2, 60)
        scheduler.add(chunk_of(Lane(Backlog()), range(100), function=function))
        assert sizes(plan(scheduler)) == [1] * messages


def test_an_idle_worker_makes_a_busy_one_return_its_batch():
    scheduler = warmed_up(2, 1e-6)
    scheduler.add(chunk_of(Lane(Backlog()), range(100)))
    plan(scheduler)
    scheduler.finish(2, scheduler.workers[2].count, 1e-4)
    while plan(scheduler) != [RecallUnstarted(1)]:
        scheduler.finish(2, scheduler.workers[2].count, 1e-4)
    assert scheduler.waiting == 0


def test_queues_take_turns_whatever_their_priorities():
    scheduler, lanes = Scheduler(Roster([1]), batching=False), [Lane(Backlog()), Lane(Backlog())]
    scheduler.add(chunk_of(lanes[0], range(9), JobOptions(priority=5)))
    scheduler.add(chunk_of(lanes[1], range(9)))
    order = []
    for _ in range(6):
        order += [lanes.index(assign.chunks[0].lane) for assign in plan(scheduler)]
        scheduler.finish(1, 1, 1.0)
    assert order == [0, 1, 0, 1, 0, 1]


def test_a_paused_queue_is_not_asked_to_shed_until_it_resumes():
    scheduler, lane = Scheduler(Roster([1, 2])), Lane(Backlog())
    scheduler.add(chunk_of(lane, [0]))
    plan(scheduler)
    scheduler.set_sheddable(1, True)
    scheduler.pause(lane.backlog, "a test")
    assert plan(scheduler) == []
    scheduler.resume(lane.backlog, "a test")
    assert plan(scheduler) == [AskToShed(1, 1)]
    assert plan(scheduler) == []


@pytest.mark.parametrize(("seconds", "prefetched"), [((1, 1), 1), ((1, 0.5), 0)])
def test_the_last_long_inputs_are_prefetched_only_if_their_times_are_steady(seconds, prefetched):
    scheduler = Scheduler(Roster([1, 2]))
    for took in seconds:
        scheduler.sizer.record("f", took)
    scheduler.add(chunk_of(Lane(Backlog()), range(3)), 0)
    assert sizes(plan(scheduler)) == [1] * (2 + prefetched)


def test_a_wide_job_gets_the_fewest_hosts_and_leaves_the_rest_alone():
    hosts = {rank: "abc"[rank // 4] for rank in range(1, 12)}
    scheduler, lane = Scheduler(Roster(hosts), batching=False, hosts=hosts), Lane(Backlog())
    scheduler.add(chunk_of(lane, range(11)))
    plan(scheduler)
    scheduler.add(chunk_of(lane, [0], JobOptions(ranks=4)))
    scheduler.add(chunk_of(lane, range(9)))
    for rank, takes_another in ((1, True), (4, False), (8, True), (5, False), (6, False)):
        scheduler.finish(rank, 1, 1.0)
        assert [order.rank for order in plan(scheduler)] == [rank] * takes_another
    scheduler.finish(7, 1, 1.0)
    assert [order.ranks for order in plan(scheduler)] == [[4, 5, 6, 7]]


def test_wide_jobs_that_came_as_one_chunk_are_withdrawn_while_one_gathers():
    hosts = dict.fromkeys([1, 2], "a")
    scheduler, lane = Scheduler(Roster(hosts), hosts=hosts), Lane(Backlog())
    scheduler.add(chunk_of(Lane(Backlog()), [0]))
    plan(scheduler)
    scheduler.add(chunk_of(lane, range(2), JobOptions(ranks=2)))
    assert plan(scheduler) == []
    scheduler.withdraw_all(lane)
    assert (scheduler.gathering, scheduler.waiting, lane.backlog.waiting) == (None, 0, 0)
    scheduler.finish(1, 1, 1.0)
    assert plan(scheduler) == []


def test_a_draining_worker_finishes_its_jobs_and_gets_no_more():
    scheduler, lane = Scheduler(Roster([1]), batching=False), Lane(Backlog())
    scheduler.add(chunk_of(lane, range(2)))
    plan(scheduler)
    scheduler.drain(1)
    scheduler.interrupted(1)
    assert (scheduler.drained, scheduler.busy) == (set(), 1)
    scheduler.finish(1, 1, 1.0)
    assert (plan(scheduler), scheduler.drained, scheduler.busy) == ([], {1}, 0)
    assert scheduler.roster.status(1) is Status.DRAINING
    scheduler.take_back(1)
    assert sizes(plan(scheduler)) == [1]


def test_a_wide_job_passes_one_that_may_not_reserve():
    hosts = dict.fromkeys([1, 2, 3], "a")
    scheduler = Scheduler(Roster(hosts), hosts=hosts)
    for ranks in (None, 3, 2):
        scheduler.add(chunk_of(Lane(Backlog()), [0], JobOptions(ranks=ranks)))
    assert [type(order) for order in plan(scheduler)] == [Assign]
    scheduler.allow_reservations(False)
    assert [order.ranks for order in plan(scheduler)] == [[2, 3]]
