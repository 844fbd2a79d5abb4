"""Draws what goes wrong in a job, and time-outs."""

from ..programs.plans import (
    ALWAYS,
    Misdeed,
    Supervise,
    Trouble,
    Walk,
    Work,
)
from .features import Feature

# No job has a reason to reach this time-out.
GENEROUS_SECONDS = 30.0
_FOR_EVER = 1e6
_MOST_DEATHS_SURVIVED = 2
_ON_THE_FIRST_RANK = Misdeed.STALLED_ASK, Misdeed.DIVERGE, Misdeed.POISON


def draw_timeout(dice, job):
    """Only a job that waits for nothing gets one that it could come near."""
    waits = any(not isinstance(step, Work) for step in job.steps)
    return GENEROUS_SECONDS if waits or dice.chance(0.3) else tight_timeout(dice, job)


def draw_trouble(dice, setting, job, takes_options):
    rng = dice.rng
    misdeeds = _quick_misdeeds(dice, setting, job)
    slow_misdeeds = _slow_misdeeds(dice, setting) if takes_options and dice.long_jobs_left else []
    if not (misdeeds or slow_misdeeds) or not dice.chance(_odds(dice, job)):
        return
    misdeed = rng.choice(misdeeds + slow_misdeeds)
    trouble = Trouble(misdeed, _draw_times(dice, job, misdeed))
    may_fail = trouble.times == ALWAYS or misdeed is Misdeed.DIVERGE
    if may_fail and any(isinstance(step, Walk) for step in job.steps):
        return  # The nodes that a failed job has visited itself would be missing.
    position = len(job.steps) if misdeed is Misdeed.POISON else rng.randint(0, len(job.steps))
    is_after_a_run = any(isinstance(step, Supervise) for step in job.steps[:position])
    if dice.launch.on_ranks and not (misdeed in _ON_THE_FIRST_RANK or is_after_a_run):
        trouble.member = rng.randrange(job.options.get("ranks", 1))
    if misdeed in slow_misdeeds:
        dice.long_jobs_left -= 1
        dice.has_overrun = True
        if dice.chance(0.6):
            job.function = "linger"
        job.options["timeout"] = tight_timeout(dice, job)
        trouble.seconds = draw_seconds(dice, misdeed, job.options["timeout"])
    dice.has_slow_stop |= misdeed in (Misdeed.SLOW_CLEAN_UP, Misdeed.SWALLOW)
    job.steps.insert(position, trouble)


def make_killer(dice, setting, job):
    """It crashes every time, and the jobs of its batch must not suffer for that."""
    if job.trouble is None and Misdeed.CRASH in _quick_misdeeds(dice, setting, job):
        job.steps.append(Trouble(Misdeed.CRASH, ALWAYS))


def _odds(dice, job):
    if job.options.get("retries"):
        return 0.5
    kinds = Feature.ERRORS, Feature.TIME_OUTS, Feature.STUCK_JOBS, Feature.CRASHES
    return 0.2 * max(1, *map(dice.weight, kinds))


def _quick_misdeeds(dice, setting, job):
    launch, misdeeds = dice.launch, []
    if dice.has(Feature.ERRORS, Feature.RETRIES):
        misdeeds += [Misdeed.RAISE] * 3
    if setting.has_tasks and job.options.get("retries") and dice.has(Feature.TELLS):
        misdeeds.append(Misdeed.DIVERGE)
    if dice.has(Feature.ERRORS):
        misdeeds.append(Misdeed.POISON)
    in_a_child = launch.processes and not ("ranks" in job.options or setting.is_nested)
    if dice.has(Feature.CRASHES) and (in_a_child or launch.fault_tolerant):
        misdeeds += [Misdeed.CRASH] * 3
    return misdeeds


def _slow_misdeeds(dice, setting):
    misdeeds = []
    if dice.has(Feature.TIME_OUTS):
        misdeeds += [Misdeed.OVERRUN, Misdeed.PROGRAM, *[Misdeed.SLOW_CLEAN_UP] * 2]
        misdeeds += [Misdeed.STALLED_ASK] * (setting.has_tasks and dice.has(Feature.ASKS))
    if dice.has(Feature.STUCK_JOBS):
        misdeeds += [Misdeed.SWALLOW] * 2 + [Misdeed.HOLD_GIL] * _may_keep_the_gil(dice, setting)
    return misdeeds


def _may_keep_the_gil(dice, setting):
    # A thread that held the GIL would stop its boss too.
    return (dice.launch.on_ranks or dice.launch.processes) and not setting.is_nested


def _draw_times(dice, job, misdeed):
    if misdeed is Misdeed.DIVERGE:
        return 1
    most = _MOST_DEATHS_SURVIVED if misdeed is Misdeed.CRASH else job.options.get("retries", 0)
    recovers = most and misdeed is not Misdeed.POISON and dice.chance(0.75)
    return dice.rng.randint(1, most) if recovers else ALWAYS


def tight_timeout(dice, job):
    seconds = sum(step.seconds for step in job.steps if isinstance(step, Work))
    return round(seconds + dice.rng.uniform(0.1, 0.25), 3)


def draw_seconds(dice, misdeed, timeout):
    rng, grace = dice.rng, dice.launch.grace
    if misdeed is Misdeed.SLOW_CLEAN_UP:
        return grace * rng.uniform(0.3, 0.55)
    if misdeed in (Misdeed.SWALLOW, Misdeed.HOLD_GIL):
        # The shortest end at about the moment when the boss gives up on them.
        return rng.choice(
            [timeout + grace * rng.uniform(0.95, 1.3), timeout + 2 * grace, _FOR_EVER]
        )
    return 0
