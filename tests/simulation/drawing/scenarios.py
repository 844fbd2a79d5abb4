"""Draws the launches of a seed, and their faults."""

import signal
from copy import deepcopy
from dataclasses import replace

from aiompq._system.handlers import OTHER_STOP_SIGNALS

from ..programs.plans import Cue, Fault, Handling, JobPlan, Launch, Mishap, Source
from .dice import Dice, Setting
from .features import OF_THE_THEME, Feature, draw_features
from .programs import draw_program, draw_sweep

_RANKS_ON_A_LARGE_HOST = 32
_SIGNALS = [Mishap.SIGNAL_BOSS, Mishap.SIGNAL_WORKER, Mishap.SIGNAL_ALL]


def draw_launches(rng, workers=None):
    """Each after the first resumes. With `workers` they have that many, and jobs for them all."""
    features = draw_features(rng)
    first = _draw_launch(rng, features, workers)
    dice = Dice(rng, features, first)
    first.programs = [draw_program(dice, Setting(first.workers))]
    if dice.maybe(Feature.SECOND_BOSS, 0.5):
        first.programs.append(draw_program(dice, Setting(first.workers)))
    if first.processes:
        for program in first.programs:
            program.options = _draw_options_of_children(dice)
    if workers is not None:
        first.programs[0].strands.append([draw_sweep(dice, 3 * workers)])
    first.handles_sigterm = dice.has(Feature.SIGNALS, Feature.JOURNALS) and dice.chance(0.15)
    resumes = rng.choice([1, 1, 2]) if any(_journalled(first)) else 0
    launches = [first]
    for _ in range(resumes):
        launches.append(_draw_resume(dice, launches[-1]))
    for activity in _journalled(launches[-1]):
        activity.break_off = None
    if resumes == 2 and dice.chance(0.4):
        _forget_an_input(dice, launches[1])
    for launch in launches:
        mishaps = _draw_survivable_mishaps(dice, resumes)
        if launch is not launches[-1] and dice.chance(0.8):
            mishaps.append(rng.choice([*_SIGNALS, *[Mishap.KILL_ALL] * 3]))
        elif dice.has(Feature.SIGNALS) and not resumes:
            mishaps += rng.choices(_SIGNALS, k=rng.choice([1, 1, 1, 2]))
        launch.faults = [_draw_fault(dice, mishap) for mishap in mishaps]
    return launches


