"""Draws activities whose jobs are made for each other.

Some states need four or five things to meet, which separate draws would bring together once in
thousands of seeds. A situation sets up the meeting, and leaves the timing, the faults and the rest
of the program to the seed.
"""

from dataclasses import replace

from ..programs.plans import (
    ALWAYS,
    Activity,
    BreakOff,
    Effort,
    Form,
    Handling,
    JobPlan,
    Misdeed,
    Program,
    Send,
    Source,
    Submit,
    Supervise,
    Trouble,
    Way,
    Work,
)
from .features import Feature
from .jobs import KEPT_SIZE
from .troubles import draw_seconds, make_killer, tight_timeout

# The first jobs of a function travel alone, until the boss has seen that they are tiny.
_JOBS_FOR_A_BATCH = 7
_MOST_WORKERS = 5
# The boss looks for repeats among buffers of this size.
_REPEATED_SIZE = 40_000


def draw_situation(dice, setting):
    """Returns activities that run at once. Most seeds have none."""
    if setting.is_nested or not setting.has_tasks or setting.workers > _MOST_WORKERS:
        return []
    may_move = dice.has_direct_sends() and setting.workers > 1
    if may_move and dice.maybe(Feature.STUCK_JOBS, 0.4):
        return _stalled_move(dice, setting)
    may_supervise = dice.launch.on_ranks and dice.launch.any_thread and setting.workers > 1
    if may_supervise and dice.has(Feature.STUCK_JOBS) and dice.maybe(Feature.SUB_SUPERVISORS, 0.2):
        return [_stuck_below_a_stopped_supervisor(dice, setting)]
    if dice.has(Feature.JOURNALS) and dice.maybe(Feature.LATE_JOBS, 0.5):
        return [_jobs_after_the_end_of_a_queue(dice)]
    if dice.has(Feature.JOURNALS) and dice.maybe(Feature.ASKS, 0.15):
        return [_calls_that_ask_and_fail(dice)]
    if dice.has(Feature.LATE_JOBS) and dice.maybe(Feature.TIME_OUTS, 0.25):
        return [_jobs_behind_slow_stops(dice, setting)]
    has_large_values = dice.launch.processes and dice.has(Feature.LARGE_VALUES)
    if has_large_values and dice.maybe(Feature.CRASHES, 0.1):
        return [_killer_among_equal_arguments(dice, setting)]
    if dice.has(Feature.MANY_TINY_JOBS) and dice.maybe(Feature.CRASHES, 0.25):
        return [_killer_in_a_batch(dice, setting)]
    if dice.has(Feature.MANY_TINY_JOBS) and dice.maybe(Feature.TELLS, 0.1):
        return [_calls_that_tell_in_a_batch(dice, setting)]
    if dice.has(Feature.RETIRING) and dice.chance(0.15):
        return _retirement_with_a_job_in_hand(dice, setting)
    return []


def _jobs_after_the_end_of_a_queue(dice):
    """They finish in another order than they come. On a resume they may come before that end."""
    form = dice.rng.choice([Form.ASYNC_FOR, Form.FOR_EACH])
    activity = Activity(dice.name("q"), form, source=Source.SUBMIT, has_journal=True, gap=0.3)
    activity.seconds = dice.rng.choice([0, 0.001, 0.02])
    for is_late in [False] * dice.rng.randint(1, 2) + [True] * dice.rng.randint(2, 6):
        work = Work(Effort.SLEEP, dice.rng.uniform(0, 0.05))
        activity.roots.append(JobPlan(dice.name("j"), [work], is_late=is_late))
    return activity


def _calls_that_ask_and_fail(dice):
    """A resume runs them again, among the old values of the others."""
    activity = Activity(dice.name("q"), Form.GATHER)
    for _ in range(dice.rng.randint(2, 5)):
        job = JobPlan(dice.name("j"), options={"retries": dice.rng.randrange(2)})
        for _ in range(dice.rng.randint(1, 3)):
            handling = dice.rng.choice([Handling.AT_ONCE, Handling.SLEEP])
            ask = Send(dice.name("t"), True, dice.size(0.4), handling, dice.seconds(0, 0.01))
            ask.raises = dice.chance(0.1)
            job.steps += [ask, Work(Effort.SLEEP, dice.seconds(0, 0.02))]
        if dice.chance(0.6):
            job.steps.append(Trouble(Misdeed.RAISE, ALWAYS))
        activity.parts.append(Activity(dice.name("c"), Form.CALL, [job]))
    activity.share_journal(activity.name)
    return activity


def _jobs_behind_slow_stops(dice, setting):
    """Every worker is cleaning up after a time-out when more jobs of that function come."""
    activity = Activity(dice.name("q"), Form.ASYNC_FOR, source=Source.SUBMIT, collects=True)
    for _ in range(setting.workers):
        job = JobPlan(dice.name("j"), function="linger")
        _make_overrun(dice, job, Misdeed.SLOW_CLEAN_UP)
        activity.roots.append(job)
    for _ in range(dice.rng.randint(2, 3) * setting.workers + 1):
        work = Work(Effort.SLEEP, dice.seconds(0.003, 0.05))
        activity.roots.append(JobPlan(dice.name("j"), [work], function="linger", is_late=True))
    activity.awaits_interruption = True
    activity.gap = dice.seconds(0.01, 0.1)
    dice.has_slow_stop = True
    return activity


