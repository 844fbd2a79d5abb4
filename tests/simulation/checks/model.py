"""The serial model: what a tree of jobs has to show, worked out from its plan alone.

A fault may rightly cost a job. That job is then *excused*: it and whatever it leads to may be
missing. Even so, a job that has shown its result has to show all its effects, and an atomic job
that has not must show none.
"""

from typing import NamedTuple

from ..programs.plans import Handling, Misdeed, Send, Submit, Walk


class Fact(NamedTuple):
    kind: str  # It is "result", "failure", "tell", "ask" or "node".
    name: str

    def __str__(self):
        return f"the {self.kind} {self.name}" if self.kind != "node" else f"node {self.name}"


def fact_of(send):
    return Fact("ask" if send.is_ask else "tell", send.name)


def stray_tell_of(job):
    """The one that a job which diverges does not repeat."""
    return Fact("tell", f"of {job.name}'s failed run")


def nodes_of(job, walk):
    return [Fact("node", f"{job.name}.{number}") for number in range(1, walk.nodes + 1)]


def possible_facts(roots):
    facts = set()
    for job in (member for root in roots for member in root.family()):
        facts.add(Fact("failure", job.name))
        if not job.is_doomed:
            facts.add(Fact("result", job.name))
        if job.does(Misdeed.DIVERGE) and not job.options.get("atomic"):
            facts.add(stray_tell_of(job))
        for step in job.steps:
            if isinstance(step, Send):
                facts.add(fact_of(step))
            elif isinstance(step, Walk):
                facts.update(nodes_of(job, step))
    return facts


class Model:
    """It is asked once an activity has ended without an error."""

    def __init__(self, shown, unshown, excused, shows_result):
        """`unshown` has the results and nodes that jobs have returned, where none is shown."""
        self._shown = shown
        self._unshown = unshown
        self._excused = excused
        self._shows_result = shows_result

    def complaints(self, job, is_certain=True):
        """What is wrong with this job and its successors. A certain job is known to exist."""
        is_due = is_certain and job.name not in self._excused
        has_failed = Fact("failure", job.name) in self._shown
        if self._shows_result(job):
            has_succeeded = Fact("result", job.name) in self._shown
        else:
            # What a job has returned may not have counted, if it was withdrawn or lost.
            has_succeeded = is_due and Fact("result", job.name) in self._unshown and not has_failed
        if has_failed and has_succeeded:
            yield f"{job.name} has both a result and a failure"
        if Fact("result", job.name) in self._shown and stray_tell_of(job) in self._shown:
            yield f"{job.name} has a result, although it has not repeated what has counted"
        if is_due and not (has_failed or has_succeeded):
            yield f"{job.name} has neither a result nor a failure"
        has_no_result = has_failed or (self._shows_result(job) and not has_succeeded)
        if job.options.get("atomic") and has_no_result:
            for fact in self._effects(job):
                if fact in self._shown:
                    yield f"the atomic job {job.name} has no result, but {fact} has counted"
        sure_steps = job.steps if has_succeeded else self._before_its_error(job, has_failed)
        for position, step in enumerate(job.steps):
            yield from self._of_step(job, step, position < len(sure_steps))
        if job.reaction is not None:
            yield from self.complaints(job.reaction, has_succeeded)

    def _before_its_error(self, job, has_failed):
        """What a job does before it raises counts, unless it is atomic or has been disturbed."""
        trouble = job.trouble
        has_raised = has_failed and job.is_doomed and trouble.misdeed is Misdeed.RAISE
        if not has_raised or job.name in self._excused or job.options.get("atomic"):
            return []
        # When another rank of a wide job fails, its first rank is stopped wherever it is.
        steps = job.steps[: job.steps.index(trouble)]
        return steps if trouble.member == 0 else []

    def _of_step(self, job, step, is_sure):
        if isinstance(step, Submit):
            yield from self.complaints(step.job, is_sure)
        elif isinstance(step, Send):
            is_shown = fact_of(step) in self._shown
            if is_sure and not is_shown:
                yield f"{fact_of(step)} of {job.name} has not been handled"
            if step.handling is Handling.SUBMIT:
                yield from self.complaints(step.job, is_shown)
        elif isinstance(step, Walk) and is_sure and not self._has_shed_failure(job):
            for fact in nodes_of(job, step):
                if fact not in self._shown and fact not in self._unshown:
                    yield f"{fact} has not been visited"

    def _has_shed_failure(self, job):
        return f"{job.name}.*" in self._excused

    def _effects(self, job):
        for step in job.steps:
            if isinstance(step, Submit):
                yield Fact("result", step.job.name)
            elif isinstance(step, Send) and not step.is_ask:
                yield fact_of(step)