def _draw_launch(rng, features, workers):
    is_wide = Feature.WIDE in features or Feature.SUB_SUPERVISORS in features
    needs_ranks = is_wide or Feature.KEPT_ARGUMENTS in features
    has_deaths = Feature.DEATHS in features or Feature.CRASHES in features
    on_ranks = workers is not None or rng.random() < (0.85 if needs_ranks else 0.5)
    options = {
        "grace": rng.choice([0.5, 0.5, 0.8]),
        "batching": rng.random() < 0.9,
        "forward_logs": rng.random() < 0.9,
        "processes": rng.random() < (0.2 if on_ranks else 0.5) or Feature.RECYCLING in features,
    }
    launch = Launch(workers or rng.choice([1, 1, 2, 2, 3, 3, 4, 5]), on_ranks, options)
    launch.has_trace = rng.random() < 0.1
    launch.has_status = rng.random() < 0.1
    if on_ranks:
        launch.hosts = -(-workers // _RANKS_ON_A_LARGE_HOST) if workers else rng.randint(1, 3)
        launch.fault_tolerant = rng.random() < (0.55 if has_deaths else 0.1)
        launch.any_thread = is_wide or rng.random() < 0.9
        launch.lenient = launch.hosts == 1 and rng.random() < 0.3
        if launch.fault_tolerant and not workers:
            launch.workers += rng.randrange(3)  # Some of them are about to die.
        if features.get(Feature.KEPT_ARGUMENTS) == OF_THE_THEME:
            # Otherwise the arguments would mostly go through the boss.
            options |= {"batching": True, "processes": False}
            launch.fault_tolerant = False
            launch.workers = max(launch.workers, 2)
    return launch


def _draw_options_of_children(dice):
    """A second boss on the same ranks may want another kind of child than the first has left."""
    options = {}
    if dice.maybe(Feature.RECYCLING, 0.55):
        many = [7, 20] if dice.has(Feature.MANY_TINY_JOBS) else []
        options["max_tasks_per_child"] = dice.rng.choice([1, 2, 3, *many])
    if dice.chance(0.3):
        options["start_method"] = "spawn"
    return options


def _journalled(launch):
    for program in launch.programs:
        for strand in program.strands:
            yield from (activity for activity in strand if activity.has_journal)


def _draw_resume(dice, earlier):
    """A resume may have more workers, further inputs, another order or pace, and cancel a job."""
    workers = dice.launch.workers + dice.rng.randrange(2)
    launch = replace(earlier, workers=workers, programs=deepcopy(earlier.programs))
    for activity in _journalled(launch):
        if activity.collects:
            activity.reruns_failures = dice.chance(0.3)
        if dice.chance(0.2):
            dice.rng.shuffle(activity.parts)
        if activity.roots and dice.chance(0.2):
            options = activity.roots[0].options if activity.stages else {}
            activity.roots.insert(0, JobPlan(dice.name("j"), options=options))
            activity.has_other_inputs = True
        if dice.chance(0.2):
            dice.rng.shuffle(activity.roots)
            activity.has_other_inputs = True
        if activity.source is Source.SUBMIT and not _has_reactions(activity) and dice.chance(0.5):
            max(activity.roots, key=lambda root: len(list(root.family()))).cancel_after = 0
        if any(root.is_late for root in activity.roots) and not activity.awaits_interruption:
            # They may now come on the other side of the queue's first end.
            activity.gap = dice.rng.choice([0, activity.gap, 0.3])
            activity.second_gap = dice.rng.choice([0, 0.05])
    return launch


def _has_reactions(activity):
    """The journal would miss what the program has submitted in answer to a cancelled job."""
    for job in (member for root in activity.roots for member in root.family()):
        handlings = [getattr(step, "handling", None) for step in job.steps]
        if job.reaction is not None or Handling.SUBMIT in handlings:
            return True
    return False


def _forget_an_input(dice, launch):
    for activity in _journalled(launch):
        inputs = [root for root in activity.roots if not root.is_late]
        may_be_refused = not (activity.shares_journal or activity.stages)
        if inputs and activity.source is not Source.SUBMIT and may_be_refused:
            forgotten = dice.rng.choice(inputs)
            activity.roots.remove(forgotten)
            activity.forgotten_input = forgotten.name


def _draw_survivable_mishaps(dice, resumes):
    """A few deaths are not survivable after all, and have to end the run."""
    rng, launch = dice.rng, dice.launch
    mishaps = []
    if dice.has(Feature.DELAYS):
        delays = [Mishap.HALT_BOSS, Mishap.HALT_WORKER, *[Mishap.SLOW_DISK] * resumes]
        mishaps += rng.choices(delays, k=rng.randint(1, 3))
    if launch.on_ranks and dice.has(Feature.LARGE_VALUES) and dice.maybe(Feature.TIME_OUTS, 0.4):
        mishaps.append(Mishap.SLOW_TRANSFER)
    if dice.has(Feature.DEATHS):
        if launch.processes:
            mishaps += [Mishap.KILL_CHILD] * rng.randint(1, 3)
        if launch.fault_tolerant:
            mishaps += [Mishap.KILL_WORKER] * rng.choice([1, 1, 2])
        if launch.on_ranks and dice.chance(0.12):
            mishaps.append(rng.choice([Mishap.KILL_WORKER, Mishap.KILL_BOSS]))
    return mishaps


def _draw_fault(dice, mishap):
    rng, grace = dice.rng, dice.launch.grace
    if mishap is Mishap.SLOW_TRANSFER:
        return Fault(mishap, Cue.EVENT, 0, 0, grace + dice.seconds(0.6))
    if mishap is Mishap.KILL_ALL and dice.chance(0.6):
        return Fault(mishap, Cue.JOURNAL_ENTRY, rng.randint(1, dice.names_given), 0)
    if dice.has_overrun and mishap is Mishap.HALT_BOSS and dice.chance(0.6):
        return Fault(mishap, Cue.OVERRUN, 1, dice.seconds(0.1), grace + dice.seconds(0.8))
    if dice.has(Feature.MANY_TINY_JOBS) and dice.chance(0.4):
        fault = Fault(mishap, Cue.IN_A_BATCH, rng.randint(1, 8), 0)
    elif dice.has_slow_stop and dice.chance(0.3):
        fault = Fault(mishap, Cue.INTERRUPTION, 1, dice.seconds(0.03, 0.3))
    elif dice.chance(0.4):
        fault = Fault(mishap, Cue.NEW_MESSAGE, rng.randint(1, 10), dice.seconds(0, 0.002, 0.02))
    else:
        count = rng.randrange(2 * dice.names_given + 1)
        fault = Fault(mishap, Cue.EVENT, count, dice.seconds(0, 0.002, 0.03, 0.3))
    if mishap is Mishap.HALT_WORKER:
        fault.seconds = dice.seconds(grace / 10)
    elif mishap in (Mishap.HALT_BOSS, Mishap.SLOW_DISK):
        fault.seconds = grace * dice.seconds(0.1, 1, 3)
    elif mishap in _SIGNALS:
        fault.signal = rng.choice([signal.SIGINT, signal.SIGTERM, signal.SIGTERM])
        # A job in C code hears of another signal only when it returns, which no check allows for.
        if mishap is Mishap.SIGNAL_BOSS and dice.chance(0.3):
            fault.signal = rng.choice(OTHER_STOP_SIGNALS)
    return fault
