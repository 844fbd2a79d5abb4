"""What can be seen of this process and its ancestors."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import psutil

_INTERPRETER = re.compile(r"(ba|da|a|z|k|mk|c|tc|fi|xon)?sh|nu|i?python[\d.]*")
_OPTIONS_WITH_A_VALUE = "--rcfile", "--init-file", "-o", "-O", "-W", "-X"


@dataclass(frozen=True, slots=True)
class Process:
    """What can be seen of a process. Whatever is hidden is empty."""

    pid: int
    name: str = ""
    command: Sequence[str] = ()
    # It is as it was when the program started.
    env: Mapping[str, str] = field(default_factory=dict)
    has_terminal: bool = False


def lineage_of(pid: int) -> list[Process]:
    found = []
    with suppress(psutil.Error, OSError):
        process: psutil.Process | None = psutil.Process(pid)
        while process is not None:
            seen = process.as_dict(["name", "cmdline", "environ", "terminal"])
            name = seen["name"] or ""
            command = seen["cmdline"] or ()
            env = seen["environ"] or {}
            found.append(Process(process.pid, name, command, env, bool(seen["terminal"])))
            process = process.parent()
    return found


def is_prompt(command: Sequence[str]) -> bool:
    """Whether this is a shell or a Python that was given neither a script nor a command."""
    # A login shell's name begins with a dash.
    if not command or not _INTERPRETER.fullmatch(os.path.basename(command[0]).lstrip("-")):
        return False
    for at, word in enumerate(command[1:], 1):
        if not word.startswith("-") and command[at - 1] not in _OPTIONS_WITH_A_VALUE:
            # IPython is itself a script that is given to Python.
            is_ipython = os.path.basename(word).lower().startswith("ipython")
            return is_ipython and is_prompt([word.lower(), *command[at + 1 :]])
        if "python" in command[0] and re.fullmatch(r"-[a-zA-Z]*?[cm].+", word):
            return False  # Python also takes `-mmodule` as one word.
    return True


def uses_mpi(process: Process) -> bool:
    """Whether it has loaded an MPI library. That can only be seen on Linux."""
    with suppress(OSError), open(f"/proc/{process.pid}/maps", "rb") as maps:
        return any(b"/libmpi" in line for line in maps)
    return False
