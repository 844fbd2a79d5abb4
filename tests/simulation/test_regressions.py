"""Faults that need a cluster to go wrong at one moment, each as a plan under many schedules."""

import signal

import pytest

from .programs.plans import (
    ALWAYS,
    Activity,
    Collective,
    Cue,
    Effort,
    Exit,
    Fault,
    Form,
    Handling,
    JobPlan,
    Launch,
    Misdeed,
    Mishap,
    Program,
    Send,
    Source,
    Submit,
    Supervise,
    Trouble,
    Work,
)
from .run import simulate
from .story import tell


def queue(*jobs, name="q1", **details):
    return Program([[Activity(name, Form.ASYNC_FOR, list(jobs), **details)]])


def launch(workers, *programs, on_ranks=True, processes=False, **details):
    options = {"grace": 0.5, "batching": True, "forward_logs": True, "processes": processes}
    return Launch(workers, on_ranks, options, programs=list(programs), **details)


def stuck(name, **options):
    return JobPlan(
        name, [Trouble(Misdeed.SWALLOW, ALWAYS, seconds=1e6)], {"timeout": 0.1, **options}
    )


def retry_in_a_queue_that_the_write_off_has_failed():
    pinned = [JobPlan(f"j{3 + rank}", [], {"worker": rank}) for rank in (1, 2)]
    return [launch(2, queue(stuck("j2", retries=1, priority=1), *pinned))]


def wide_job_on_a_thread_that_is_replaced():
    return [launch(1, queue(stuck("j2", ranks=1)), on_ranks=False)]


def rank_fails_just_after_the_first_has_timed_out():
    steps = [Trouble(Misdeed.OVERRUN, ALWAYS, member=1)]
    wide = JobPlan("j2", steps, {"ranks": 2, "timeout": 0.1})
    death = Fault(Mishap.KILL_WORKER, Cue.OVERRUN, 1, delay=0.12)
    return [launch(2, queue(wide), fault_tolerant=True, faults=[death])]


def child_dies_between_two_bosses():
    first = queue(JobPlan("j2"), JobPlan("j3", [Work(Effort.C, 0.3)], {"worker": 2}))
    first.exit, first.exit_after = Exit.RETURN, 0.1
    second = queue(*(JobPlan(f"j{n}") for n in range(5, 12)), name="q4")
    death = Fault(Mishap.KILL_CHILD, Cue.EVENT, 1, delay=0.2)
    return [launch(2, first, second, processes=True, faults=[death])]


def executor_in_a_job_inherits_a_share_after_a_resume():
    below = Program([[Activity("q4", Form.MAP, [JobPlan("j5")], inherits_share=True)]], True)
    supervisor = JobPlan("j3", [Work(Effort.SLEEP, 0.4), Supervise(below)], {"ranks": 2})
    program = queue(JobPlan("j2", [Submit(supervisor)]), has_journal=True, share_size=100)
    kill = Fault(Mishap.KILL_ALL, Cue.EVENT, 1, delay=0.3)
    return [launch(2, program, faults=[kill]), launch(2, program)]


def timed_job_shares_a_batch_with_one_that_holds_the_gil():
    timed = {"timeout": 0.2}
    jobs = [JobPlan(f"j{n}", [], timed if n % 2 else {}) for n in range(2, 30)]
    return [launch(1, queue(*jobs, JobPlan("j30", [Work(Effort.GIL, 1.5)])))]


def wide_job_waits_to_regroup_with_a_rank_that_nobody_can_kill():
    deaf = JobPlan("j2", [Trouble(Misdeed.HOLD_GIL, ALWAYS, seconds=1e6)], {"timeout": 0.1})
    crash = JobPlan("j3", [Trouble(Misdeed.CRASH, 1, member=1)], {"ranks": 2})
    return [launch(4, queue(deaf, crash, collects=True), fault_tolerant=True, hosts=5)]


def large_value_is_shared_while_children_start():
    return [launch(4, queue(JobPlan("j2"), share_size=40_000), processes=True, hosts=2)]


