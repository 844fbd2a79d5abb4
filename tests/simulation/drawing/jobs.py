"""Draws the jobs of one activity."""

from dataclasses import replace

from ..programs.plans import (
    Collective,
    Effort,
    Form,
    Handling,
    JobPlan,
    Log,
    Query,
    Send,
    Source,
    Submit,
    Supervise,
    Walk,
    Work,
)
from .features import Feature
from .troubles import GENEROUS_SECONDS, draw_timeout, draw_trouble, make_killer

KEPT_SIZE = 1_100_000


class JobDrawer:
    def __init__(self, dice, setting, draw_below):
        """`draw_below` draws the program of a sub-supervisor with so many workers."""
        self._dice = dice
        self._rng = dice.rng
        self._setting = setting
        self._activity = setting.activity
        self._draw_below = draw_below

    def job(self, depth, is_root=False):
        dice = self._dice
        dice.jobs_left -= 1
        job = JobPlan(dice.name("j"), argument_size=dice.size(0.15), result_size=dice.size(0.15))
        job.returns_none = dice.chance(0.1)
        takes_options = self._takes_options(is_root)
        if takes_options:
            job.function = "revisit" if dice.chance(0.25) else "visit"
            job.options = self._options() | self._place()
        for _ in range(self._rng.choice([0, 1, 1, 2, 3, 4])):
            job.steps += self._steps(job, depth)
        if "ranks" in job.options:
            self._add_supervision(job)
        draw_trouble(dice, self._setting, job, takes_options)
        if takes_options and "timeout" not in job.options and dice.maybe(Feature.TIME_OUTS, 0.3):
            job.options["timeout"] = draw_timeout(dice, job)
            job.result_size = job.result_size or dice.size(0.5)
        is_ordered = any(isinstance(step, Walk | Supervise) for step in job.steps)
        job.reorders = not (is_ordered or "ranks" in job.options) and dice.chance(0.3)
        if depth and not job.returns_none and self._reacts():
            job.reaction = self.job(depth - 1)
        if is_root:
            self._add_cancellation(job)
        return job

    def tiny_jobs(self, is_root=False, most=18):
        """They have the same options, so that they travel in batches. A few do something."""
        dice = self._dice
        takes_options = self._takes_options(is_root)
        options = self._options() if takes_options else {}
        if takes_options and dice.maybe(Feature.TIME_OUTS, 0.4):
            options["timeout"] = self._rng.choice([0.2, GENEROUS_SECONDS])
        jobs = [
            JobPlan(dice.name("j"), [], dict(options)) for _ in range(self._rng.randint(4, most))
        ]
        seconds = self._rng.choice([0, 100e-6])
        odds_of_a_tell = self._rng.choice([0.1, 0.1, 0.6])
        for job in jobs:
            if seconds:
                job.steps.append(Work(Effort.PYTHON, seconds))
            if dice.chance(0.15):
                job.steps.append(Submit(JobPlan(dice.name("j"))))
            if self._setting.has_tasks and dice.maybe(Feature.TELLS, odds_of_a_tell):
                job.steps.append(self._small_tell())
            if dice.chance(0.1):
                draw_trouble(dice, self._setting, job, takes_options)
            if is_root and dice.chance(0.3):
                self._add_cancellation(job)
        if dice.maybe(Feature.CRASHES, 0.3):
            make_killer(dice, self._setting, self._rng.choice(jobs))
        return jobs

    def work(self):
        dice = self._dice
        efforts = [Effort.SLEEP, Effort.PYTHON]
        if dice.has(Feature.C_CODE):
            efforts += [Effort.C, Effort.GIL]
        if not (dice.long_jobs_left and dice.maybe(Feature.LONG_JOBS, 0.25)):
            return Work(self._rng.choice(efforts), dice.seconds(0.0003, 0.003, 0.015, 0.05))
        dice.long_jobs_left -= 1
        work = Work(self._rng.choice([*efforts, Effort.POLL]), self._rng.choice([0.3, 0.4, 1.2]))
        if work.effort is Effort.GIL:
            work.seconds = self._longest_with_the_gil(work.seconds)
        return work

    def _longest_with_the_gil(self, seconds):
        dice = self._dice
        is_thread = self._setting.is_nested or not (dice.launch.on_ranks or dice.launch.processes)
        if is_thread:
            return 0.05  # It holds up its boss, and the other workers.
        return seconds

    def _takes_options(self, is_root):
        return not (is_root and self._activity.form in (Form.MAP, Form.CHAIN))

    def _options(self):
        dice, options = self._dice, {}
        if dice.maybe(Feature.PRIORITIES, 0.4) or dice.maybe(Feature.FLOORS, 0.5):
            options["priority"] = self._rng.randint(0, 4)
        if dice.maybe(Feature.ATOMIC, 0.3):
            options["atomic"] = True
        if dice.maybe(Feature.RETRIES, 0.4):
            options["retries"] = self._rng.randint(1, 2)
        return options

    def _place(self):
        dice, workers = self._dice, self._setting.workers
        is_wide = dice.maybe(Feature.WIDE, 0.3) or dice.maybe(Feature.SUB_SUPERVISORS, 0.15)
        if is_wide and self._may_be_wide():
            return {"ranks": min(self._rng.choice([1, 2, 2, 2, 3, 3, 4]), workers)}
        if not dice.maybe(Feature.PINS, 0.3):
            return {}
        ranks = [self._rng.randint(1, workers) for _ in range(self._rng.choice([1, 1, 2, 3]))]
        return {"worker": ranks if len(ranks) > 1 else ranks[0]}

    def _may_be_wide(self):
        dice = self._dice
        return dice.launch.any_thread and not (self._setting.is_nested and dice.chance(0.7))

    def _add_supervision(self, job):
        dice = self._dice
        if not self._setting.is_nested and dice.maybe(Feature.SUB_SUPERVISORS, 0.6):
            workers = max(job.options["ranks"] - 1, 1) if dice.launch.on_ranks else 1
            # The run may leave a rank behind that is stuck, so the others must not wait for it.
            collectives = [n for n, step in enumerate(job.steps, 1) if isinstance(step, Collective)]
            position = self._rng.randint(max(collectives, default=0), len(job.steps))
            job.steps.insert(position, Supervise(self._draw_below(workers)))

    def _add_cancellation(self, job):
        dice, activity = self._dice, self._activity
        has_an_id = activity.source is Source.SUBMIT
        if has_an_id and self._setting.may_withdraw and dice.maybe(Feature.CANCELS, 0.5):
            job.cancel_after = dice.seconds(0, 0.003, 0.03, 0.3)
            if not activity.has_journal and dice.maybe(Feature.ASKS, 0.3):
                job.steps.insert(0, Send(dice.name("t"), is_ask=True, handling=Handling.STALL))

    def _reacts(self):
        dice, activity = self._dice, self._activity
        is_safe = not (activity.has_journal and self._setting.may_withdraw)
        has_room = activity.is_queue and dice.jobs_left > 0
        return is_safe and has_room and dice.maybe(Feature.REACTIONS, 0.3)

    def _steps(self, job, depth):
        dice = self._dice
        steps = self._submissions(depth) if depth else []
        if dice.chance(0.5):
            steps.insert(self._rng.randint(0, len(steps)), self.work())
        if self._setting.has_tasks:
            steps += self._tasks(depth)
        if job.options.get("ranks", 1) > 1 and dice.chance(0.4):
            steps.append(Collective())
        if dice.chance(0.05):
            steps.append(Query())
        if dice.maybe(Feature.LOGS, 0.1):
            steps.append(Log())
        may_walk = not (job.returns_none or any(isinstance(step, Walk) for step in job.steps))
        if may_walk and dice.maybe(Feature.LOCAL_QUEUES, 0.15):
            steps.append(Walk(self._rng.choice([7, 15, 25]), self._rng.choice([None, None, 2])))
        return steps

    def _submissions(self, depth):
        dice, jobs = self._dice, []
        if dice.jobs_left > 0 and dice.chance(0.4):
            jobs.append(self.job(depth - 1))
            if "ranks" in jobs[0].options and dice.chance(0.3):
                # Equal options put both in one message.
                jobs.append(JobPlan(dice.name("j"), [], dict(jobs[0].options), jobs[0].function))
        if dice.jobs_left > 0 and dice.maybe(Feature.MANY_TINY_JOBS, 0.05):
            jobs += self.tiny_jobs(most=10)
        if dice.maybe(Feature.KEPT_ARGUMENTS, 0.3):
            jobs += self._large_jobs()
        return [Submit(job) for job in jobs]

    def _large_jobs(self):
        """A worker keeps the arguments of those that have no options."""
        dice, jobs = self._dice, []
        for _ in range(self._rng.randint(1, 4)):
            if size := dice.spend(KEPT_SIZE):
                jobs.append(JobPlan(dice.name("j"), [self.work()], argument_size=size))
                if dice.chance(0.15):
                    jobs[-1].options = {"worker": self._rng.randint(1, self._setting.workers)}
        return jobs

    def _tasks(self, depth):
        dice, sends = self._dice, []
        for _ in range(self._rng.choice([1, 1, 2, 3]) if dice.maybe(Feature.TELLS, 0.4) else 0):
            sends.append(tell := self._send(False, depth))
            if tell.handling is Handling.AT_ONCE and not tell.size and dice.chance(0.25):
                sends.append(replace(tell, name=dice.name("t"), twin_of=tell.name))
        if dice.maybe(Feature.ASKS, 0.3):
            sends.append(self._send(True, depth))
        return sends

    def _small_tell(self):
        """A call waits for the handlers of its own tells, which shows only if they take time."""
        handling = self._rng.choice([Handling.AT_ONCE, Handling.SLEEP])
        return Send(self._dice.name("t"), False, handling=handling)

    def _send(self, is_ask, depth):
        dice = self._dice
        send = Send(dice.name("t"), is_ask, dice.size(0.4))
        may_prune = self._activity.is_queue and self._setting.may_withdraw
        if depth and dice.maybe(Feature.HANDLERS_THAT_CALL, 0.4):
            send.handling = Handling.CALL
            send.job = JobPlan(dice.name("j"), [self.work()])
            if dice.chance(0.3):
                send.job.steps.append(Send(dice.name("t"), is_ask=False))
        elif dice.maybe(Feature.ASYNC_HANDLERS, 0.5):
            send.handling = Handling.SLEEP
            send.amount = dice.seconds(0, 0.003, 0.03)
        elif may_prune and dice.maybe(Feature.FLOORS, 0.5):
            send.handling = Handling.RAISE_FLOOR
            send.amount = self._rng.randint(0, 3)
        elif depth and not is_ask and self._reacts():
            send.handling = Handling.SUBMIT
            send.job = self.job(depth - 1)
        if send.handling in (Handling.AT_ONCE, Handling.SLEEP):
            send.raises = dice.maybe(Feature.ERRORS, 0.2 if is_ask else 0.03)
        return send
