"""Draws what a boss does."""

from dataclasses import replace

from ..programs.plans import (
    Activity,
    BreakOff,
    Effort,
    Exit,
    Form,
    JobPlan,
    Program,
    Source,
    Stage,
    Way,
    Work,
)
from .dice import Setting
from .features import Feature
from .jobs import JobDrawer
from .situations import draw_situation

# A queue stops its jobs when it has 1,024 unread results.
_FLOOD = 1200


def draw_program(dice, setting):
    rng = dice.rng
    program = Program([], on_executors=dice.launch.any_thread and dice.chance(0.12))
    program.has_initializer = dice.chance(0.4 if program.on_executors else 0.1)
    program.listens = not program.on_executors and dice.chance(0.2)
    setting = replace(setting, has_tasks=not program.on_executors)
    strands = 1 if setting.is_nested else rng.choice([1, 1, 2, 2, 3])
    for activity in draw_situation(dice, setting):
        program.strands.append([activity])
        strands -= 1
    for _ in range(strands):
        length = 1 if setting.is_nested else rng.choice([1, 1, 1, 2])
        program.strands.append([_draw_activity(dice, setting) for _ in range(length)])
    if not program.on_executors and dice.maybe(Feature.RETIRING, 0.6):
        program.strands.append(
            [_draw_retirement(dice, setting) for _ in range(rng.choice([1, 1, 2]))]
        )
    if setting.is_nested:
        return program
    if program.on_executors and dice.maybe(Feature.JOURNALS, 0.8):
        program.journal = dice.name("q")
        for activity in (activity for strand in program.strands for activity in strand):
            activity.share_journal(program.journal)
    if not program.on_executors and dice.maybe(Feature.DELAYS, 0.4):
        block = Activity(dice.name("b"), Form.BLOCK, delay=dice.seconds(0.03, 0.3))
        block.seconds = dice.seconds(0.05, 1, 3)
        program.strands.append([block])
    if dice.maybe(Feature.SIGNALS, 0.4):
        program.clean_up = dice.seconds(0.2)
    _draw_exit(dice, program)
    return program


def draw_sweep(dice, jobs):
    roots = [JobPlan(dice.name("j"), [Work(Effort.SLEEP, 0.1)]) for _ in range(jobs)]
    return Activity(dice.name("q"), Form.MAP, roots)


def _draw_retirement(dice, setting):
    rank = dice.rng.randint(1, setting.workers)
    return Activity(dice.name("r"), Form.RETIRE, delay=dice.seconds(0.01, 0.1, 0.4), rank=rank)


def _draw_exit(dice, program):
    activities = [activity for strand in program.strands for activity in strand]
    leaves_early = dice.maybe(Feature.EARLY_EXIT, 1) or (dice.has_slow_stop and dice.chance(0.3))
    if leaves_early and not any(activity.has_journal for activity in activities):
        program.exit = dice.rng.choice(list(Exit))
        program.exit_after = dice.seconds(0.01, 0.1, 0.6)
        has_late_jobs = any(root.is_late for activity in activities for root in activity.roots)
        if has_late_jobs and dice.chance(0.8):
            program.exits_after_late_jobs = True
            program.exit_after = dice.seconds(0.002, 0.02)


def _draw_activity(dice, setting):
    forms = [Form.GATHER, Form.GATHER, Form.MAP]
    if setting.has_tasks:
        forms += [Form.ASYNC_FOR] * 4 + [Form.FOR_EACH] * 2 + [Form.RUN_JOBS]
        forms += [Form.CHAIN] * round(6 * dice.weight(Feature.CHAINS))
        forms += [Form.BROADCAST] * dice.chance(0.5)
        forms += [Form.TWINS] * (not setting.is_nested and dice.maybe(Feature.JOURNALS, 0.4))
    activity = Activity(dice.name("q"), dice.rng.choice(forms), delay=dice.seconds(0, 0, 0.01, 0.1))
    if activity.form is Form.TWINS:
        activity.has_journal = True
        activity.twins = dice.rng.randint(2, 12)
    elif activity.form is not Form.BROADCAST:
        _draw_share(dice, setting, activity)
        fill = _fill_gather if activity.form is Form.GATHER else _fill_queue
        fill(dice, setting, activity)
    if dice.maybe(Feature.CANCELS, 0.4) or (activity.has_journal and dice.chance(0.2)):
        activity.break_off = _draw_break_off(dice, activity)
    return activity


def _draw_share(dice, setting, activity):
    if setting.is_nested and dice.chance(0.5):
        activity.inherits_share = True
    elif dice.maybe(Feature.SHARES, 0.6):
        activity.share_size = dice.spend(dice.rng.choice([100, 40_000, 1_100_000]))


def _draw_break_off(dice, activity):
    ways = [Way.SCOPE, Way.TASK, *[Way.BREAK] * (activity.form is Form.CHAIN)]
    way = dice.rng.choice(list(Way) if activity.is_queue else ways)
    count = dice.rng.choice([1, 1, 1, 2, 2, 3, 4, 6, 9])
    return BreakOff(way, count, dice.seconds(0, 0, 0.003, 0.03, 0.3))