def worker_is_signalled_while_an_executor_closes_for_an_error():
    first = Program([[Activity("q1", Form.MAP, [JobPlan("j2", [Work(Effort.C, 0.4)])])]], True)
    first.exit, first.exit_after = Exit.RAISE, 0.1
    second = Program([[Activity("q3", Form.MAP, [JobPlan("j4")], delay=1)]], True)
    stop = Fault(Mishap.SIGNAL_WORKER, Cue.EVENT, 1, delay=0.2, signal=signal.SIGTERM)
    return [launch(1, first, second, faults=[stop])]


def late_job_is_cancelled_after_a_result_that_a_resume_has_added():
    def program(*jobs):
        return queue(*jobs, source=Source.SUBMIT, gap=0.3, has_journal=True, has_other_inputs=True)

    late = JobPlan("j3", is_late=True)
    cancelled = JobPlan("j3", is_late=True, cancel_after=0)
    return [
        launch(1, program(JobPlan("j2"), late)),
        launch(1, program(JobPlan("j2"), JobPlan("j4"), late)),
        launch(1, program(JobPlan("j2"), JobPlan("j4"), cancelled)),
    ]


def worker_is_signalled_just_after_a_result_and_a_tell():
    """The result comes before the second tell. Without their marks a resume would swap them."""
    first = Send("t5", is_ask=False, handling=Handling.SLEEP, amount=0.2)
    second = Send("t6", is_ask=False)
    teller = JobPlan("j4", [Work(Effort.SLEEP, 0.1), first, second])
    slow = JobPlan("j7", [Work(Effort.SLEEP, 0.5)])
    program = queue(JobPlan("j2"), JobPlan("j3"), teller, slow, has_journal=True, seconds=0.3)
    stop = Fault(Mishap.SIGNAL_WORKER, Cue.EVENT, 11, delay=0, signal=signal.SIGTERM)
    return [launch(1, program, faults=[stop]), launch(1, program)]


def ctrl_c_comes_twice_while_an_executor_closes_for_an_error():
    deaf = JobPlan("j2", [Trouble(Misdeed.SWALLOW, ALWAYS, seconds=0.45)])
    program = Program([[Activity("q1", Form.MAP, [deaf])]], True)
    program.exit, program.exit_after = Exit.RAISE, 0.05
    faults = [
        Fault(Mishap.SIGNAL_BOSS, Cue.EVENT, 1, delay=delay, signal=signal.SIGINT)
        for delay in (0.1, 0.25)
    ]
    return [launch(2, program, faults=faults)]


def failed_call_runs_again_through_a_signal_that_the_program_handles():
    steps = [Work(Effort.SLEEP, 0.1), Send("t3", is_ask=True), Trouble(Misdeed.RAISE, ALWAYS)]
    call = Activity("c4", Form.CALL, [JobPlan("j2", steps)])
    gather = Activity("q1", Form.GATHER, parts=[call])
    gather.share_journal("q1")
    program = Program([[gather]])
    stop = Fault(Mishap.SIGNAL_ALL, Cue.EVENT, 2, delay=0.02, signal=signal.SIGTERM)
    return [launch(1, program), launch(1, program, faults=[stop], handles_sigterm=True)]


def journalled_calls_that_tell(**options):
    def call(number):
        handling = Handling.SLEEP if number % 2 else Handling.AT_ONCE
        send = Send(f"t{number + 2}", is_ask=False, handling=handling)
        return Activity(f"c{number}", Form.CALL, [JobPlan(f"j{number + 1}", [send], options)])

    gather = Activity("q1", Form.GATHER, parts=[call(number) for number in range(2, 38, 3)])
    gather.share_journal("q1")
    return Program([[gather]])


def run_stops_while_calls_wait_for_their_turn():
    program = journalled_calls_that_tell()
    stop = Fault(Mishap.SIGNAL_BOSS, Cue.EVENT, 12, delay=0, signal=signal.SIGTERM)
    return [launch(2, program, faults=[stop], on_ranks=False), launch(2, program, on_ranks=False)]


