"""Draws a scenario from a seed."""

import signal
from dataclasses import replace
from itertools import count

from ..exclusions import Exclusion
from .features import Feature, draw_features
from .plans import (
    ALWAYS,
    Activity,
    BreakOff,
    Collective,
    Effort,
    Exit,
    Fault,
    Form,
    Handling,
    JobPlan,
    Launch,
    Log,
    Misdeed,
    Mishap,
    Program,
    Query,
    Scenario,
    Send,
    Source,
    Submit,
    Supervise,
    Trouble,
    Walk,
    Way,
    Work,
)

# A time-out that no job has a reason to reach.
GENEROUS_SECONDS = 30.0
# Each lies on another side of one of the library's thresholds.
_SIZES = [2_000, 40_000, 40_000, 70_000, 1_100_000]
_KEPT_SIZE = 1_100_000
_MOST_LARGE_BYTES = 8_000_000


def draw_scenario(rng, exclusions, workers=None):
    """With `workers`, it has that many ranks, and enough jobs for them."""
    features = draw_features(rng)
    launch = _draw_launch(rng, features, workers)
    drawer = _ProgramDrawer(rng, features, launch, exclusions)
    program = drawer.program(launch.workers)
    if workers is not None:
        program.strands.append([drawer.sweep(3 * workers)])
    launches = [launch]
    if drawer.has_journal:
        for _ in range(rng.choice([1, 1, 2])):
            launches.append(replace(launch, workers=launch.workers + rng.randrange(2)))
    for each in launches:
        is_last = each is launches[-1]
        each.faults = _draw_faults(rng, features, each, drawer, is_last, len(launches) > 1)
    return Scenario(program, launches)


