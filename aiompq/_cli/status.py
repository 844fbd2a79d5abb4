"""`aiompq status`: reads a status file or a journal, once or again and again."""

from __future__ import annotations

import json
import os
import sys
from contextlib import closing
from typing import NamedTuple

from .._boss.journal.file import ReadOnlyFile
from .._errors import AiompqError
from .._observers.status_file import (
    SECONDS_BETWEEN_WRITES,
    STATUS_MARK,
    STATUS_VERSION,
    is_a_status_file,
)
from .._system import system
from .status_page import StatusPage

_CLEAR_THE_SCREEN = "\x1b[H\x1b[2J"


class _Reading(NamedTuple):
    text: str
    is_final: bool


def show(path: str, lists_all: bool) -> None:
    if not os.path.exists(path):
        raise AiompqError(f"there is no status file or journal at {path}")
    print(_read(path, lists_all).text)


def watch(path: str, lists_all: bool) -> None:
    """It goes on until the run has ended. The run need not have begun."""
    while True:
        if os.path.exists(path):
            reading = _read(path, lists_all)
        else:
            reading = _Reading(f"waiting for {path}", is_final=False)
        if sys.stdout.isatty():
            print(_CLEAR_THE_SCREEN + reading.text, flush=True)
        else:
            print(reading.text, end="\n\n", flush=True)
        if reading.is_final:
            return
        system.clock.sleep(SECONDS_BETWEEN_WRITES)


def _read(path: str, lists_all: bool) -> _Reading:
    if not is_a_status_file(path):
        return _Reading(_count_a_journal(path), is_final=False)
    try:
        with open(path, encoding="utf-8") as file:
            fields = json.load(file)
        if (version := fields[STATUS_MARK]) > STATUS_VERSION:
            raise AiompqError(f"{path} has status format {version}, which needs a newer aiompq")
        page = StatusPage(fields, now=system.clock.since_the_epoch())
        return _Reading(page.text(lists_all), is_final=fields["has_ended"])
    except (KeyError, TypeError, ValueError) as error:
        raise AiompqError(f"the status file {path} is damaged ({type(error).__name__})") from None


def _count_a_journal(path: str) -> str:
    with closing(ReadOnlyFile(path, unpickling=False)) as file:
        counts = file.counts()
        dropped = file.count_dropped()
    more = "" if counts.input_ended else ", and more input to read"
    ended = f"{counts.done} done, " + (f"{dropped} dropped, " if dropped else "")
    return f"{ended}{counts.pending} pending, {counts.failed} failed{more}"
