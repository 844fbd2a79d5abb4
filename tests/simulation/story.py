"""Tells what has happened in a seed, for the person who has to find the fault."""

import re
from dataclasses import fields, is_dataclass
from itertools import repeat

from aiompq._protocol import messages as m
from aiompq._protocol.codec import decode

from .programs.plans import JobPlan, Send, Submit, Supervise

_SHORT_LINES = 24
_LINES_OF_AN_EARLIER_LAUNCH = 6
_WIDEST_LINE = 160
_NOISE = m.Clock, m.Welcome, m.LogLevels, m.SignalsHandled, m.Initializers


def tell(outcome, whole):
    """Unless it is told `whole`, it keeps to the end, and to the jobs that the failure names."""
    failure = outcome.failure
    named = set(re.findall(r"\b[jqct]\d+\b", failure.text)) if failure else set()
    lines = [f"seed {outcome.seed} " + (f"fails ({failure.check})" if failure else "passes")]
    programs = outcome.launches[len(outcome.happenings) - 1].programs
    plans = [line for program in programs for line in _program_lines(program, "  ")]
    lines += plans if whole else [plans[0], *(p for p in plans[1:] if _names(p, named))][:8]
    for number, happenings in enumerate(outcome.happenings, 1):
        launch = outcome.launches[number - 1]
        is_told = whole or number == len(outcome.happenings)
        lines.append(f"launch {number}{'' if is_told else ' (passed)'}: {_describe_launch(launch)}")
        if whole:
            lines += map(_describe_happening, happenings)
        elif is_told:
            lines += _abridged(happenings, named)
        else:
            lines += _abridged(happenings, named, ending=0, most=_LINES_OF_AN_EARLIER_LAUNCH)
    if failure is not None and failure.check in ("hang", "blame"):
        places = [
            item for item in outcome.whereabouts.items() if whole or "(helper)" not in item[0]
        ]
        for thread, functions in places if whole else places[:8]:
            lines.append(f"  {thread} is in {' < '.join(functions[:6])}")
    if failure is not None:
        lines.append(f"=> {failure.text}")
    return "\n".join(lines)


def _abridged(happenings, named, ending=_SHORT_LINES // 2, most=_SHORT_LINES):
    """The world's blows and the named jobs throughout, and all the happenings at the end."""
    end_begins = len(happenings) - ending
    chosen = [
        position
        for position, happening in enumerate(happenings)
        if position >= end_begins or _is_notable(happening) or _names(happening.text, named)
    ][-most:]
    for position in chosen:
        line = _describe_happening(happenings[position])
        short = line.partition("\n")[0][:_WIDEST_LINE]
        yield short if short == line else f"{short} [...]"


def _is_notable(happening):
    return happening.thread == "world" or re.search("says:|goes wrong|dies of", happening.text)


def _names(text, names):
    return not names.isdisjoint(re.findall(r"\b[jqct]\d+\b", text))


def _describe_launch(launch):
    kind = "ranks" if launch.on_ranks else "children" if launch.processes else "threads"
    traits = {
        "with children": launch.on_ranks and launch.processes,
        f"on {launch.hosts} hosts": launch.hosts > 1,
        "under ULFM": launch.fault_tolerant,
        "funneled": not launch.any_thread,
        "lenient launcher": launch.lenient,
        "handles SIGTERM": launch.handles_sigterm,
        "no batching": not launch.options["batching"],
        f"grace {launch.grace}": True,
    }
    return ", ".join([f"{launch.workers} workers as {kind}", *(t for t in traits if traits[t])])


def _describe_happening(happening):
    text = happening.text
    if happening.frame:
        messages = decode(0, happening.frame, repeat(b""))
        shown = [message for message in messages if not isinstance(message, _NOISE)] or messages
        text += ": " + ", ".join(map(_describe_message, shown))
    return f"  {happening.time:8.4f}  {happening.thread:<18} {text}"


def _describe_message(message):
    name = type(message).__name__
    match message:
        case m.Work():
            return f"{name}(tickets {message.first}-{message.first + len(message.items) - 1})"
        case m.Done():
            return f"{name}({len(message.values)})"
        case m.Failed() | m.MemberEnded():
            return f"{name}({message.error.type_name if message.error else ''})"
        case m.Recall():
            tickets = [ticket for jobs in message.withdrawn for ticket in jobs]
            return f"{name}({tickets}{', interrupt' * message.interrupt})"
        case m.Returned() | m.Members() | m.Sheddable() | m.Floor() | m.Shed():
            return f"{name}({', '.join(map(str, vars(message).values()))})"
    return name


def _program_lines(program, indent):
    yield f"{indent}program{_fields(program, 'strands')}"
    for number, strand in enumerate(program.strands, 1):
        for activity in strand:
            yield from _activity_lines(activity, f"{indent}  ", f"strand {number}: ")


def _activity_lines(activity, indent, label=""):
    details = _fields(
        activity, "name", "form", "roots", "parts", *["stages"] * (not activity.stages)
    )
    yield f"{indent}{label}{activity.name} {activity.form}{details}"
    for part in activity.parts:
        yield from _activity_lines(part, f"{indent}  ")
    for root in activity.roots:
        yield from _job_lines(root, f"{indent}  ")


def _job_lines(job, indent):
    steps = " ".join(_brief(step) for step in job.steps)
    yield f"{indent}{job.name}{_fields(job, 'name', 'steps')} {steps}"
    for step in job.steps:
        if isinstance(step, Submit | Send) and step.job is not None:
            yield from _job_lines(step.job, f"{indent}  ")
        elif isinstance(step, Supervise):
            yield from _program_lines(step.program, f"{indent}  ")
    if job.reaction is not None:
        yield from _job_lines(job.reaction, f"{indent}  ")


def _fields(plan, *left_out):
    """Those that differ from their defaults."""
    values = {f.name: getattr(plan, f.name) for f in fields(plan) if f.name not in left_out}
    defaults = {f.name: f.default for f in fields(plan)}
    unusual = [f"{n}={_brief(v)}" for n, v in values.items() if v != defaults[n] and v != {}]
    return f"({', '.join(unusual)})" if unusual else ""


def _brief(value):
    if isinstance(value, JobPlan):
        return value.name
    if is_dataclass(value):
        return type(value).__name__ + _fields(value, "program")
    return f"{value:.3g}" if isinstance(value, float) else str(value)