def _stuck_below_a_stopped_supervisor(dice, setting):
    """The boss above must blame the stuck rank alone, although all of them are slow to stop."""
    stuck = JobPlan(dice.name("j"))
    _make_overrun(dice, stuck, Misdeed.SWALLOW)
    below = Program([[Activity(dice.name("q"), Form.ASYNC_FOR, [stuck], collects=True)]])
    options = {"ranks": dice.rng.randint(2, setting.workers)}
    supervisor = JobPlan(dice.name("j"), [Supervise(below)], options)
    dice.has_slow_stop = True
    break_off = BreakOff(Way.SCOPE, 1, dice.seconds(0.5)) if dice.chance(0.5) else None
    return Activity(dice.name("q"), Form.RUN_JOBS, [supervisor], break_off=break_off)


def _killer_in_a_batch(dice, setting):
    activity = Activity(dice.name("q"), Form.ASYNC_FOR, collects=True)
    count = _JOBS_FOR_A_BATCH * setting.workers + dice.rng.randint(4, 12)
    activity.roots = [JobPlan(dice.name("j")) for _ in range(count)]
    killer = dice.rng.choice(activity.roots[count // 3 :])
    make_killer(dice, replace(setting, activity=activity), killer)
    return activity


def _killer_among_equal_arguments(dice, setting):
    """A new child has to be sent the buffers that the dead one had."""
    activity = Activity(dice.name("q"), Form.ASYNC_FOR, collects=True)
    for _ in range(dice.rng.randint(8, 12)):
        activity.roots.append(JobPlan(dice.name("j"), argument_size=dice.spend(_REPEATED_SIZE)))
    make_killer(dice, replace(setting, activity=activity), dice.rng.choice(activity.roots[4:]))
    return activity


def _calls_that_tell_in_a_batch(dice, setting):
    """Each call has to wait for the handlers of its own tells, and for no others."""
    activity = Activity(dice.name("q"), Form.GATHER)
    for _ in range(_JOBS_FOR_A_BATCH * setting.workers):
        tell = Send(dice.name("t"), False, handling=Handling.SLEEP, amount=dice.seconds(0, 0.003))
        job = JobPlan(dice.name("j"), [tell] if dice.chance(0.7) else [])
        activity.parts.append(Activity(dice.name("c"), Form.CALL, [job]))
    return activity


def _retirement_with_a_job_in_hand(dice, setting):
    """A worker is retired in a long job that is not overdue, while the next one waits behind it."""
    sweep = Activity(dice.name("q"), Form.ASYNC_FOR, collects=True)
    seconds = dice.rng.uniform(0.3, 0.6)
    for _ in range(4 * setting.workers):
        sweep.roots.append(
            JobPlan(dice.name("j"), [Work(Effort.SLEEP, seconds)], function="linger")
        )
    rank = dice.rng.randint(1, setting.workers)
    delay = dice.seconds(2 * seconds)
    return [sweep, Activity(dice.name("r"), Form.RETIRE, delay=delay, rank=rank)]


def _stalled_move(dice, setting):
    """A keeper holds the GIL, and so cannot pass on the arguments of its children.

    Meanwhile either it or a worker that waits for them runs past a time-out. That must not end
    the keeper's queue, which would hide a child that is left waiting.
    """
    keeper = JobPlan(dice.name("j"))
    for _ in range(dice.rng.randint(1, 3)):
        keeper.steps.append(Submit(JobPlan(dice.name("j"), argument_size=dice.spend(KEPT_SIZE))))
    tree = Activity(dice.name("q"), Form.RUN_JOBS, [keeper])
    if dice.chance(0.4):
        _make_overrun(dice, keeper, Misdeed.HOLD_GIL, times=1)
        keeper.options["retries"] = 1
        return [tree]
    victims = Activity(dice.name("q"), Form.ASYNC_FOR, collects=True, delay=0.05)
    for _ in range(dice.rng.randint(1, setting.workers - 1)):
        victim = JobPlan(dice.name("j"))
        _make_overrun(dice, victim, Misdeed.SWALLOW)
        victims.roots.append(victim)
    keeper.steps.append(Work(Effort.GIL, dice.launch.grace + dice.rng.uniform(0.3, 0.7)))
    return [tree, victims]


def _make_overrun(dice, job, misdeed, times=ALWAYS):
    timeout = tight_timeout(dice, job)
    job.options["timeout"] = timeout
    job.steps.append(Trouble(misdeed, times, seconds=draw_seconds(dice, misdeed, timeout)))
    dice.has_overrun = True