def _job_drawer(dice, setting, activity):
    def draw_below(workers):
        return draw_program(dice, Setting(workers, is_nested=True))

    return JobDrawer(dice, replace(setting, activity=activity), draw_below)


def _fill_gather(dice, setting, activity):
    has_journal = setting.has_tasks and not setting.is_nested and dice.maybe(Feature.JOURNALS, 0.8)
    drawer = _job_drawer(dice, setting, Activity("", Form.CALL, has_journal=has_journal))
    jobs = [drawer.job(depth=1) for _ in range(dice.rng.randint(1, 5))]
    if dice.maybe(Feature.MANY_TINY_JOBS, 0.5):
        jobs += drawer.tiny_jobs()
    for job in jobs:
        call = Activity(dice.name("c"), Form.CALL, [job])
        if dice.maybe(Feature.CANCELS, 0.2):
            call.break_off = _draw_break_off(dice, call)
        activity.parts.append(call)
    if has_journal:
        activity.share_journal(activity.name)


def _fill_queue(dice, setting, activity):
    rng = dice.rng
    may_resume = setting.has_tasks and not setting.is_nested
    activity.has_journal = may_resume and dice.maybe(Feature.JOURNALS, 0.8)
    sources = [Source.LIST, Source.ITERATOR]
    sources += [Source.ASYNC] * (activity.form is not Form.MAP) + [
        Source.SUBMIT
    ] * activity.is_queue
    activity.source = rng.choice(sources)
    activity.gap = rng.choice([0, 0.003, 0.05])
    if not setting.has_tasks or (activity.is_queue and dice.has(Feature.CHAINS)):
        activity.buffersize = rng.choice([None, None, 1, 3])
    if activity.is_queue:
        activity.collects = dice.chance(0.3 if dice.has(Feature.KEPT_ARGUMENTS) else 0.65)
        activity.has_own_handler = dice.chance(0.5)
        activity.seconds = rng.choice([0, 0, 0.001, 0.02])
    # A resume has to give again what the program has submitted in answer to a result. It cannot,
    # if it withdraws the job of that result sooner this time. So it does one or the other.
    may_withdraw = not activity.has_journal or dice.chance(0.35)
    drawer = _job_drawer(dice, replace(setting, may_withdraw=may_withdraw), activity)
    activity.roots = [drawer.job(depth=2, is_root=True) for _ in range(rng.randint(1, 5))]
    if dice.maybe(Feature.MANY_TINY_JOBS, 0.6):
        activity.seconds = min(activity.seconds, 0.001)
        tiny_jobs = drawer.tiny_jobs(is_root=True)
        position = rng.randint(len(tiny_jobs) // 2, len(tiny_jobs))
        activity.roots = tiny_jobs[:position] + activity.roots + tiny_jobs[position:]
    if activity.is_queue and not setting.is_nested and dice.maybe(Feature.MANY_TINY_JOBS, 0.02):
        activity.seconds = 0
        activity.pauses = True
        activity.roots[:0] = [JobPlan(dice.name("j")) for _ in range(_FLOOD)]
    if activity.is_queue:
        _draw_late_jobs(dice, setting, activity, drawer)
    if activity.form is Form.CHAIN:
        _draw_stages(dice, activity)


def _draw_stages(dice, activity):
    rng = dice.rng
    activity.seconds = rng.choice([0, 0, 0.001, 0.02])
    activity.source_raises = dice.maybe(Feature.ERRORS, 0.15)
    count = rng.choice([1, 2, 2, 3])
    own = rng.randrange(count)
    for number in range(count):
        stage = Stage(number != own, rng.choice([None, 1, 1, 2, 5]), dice.chance(0.15))
        stage.has_journal = dice.chance(0.6)
        if dice.maybe(Feature.PRIORITIES, 0.4):
            stage.options["priority"] = rng.randint(0, 4)
        if number == own and dice.maybe(Feature.RETRIES, 0.5):
            stage.options["retries"] = 1
        activity.stages.append(stage)
    for root in activity.roots:
        root.options = dict(activity.stages[own].options)


def _draw_late_jobs(dice, setting, activity, drawer):
    if dice.maybe(Feature.LATE_JOBS, 0.7) or (dice.has_slow_stop and dice.chance(0.5)):
        activity.awaits_interruption = dice.has_slow_stop and dice.chance(0.8)
        activity.gap = dice.seconds(0.01 if activity.awaits_interruption else 0.35)
        # They are more of the same, so that some are sent ahead to a worker that is still busy.
        function = dice.rng.choice(activity.roots).function
        if activity.awaits_interruption:
            function = "linger"
        for _ in range(dice.rng.randint(1, 4) * min(setting.workers, 5) + 1):
            late = JobPlan(dice.name("j"), [drawer.work()], function=function, is_late=True)
            activity.roots.append(late)
