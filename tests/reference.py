"""Writes docs/api.md from the library's signatures and docstrings: `python -m tests.reference`."""

import dataclasses
import inspect
import re

import aiompq
from tests.launching import ROOT

PAGE = ROOT / "docs/api.md"
SECTIONS = {
    "Starting": "run start open_boss",
    "Jobs and tasks": "Job Task",
    "On the boss": "Boss Queue Shared Failure Info WorkerInfo",
    "In a job": "current_worker Worker LocalQueue",
    "In place of a pool": "Executor",
    "Reading a journal": "read_journal JournalEntry",
    "Events": "JobSubmitted JobStarted JobFinished JobFailed JobDropped WorkerLost EventsDropped",
    "Errors": "AiompqError JobTimeout WorkerLostError RemoteError SerializationError QueueFull "
    "JournalError LaunchError JobCancelled",
}
# A program makes these itself. It gets the instances of the other classes from the library.
MADE_BY_PROGRAMS = aiompq.Job, aiompq.Executor
INSTANCE_NAMES = {"Executor": "pool"}

INTRODUCTION = """\
# Reference

Everything public is in the module `aiompq`, and `help()` shows the same text as this page. Anything
that is not on this page is private. Arguments after a `*` have to be given by name.
"""
ENDING = """\
## joblib

`import aiompq.joblib` registers the backend `"aiompq"` for `joblib.parallel_config`. See
[Moving over](moving.md#from-joblib-and-scikit-learn).

## Command line

The command is `aiompq`, or `python -m aiompq`.

| command | what it does |
|---|---|
| `aiompq doctor` | checks the [MPI set-up](cluster.md), alone or under a launcher |
| `aiompq status PATH [--watch] [--all]` | shows a [status file](observing.md) or a journal |
| `aiompq summary TRACE` | says what limited a [traced run](observing.md#where-the-time-went) |
| `aiompq plot TRACE -o FILE` | draws that run, and needs the `plot` extra |
| `aiompq --version` | prints the version |
"""


def arguments_of(fn):
    """Annotations are left out, because they name private types."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(fn).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("'", '"').replace("Ellipsis", "...")


def docstring_of(thing):
    """A paragraph whose lines begin with names and a colon becomes a list."""
    paragraphs = []
    for paragraph in inspect.cleandoc(thing.__doc__).split("\n\n"):
        if re.match(r"\w+(, \w+)*: ", paragraph):
            paragraph = re.sub(r"(?m)^(\w+(?:, \w+)*): ", r"- `\1`: ", paragraph)
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def public_members(cls):
    members = {name: member for name, member in vars(cls).items() if not name.startswith("_")}
    return {
        name: member
        for name, member in members.items()
        if inspect.isfunction(member) or isinstance(member, property)
    }


def describe_function(title, written_as, fn):
    prefix = "await " if inspect.iscoroutinefunction(fn) else ""
    return [title, f"**`{prefix}{written_as}{arguments_of(fn)}`**", docstring_of(fn)]


def describe_class(name, cls):
    parts = [f"### `{name}`"]
    if cls in MADE_BY_PROGRAMS or dataclasses.is_dataclass(cls):
        parts.append(f"**`aiompq.{name}{arguments_of(cls.__init__)}`**")
    elif issubclass(cls, BaseException):
        bases = " and ".join(f"`{base.__name__}`" for base in cls.__bases__)
        parts.append(f"It derives from {bases}.")
    parts.append(docstring_of(cls))
    instance = INSTANCE_NAMES.get(name, name.lower())
    described = []
    for member_name, member in public_members(cls).items():
        title = f"#### `{instance}.{member_name}`"
        if inspect.isfunction(member):
            parts += describe_function(title, f"{instance}.{member_name}", member)
        elif member not in described:
            parts += [title, docstring_of(member)]
        described.append(member)
    return parts


def reference():
    contents = ", ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in SECTIONS)
    parts = [INTRODUCTION.strip(), contents]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            thing = getattr(aiompq, name)
            if inspect.isclass(thing):
                parts += describe_class(name, thing)
            else:
                parts += describe_function(f"### `{name}`", f"aiompq.{name}", thing)
    return "\n\n".join([*parts, ENDING])


if __name__ == "__main__":
    PAGE.write_text(reference())
