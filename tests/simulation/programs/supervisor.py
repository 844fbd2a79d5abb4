"""What a program on a boss and a program on executors have in common."""

from contextlib import contextmanager

from aiompq._errors import Stopped

from ..checks.errors import Errors
from ..checks.model import Fact
from ..checks.tally import Tally, facts_of_result
from .jobs import initialize
from .values import Planned, is_intact


class Supervisor:
    """One run of a `Program`: at the top, or inside a job's `outer_run`."""

    def __init__(self, ledger, program, start_below, outer_run=None):
        self.ledger = ledger
        self._errors = Errors(ledger)
        self.program = program
        self.start_below = start_below
        self.outer_run = outer_run
        self.initializer = None
        self.count_workers = None  # It is a function, once there is a boss.
        self.retired = {}  # It has when each such rank was retired.
        self.latest_runs = {}  # They are by rank.
        self.is_leaving = False  # The program is ending before its activities have.
        self.was_stopped = False
        self.is_on_ranks = ledger.launch.on_ranks
        self._prefix = ""
        if outer_run is not None:
            self.is_on_ranks = outer_run.team is not outer_run
            self._prefix = f"{outer_run.job.name}#{len(ledger.runs)}/"

    def options(self):
        """Those of its own boss or first executor, which is about to open."""
        if not self.program.has_initializer:
            return self.program.options
        self.initializer = f"the boss of {self._prefix}{self.program.strands[0][0].name}"
        return {**self.program.options, "initializer": initialize, "initargs": [self.initializer]}

    def open_tally(self, activity, sharer, suffix=""):
        """Its jobs get the shared value of `sharer`, which is itself or the gather around it."""
        tally = Tally(self.ledger, self._prefix + activity.name + suffix, activity, self)
        if sharer.inherits_share:
            tally.share = self.outer_run.tally.share if self.outer_run.shared else None
        elif sharer.share_size is not None:
            tally.share = sharer.name, sharer.share_size
        self.ledger.note(f"{tally.name} begins: {activity.form}")
        return tally

    @contextmanager
    def judging(self, tally):
        """Around an activity. An error ends it, and has to have a cause."""
        try:
            yield
        except Exception as error:
            self.ledger.note(f"{tally.name} raises {error!r}")
            tally.error = error
            if self._is_of_a_stop(error):
                self.was_stopped = True
            else:
                self._errors.judge(tally, error)
        finally:
            tally.close()
            self.ledger.note(f"{tally.name} is over")

    def see_result(self, tally, result):
        plan = tally.plan_of(result.job)
        is_right = result.tally == tally.name and is_intact(
            result.payload, plan.name, plan.result_size
        )
        self.ledger.require(
            is_right, "answer", f"{tally.name} is shown a wrong result of {plan.name}"
        )
        tally.show_result(plan.name, facts_of_result(plan.name, result.nodes))
        return plan

    def see_value(self, tally, root, value):
        """The value of a call, or of one input of a map."""
        is_right = value is None if root.returns_none else getattr(value, "job", None) == root.name
        self.ledger.require(is_right, "answer", f"{root.name} is given a wrong value")
        if value is not None:
            self.see_result(tally, value)

    def see_failure(self, tally, failure):
        plan = tally.plan_of(failure.job.args[0].job)
        self._errors.judge(tally, failure.error, plan)
        # Another error than its own may have come first, or have used up its retries.
        if not (isinstance(failure.error, Planned) and plan.is_doomed):
            tally.excuse(plan.name)
        if "." not in plan.name:
            tally.show(Fact("failure", plan.name))

    def journal_of(self, activity):
        name = activity.shares_journal or activity.name
        return self.ledger.folder / name if activity.has_journal else None

    def _is_of_a_stop(self, error):
        """Whether a stop has a cause is judged when the launch has ended."""
        if isinstance(error, RuntimeError) and "closed" in str(error):
            return self.is_leaving or self.ledger.signals or self.outer_run is not None
        # A map with a window submits as it is read, and its executor may have stopped by then.
        if isinstance(error, RuntimeError) and "after shutdown" in str(error):
            return error.__cause__ is not None and self._is_of_a_stop(error.__cause__)
        return isinstance(error, Stopped) or str(error).startswith("the run has to end")