def tells_are_handled_after_a_frame_that_has_stopped_the_run():
    program = journalled_calls_that_tell(atomic=True)
    stop = Fault(Mishap.SIGNAL_WORKER, Cue.EVENT, 19, delay=0, signal=signal.SIGTERM)
    return [launch(1, program, faults=[stop]), launch(1, program)]


@pytest.mark.parametrize(
    "plan",
    [
        retry_in_a_queue_that_the_write_off_has_failed,
        wide_job_on_a_thread_that_is_replaced,
        rank_fails_just_after_the_first_has_timed_out,
        child_dies_between_two_bosses,
        executor_in_a_job_inherits_a_share_after_a_resume,
        timed_job_shares_a_batch_with_one_that_holds_the_gil,
        wide_job_waits_to_regroup_with_a_rank_that_nobody_can_kill,
        large_value_is_shared_while_children_start,
        worker_is_signalled_while_an_executor_closes_for_an_error,
        late_job_is_cancelled_after_a_result_that_a_resume_has_added,
        worker_is_signalled_just_after_a_result_and_a_tell,
        run_stops_while_calls_wait_for_their_turn,
        tells_are_handled_after_a_frame_that_has_stopped_the_run,
        failed_call_runs_again_through_a_signal_that_the_program_handles,
        ctrl_c_comes_twice_while_an_executor_closes_for_an_error,
    ],
)
def test_under_many_schedules(plan):
    for seed in range(20):
        outcome = simulate(seed, launches=plan())
        assert outcome.failure is None, tell(outcome, whole=False)


def test_a_short_wide_job_ends_in_step_at_a_close():
    """The checks of every seed excuse a rank that waits in a collective. This does not."""
    for seed in range(60):
        steps = [Work(Effort.SLEEP, 0.01), Collective(), Work(Effort.SLEEP, 0.01), Collective()]
        program = queue(JobPlan("j2", steps, {"ranks": 3}))
        program.exit = Exit.RETURN
        program.exit_after = seed / 1000
        outcome = simulate(seed, launches=[launch(3, program)])
        story = tell(outcome, whole=True) if outcome.failure else str(outcome.happenings)
        assert outcome.failure is None and "not stopped after" not in story, story


def test_ranks_are_not_released_while_an_interrupted_executor_opens():
    """Opening takes so little time that the signal has to be aimed at it."""
    job = JobPlan("j2", [Work(Effort.SLEEP, 0.1)])
    program = Program([[Activity("q1", Form.MAP, [job])]], True)
    (calm,) = simulate(0, launches=[launch(2, program)]).happenings
    opened_at = next(each.time for each in calm if each.thread == "rank 0 (boss)")
    for microseconds in range(-100, 100, 5):
        delay = opened_at + microseconds * 1e-6
        ctrl_c = Fault(Mishap.SIGNAL_BOSS, Cue.EVENT, 0, delay=delay, signal=signal.SIGINT)
        outcome = simulate(0, launches=[launch(2, program, faults=[ctrl_c])])
        assert outcome.failure is None, tell(outcome, whole=False)


def test_workers_do_not_wait_for_a_sub_supervisor_that_never_came():
    """The boss is blocked, so the job and the close arrive together. Few schedules show it."""
    for seed in range(200):
        below = queue(JobPlan("j4"), name="q3")
        program = queue(JobPlan("j2", [Supervise(below)], {"ranks": 3}))
        program.strands.insert(0, [Activity("q5", Form.BROADCAST, [])])
        program.strands.append([Activity("b6", Form.BLOCK, [], delay=0.001, seconds=0.1)])
        program.exit = Exit.RAISE
        program.exit_after = 0.009
        outcome = simulate(seed, launches=[launch(3, program, fault_tolerant=True, hosts=2)])
        assert outcome.failure is None, tell(outcome, whole=False)