def _draw_launch(rng, features, workers):
    needs_ranks = {Feature.WIDE, Feature.SUB_SUPERVISORS, Feature.KEPT_ARGUMENTS} & features.keys()
    on_ranks = workers is not None or rng.random() < (0.85 if needs_ranks else 0.5)
    has_deaths = bool({Feature.DEATHS, Feature.CRASHES} & features.keys())
    options = {
        "grace": rng.choice([0.5, 0.5, 0.8]),
        "batching": rng.random() < 0.9,
        "forward_logs": rng.random() < 0.9,
        "processes": rng.random() < (0.2 if on_ranks else 0.5),
    }
    is_wide = bool({Feature.WIDE, Feature.SUB_SUPERVISORS} & features.keys())
    launch = Launch(workers or rng.choice([1, 2, 2, 3, 3, 4, 5]), on_ranks, options)
    launch.has_trace = rng.random() < 0.1
    if on_ranks:
        launch.hosts = -(-workers // 32) if workers else rng.choice([1, 1, 2, 3])
        launch.fault_tolerant = rng.random() < (0.5 if has_deaths else 0.15)
        launch.any_thread = is_wide or rng.random() < 0.9
        launch.lenient = launch.hosts == 1 and rng.random() < 0.2
    return launch


def _draw_faults(rng, features, launch, drawer, is_last, resumes):
    mishaps = []
    if Feature.DELAYS in features:
        delays = [Mishap.HALT_BOSS, Mishap.HALT_WORKER, *[Mishap.SLOW_DISK] * resumes]
        mishaps += rng.choices(delays, k=rng.randint(1, 3))
    if Feature.DEATHS in features:
        if launch.processes:
            mishaps += [Mishap.KILL_CHILD] * rng.randint(1, 3)
        if launch.fault_tolerant:
            mishaps += [Mishap.KILL_WORKER] * rng.choice([1, 1, 2])
        if launch.on_ranks and rng.random() < 0.1:
            mishaps.append(rng.choice([Mishap.KILL_WORKER, Mishap.KILL_BOSS]))
    signals = [Mishap.SIGNAL_BOSS, Mishap.SIGNAL_WORKER, Mishap.SIGNAL_ALL]
    if not is_last and rng.random() < 0.85:
        mishaps.append(rng.choice([*signals, *[Mishap.KILL_ALL] * 3]))
    elif Feature.SIGNALS in features and not resumes:
        mishaps += rng.choices(signals, k=rng.choice([1, 1, 1, 2]))
    faults = []
    for mishap in mishaps:
        fault = Fault(mishap, rng.randrange(drawer.events + 1), rng.choice([0, 0.002, 0.03, 0.3]))
        fault.delay *= rng.random()
        if drawer.has_slow_stop and rng.random() < 0.3:
            fault.count = None
        if mishap is Mishap.HALT_WORKER:
            fault.seconds = launch.grace * rng.random() / 10
        elif mishap in (Mishap.HALT_BOSS, Mishap.SLOW_DISK):
            fault.seconds = launch.grace * rng.choice([0.1, 1, 3]) * rng.random()
        elif mishap in signals:
            fault.signal = rng.choice([signal.SIGINT, signal.SIGTERM, signal.SIGTERM])
        faults.append(fault)
    return faults


class _ProgramDrawer:
    def __init__(self, rng, features, launch, exclusions):
        self._rng = rng
        self._features = features
        self._launch = launch
        self._exclusions = exclusions
        self._numbers = count(1)
        self._bytes_left = _MOST_LARGE_BYTES
        self._long_jobs_left = 3
        self._jobs_left = rng.choice([6, 12, 25])
        # These describe the boss whose program is being drawn, and the activity.
        self._workers = launch.workers
        self._is_nested = False
        self._has_tasks = True
        self._activity = None
        self._may_withdraw = True
        self.has_journal = False
        self.has_slow_stop = False  # Some job goes on for a while after its interruption.
        self._has_late_jobs = False
        self.events = 0

    def program(self, workers):
        rng = self._rng
        self._workers = workers
        program = Program([])
        if self._launch.any_thread and rng.random() < 0.12:
            program.on_executors = True
            program.has_initializer = rng.random() < 0.4
        else:
            program.listens = rng.random() < 0.2
        if not self._is_nested and Feature.SIGNALS in self._features:
            program.handles_sigterm = rng.random() < 0.2
        self._has_tasks = not program.on_executors
        for _ in range(1 if self._is_nested else rng.choice([1, 1, 2, 2, 3])):
            length = rng.choice([1, 1, 2])
            program.strands.append([self._draw_activity(program) for _ in range(length)])
        if self._maybe(Feature.DELAYS, 0.4) and not (program.on_executors or self._is_nested):
            block = Activity(self._name("b"), Form.BLOCK, delay=0.3 * rng.random() ** 2)
            block.seconds = rng.choice([0.05, 1, 3]) * rng.random()
            program.strands.append([block])
        leaves_early = self._maybe(Feature.EARLY_EXIT, 1) or (
            self.has_slow_stop and rng.random() < 0.3
        )
        if leaves_early and not (self.has_journal or self._is_nested):
            program.exit = rng.choice(list(Exit))
            program.exit_after = rng.choice([0.01, 0.1, 0.6]) * rng.random()
            if self._has_late_jobs and rng.random() < 0.8:
                program.exits_after_late_jobs = True
                program.exit_after = 0.05 * rng.random()
        return program

    def sweep(self, jobs):
        roots = [JobPlan(self._name("j"), [Work(Effort.SLEEP, 0.1)]) for _ in range(jobs)]
        return Activity(self._name("q"), Form.MAP, roots)

    def _maybe(self, feature, odds):
        return self._rng.random() < odds * self._features.get(feature, 0)

    def _name(self, letter):
        self.events += 2
        return f"{letter}{next(self._numbers)}"

    def _size(self, odds):
        return (
            self._spend(self._rng.choice(_SIZES)) if self._maybe(Feature.LARGE_VALUES, odds) else 0
        )

    def _spend(self, size):
        self._bytes_left -= size
        return size if self._bytes_left > 0 else 0

    # Activities

    def _draw_activity(self, program):
        rng = self._rng
        forms = [Form.GATHER, Form.GATHER, Form.MAP]
        if not program.on_executors:
            forms += [Form.ASYNC_FOR] * 4 + [Form.FOR_EACH] * 2 + [Form.RUN_JOBS]
            forms += [Form.BROADCAST] * (rng.random() < 0.4)
        activity = Activity(self._name("q"), rng.choice(forms))
        activity.delay = rng.choice([0, 0, 0.01, 0.1]) * rng.random()
        if self._maybe(Feature.SHARES, 0.6) and activity.form is not Form.BROADCAST:
            activity.share_size = self._draw_share_size()
        if activity.form is Form.GATHER:
            activity.parts = [self._draw_call() for _ in range(rng.randint(1, 5))]
            if self._maybe(Feature.MANY_TINY_JOBS, 0.5):
                for job in self._tiny_jobs():
                    activity.parts.append(Activity(self._name("c"), Form.CALL, [job]))
        elif activity.form is not Form.BROADCAST:
            self._fill_queue(activity, program)
        if self._maybe(Feature.CANCELS, 0.4) and not activity.has_journal:
            is_queue = activity.form in (Form.ASYNC_FOR, Form.FOR_EACH)
            activity.break_off = self._draw_break_off(is_queue)
        return activity

    def _draw_share_size(self):
        launch = self._launch
        has_wide_jobs = {Feature.WIDE, Feature.SUB_SUPERVISORS} & self._features.keys()
        runs_in_both = launch.on_ranks and launch.processes and has_wide_jobs
        if runs_in_both and Exclusion.SHARE_FOR_RANK_AND_CHILD in self._exclusions:
            return 100
        return self._spend(self._rng.choice([100, 40_000, 1_100_000]))

    def _draw_call(self):
        self._activity = call = Activity(self._name("c"), Form.CALL)
        call.roots = [self._draw_job(depth=1)]
        if self._maybe(Feature.CANCELS, 0.25):
            call.break_off = self._draw_break_off(is_queue=False)
        return call

    def _draw_break_off(self, is_queue):
        rng = self._rng
        way = rng.choice(list(Way) if is_queue else [Way.SCOPE, Way.TASK])
        seconds = rng.choice([0, 0, 0.003, 0.03, 0.3]) * rng.random()
        return BreakOff(way, rng.choice([1, 1, 1, 2, 2, 3, 4, 6, 9]), seconds)

    def _fill_queue(self, activity, program):
        rng = self._rng
        self._activity = activity
        is_queue = activity.form in (Form.ASYNC_FOR, Form.FOR_EACH)
        if not (self._is_nested or program.on_executors) and self._maybe(Feature.JOURNALS, 0.8):
            activity.has_journal = self.has_journal = True
        # A resume has to give again what the program has submitted in answer to a result. It
        # cannot if it withdraws the job of that result sooner this time.
        self._may_withdraw = not activity.has_journal or rng.random() < 0.3
        activity.source = rng.choice(list(Source)[: 4 if is_queue else 3])
        if activity.form is Form.MAP:
            activity.source = rng.choice([Source.LIST, Source.ITERATOR])
            activity.buffersize = rng.choice([None, None, 1, 3])
        activity.collects = is_queue and rng.random() < 0.6
        activity.has_own_handler = is_queue and rng.random() < 0.5
        activity.seconds = rng.choice([0, 0, 0.001, 0.02])
        activity.roots = [self._draw_job(depth=2, is_root=True) for _ in range(rng.randint(1, 5))]
        if self._maybe(Feature.MANY_TINY_JOBS, 0.6):
            activity.seconds = min(activity.seconds, 0.001)
            activity.roots[:0] = self._tiny_jobs()
            activity.roots += self._tiny_jobs()[:5]
        activity.gap = rng.choice([0, 0.003, 0.05])
        if is_queue and (
            self._maybe(Feature.LATE_JOBS, 0.7) or (self.has_slow_stop and rng.random() < 0.5)
        ):
            self._has_late_jobs |= not self._is_nested
            activity.awaits_interruption = self.has_slow_stop and rng.random() < 0.8
            activity.gap = (0.03 if activity.awaits_interruption else 0.35) * rng.random()
            for _ in range(rng.randint(1, 3 * self._workers + 2)):
                activity.roots.append(JobPlan(self._name("j"), [self._draw_work()], is_late=True))
        if activity.form is Form.MAP:
            for root in activity.roots:
                root.function = "visit"

    def _tiny_jobs(self):
        return [JobPlan(self._name("j")) for _ in range(self._rng.randint(8, 25))]

    # Jobs

    def _draw_job(self, depth, is_root=False):
        rng = self._rng
        activity = self._activity
        self._jobs_left -= 1
        job = JobPlan(self._name("j"), function=rng.choice(["visit", "visit", "revisit"]))
        job.argument_size = self._size(0.15)
        job.result_size = self._size(0.15)
        job.returns_none = rng.random() < 0.1
        takes_options = not (is_root and activity.form is Form.MAP)
        if takes_options:
            self._draw_options(job)
        for _ in range(rng.choice([0, 1, 1, 2, 3, 4])):
            job.steps += self._draw_steps(job, depth)
        if job.options.get("ranks") and self._may_supervise():
            # The run may leave a rank behind that is stuck, so the others must not wait for it.
            collectives = [n for n, step in enumerate(job.steps, 1) if isinstance(step, Collective)]
            position = rng.randint(max(collectives, default=0), len(job.steps))
            job.steps.insert(position, self._draw_supervision(job))
        self._draw_trouble(job, takes_options)
        if takes_options and "timeout" not in job.options and self._maybe(Feature.TIME_OUTS, 0.3):
            job.options["timeout"] = self._seconds_for(job)
        if self._reacts(0.3) and depth and not job.returns_none:
            job.reaction = self._draw_job(depth - 1)
        is_cancellable = is_root and activity.source is Source.SUBMIT and self._may_withdraw
        if is_cancellable and self._maybe(Feature.CANCELS, 0.5):
            job.cancel_after = rng.choice([0, 0.003, 0.03, 0.3]) * rng.random()
            if self._maybe(Feature.ASKS, 0.3) and not activity.has_journal:
                job.steps.insert(0, Send(self._name("t"), is_ask=True, handling=Handling.STALL))
        return job

    def _draw_options(self, job):
        rng = self._rng
        if self._maybe(Feature.PRIORITIES, 0.4) or self._maybe(Feature.FLOORS, 0.6):
            job.options["priority"] = rng.randint(0, 4)
        if self._maybe(Feature.ATOMIC, 0.35):
            job.options["atomic"] = True
        if self._maybe(Feature.RETRIES, 0.4):
            job.options["retries"] = rng.randint(1, 2)
        is_wide = self._maybe(Feature.WIDE, 0.3) or self._maybe(Feature.SUB_SUPERVISORS, 0.15)
        if is_wide and self._may_be_wide():
            job.options["ranks"] = min(rng.choice([1, 2, 2, 2, 3, 3, 4]), self._workers)
        elif self._maybe(Feature.PINS, 0.25):
            job.options["worker"] = rng.randint(1, self._workers)

    def _may_be_wide(self):
        is_beside_handlers = (
            Feature.HANDLERS_THAT_CALL in self._features and self._activity.form is Form.CALL
        )
        if is_beside_handlers and Exclusion.CALL_BEHIND_WIDE_CALLS in self._exclusions:
            return False
        return self._launch.any_thread and not (self._is_nested and self._rng.random() < 0.7)

    def _draw_steps(self, job, depth):
        rng = self._rng
        steps = []
        if rng.random() < 0.5:
            steps.append(self._draw_work())
        if depth and self._jobs_left > 0 and rng.random() < 0.4:
            steps.append(Submit(self._draw_job(depth - 1)))
        if depth and self._maybe(Feature.KEPT_ARGUMENTS, 0.3):
            for _ in range(rng.randint(1, 3)):
                size = self._spend(_KEPT_SIZE)
                steps.append(
                    Submit(JobPlan(self._name("j"), [self._draw_work()], {}, "visit", size))
                )
        if self._has_tasks and self._maybe(Feature.TELLS, 0.4):
            steps += [self._draw_send(False, depth) for _ in range(rng.choice([1, 1, 2, 3]))]
        if self._has_tasks and self._maybe(Feature.ASKS, 0.3):
            steps.append(self._draw_send(True, depth))
        if job.options.get("ranks", 1) > 1 and rng.random() < 0.4:
            steps.append(Collective())
        if rng.random() < 0.05:
            steps.append(Query())
        if self._maybe(Feature.LOGS, 0.1):
            steps.append(Log())
        may_walk = not (job.returns_none or any(isinstance(step, Walk) for step in job.steps))
        if may_walk and self._maybe(Feature.LOCAL_QUEUES, 0.15):
            steps.append(Walk(rng.choice([7, 15, 25]), rng.choice([None, None, 2])))
        return steps

    def _draw_work(self):
        rng = self._rng
        if self._long_jobs_left and self._maybe(Feature.LONG_JOBS, 0.25):
            self._long_jobs_left -= 1
            effort = rng.choice([Effort.SLEEP, Effort.PYTHON, Effort.POLL])
            return Work(effort, rng.choice([0.3, 0.4, 1.2]))
        efforts = [Effort.SLEEP, Effort.PYTHON]
        if Feature.C_CODE in self._features:
            efforts += [Effort.C, Effort.GIL]
        return Work(rng.choice(efforts), rng.choice([0.0003, 0.003, 0.015, 0.05]) * rng.random())

    def _draw_send(self, is_ask, depth):
        rng = self._rng
        send = Send(self._name("t"), is_ask, self._size(0.4))
        is_queue = self._activity.form in (Form.ASYNC_FOR, Form.FOR_EACH)
        if depth and self._maybe(Feature.HANDLERS_THAT_CALL, 0.4):
            send.handling = Handling.CALL
            send.job = JobPlan(self._name("j"), [self._draw_work()])
            if rng.random() < 0.3:
                send.job.steps.append(Send(self._name("t"), is_ask=False))
        elif self._maybe(Feature.ASYNC_HANDLERS, 0.5):
            send.handling = Handling.SLEEP
            send.amount = rng.choice([0, 0.003, 0.03]) * rng.random()
        elif is_queue and self._may_withdraw and self._maybe(Feature.FLOORS, 0.5):
            send.handling = Handling.RAISE_FLOOR
            send.amount = rng.randint(0, 3)
        elif depth and not is_ask and self._reacts(0.3):
            send.handling = Handling.SUBMIT
            send.job = self._draw_job(depth - 1)
        elif self._maybe(Feature.ERRORS, 0.2 if is_ask else 0.03):
            send.handling = Handling.RAISE
        return send

    def _reacts(self, odds):
        activity = self._activity
        is_queue = activity.form in (Form.ASYNC_FOR, Form.FOR_EACH)
        is_safe = not (activity.has_journal and self._may_withdraw)
        return is_queue and is_safe and self._jobs_left > 0 and self._maybe(Feature.REACTIONS, odds)

    def _may_supervise(self):
        return not self._is_nested and self._maybe(Feature.SUB_SUPERVISORS, 0.6)

    def _draw_supervision(self, job):
        outer = self._workers, self._has_tasks, self._activity, self._may_withdraw
        self._is_nested = True
        ranks = job.options["ranks"] if self._launch.on_ranks else 1
        program = self.program(max(ranks - 1, 1))
        self._is_nested = False
        self._workers, self._has_tasks, self._activity, self._may_withdraw = outer
        return Supervise(program)

    # What goes wrong in a job

    def _draw_trouble(self, job, takes_options):
        rng = self._rng
        misdeeds = self._possible_misdeeds(job, takes_options)
        if not misdeeds or rng.random() > self._odds_of_trouble(job):
            return
        trouble = Trouble(rng.choice(misdeeds), ALWAYS)
        most_survived = 2 if trouble.misdeed is Misdeed.CRASH else job.options.get("retries", 0)
        if most_survived and rng.random() < 0.75:
            trouble.times = rng.randint(1, most_survived)
        elif any(isinstance(step, Walk) for step in job.steps):
            return  # The nodes that a failed job has visited itself would be missing.
        position = rng.randint(0, len(job.steps))
        is_after_a_run = any(isinstance(step, Supervise) for step in job.steps[:position])
        if self._launch.on_ranks and not (trouble.misdeed is Misdeed.STALLED_ASK or is_after_a_run):
            trouble.member = rng.randrange(job.options.get("ranks", 1))
        if trouble.misdeed not in (Misdeed.RAISE, Misdeed.CRASH):
            self._long_jobs_left = max(self._long_jobs_left - 1, 0)
            job.options["timeout"] = self._seconds_for(job, is_tight=True)
            trouble.seconds = self._seconds_of(trouble.misdeed, job.options["timeout"])
        job.steps.insert(position, trouble)
        self.has_slow_stop |= trouble.misdeed in (Misdeed.SLOW_CLEAN_UP, Misdeed.SWALLOW)

    def _odds_of_trouble(self, job):
        kinds = Feature.ERRORS, Feature.TIME_OUTS, Feature.STUCK_JOBS, Feature.CRASHES
        weight = max(1, *(self._features.get(kind, 0) for kind in kinds))
        return 0.5 if job.options.get("retries") else 0.2 * weight

    def _possible_misdeeds(self, job, takes_options):
        launch = self._launch
        misdeeds = []
        if {Feature.ERRORS, Feature.RETRIES} & self._features.keys():
            misdeeds += [Misdeed.RAISE] * 2
        in_a_child = launch.processes and not (job.options.get("ranks") or self._is_nested)
        if Feature.CRASHES in self._features and (in_a_child or launch.fault_tolerant):
            misdeeds += [Misdeed.CRASH] * 2
        if not (takes_options and self._long_jobs_left):
            return misdeeds
        if Feature.TIME_OUTS in self._features:
            misdeeds += [Misdeed.OVERRUN, Misdeed.PROGRAM, *[Misdeed.SLOW_CLEAN_UP] * 2]
            misdeeds += [Misdeed.STALLED_ASK] * (self._has_tasks and Feature.ASKS in self._features)
        if Feature.STUCK_JOBS in self._features:
            misdeeds.append(Misdeed.SWALLOW)
            misdeeds += [Misdeed.HOLD_GIL] * self._may_hold_the_gil()
        return misdeeds

    def _may_hold_the_gil(self):
        launch = self._launch
        has_large_arguments = {Feature.KEPT_ARGUMENTS, Feature.LARGE_VALUES} & self._features.keys()
        sends_directly = has_large_arguments and not (launch.processes or launch.fault_tolerant)
        if sends_directly and Exclusion.SENDER_HELD_BY_STUCK_RANK in self._exclusions:
            return False
        # A thread that held the GIL would stop its boss too.
        return (launch.on_ranks or launch.processes) and not self._is_nested

    def _seconds_for(self, job, is_tight=False):
        """A time-out for which its steps leave room, if they wait for nothing."""
        own = [step for step in job.steps if isinstance(step, Work)]
        if not is_tight and (len(own) < len(job.steps) or self._rng.random() < 0.3):
            return GENEROUS_SECONDS
        return round(sum(step.seconds for step in own) + self._rng.uniform(0.1, 0.25), 3)

    def _seconds_of(self, misdeed, timeout):
        grace = self._launch.grace
        if misdeed is Misdeed.SLOW_CLEAN_UP:
            return grace * self._rng.uniform(0.3, 0.55)
        if misdeed in (Misdeed.SWALLOW, Misdeed.HOLD_GIL):
            return self._rng.choice([timeout + grace * self._rng.uniform(0.9, 2), 1e6])
        return 0
