"""Runs measuring programs in turn, and prints their medians as Markdown tables."""

from __future__ import annotations

import argparse
import json
import statistics
from collections.abc import Callable, Mapping
from typing import Any

from tests.launching import launch

Figures = dict[str, Any]


class Median(float):
    """Prints with the least and the most of its runs, also after a change of unit."""

    def __new__(cls, runs: list[float]) -> Median:
        return super().__new__(cls, statistics.median(runs))

    def __init__(self, runs: list[float]) -> None:
        self._runs = runs

    def __rmul__(self, unit: float) -> Median:
        return Median([unit * run for run in self._runs])

    def __format__(self, style: str) -> str:
        middle, least, most = (
            format(float(value), style) for value in (self, min(self._runs), max(self._runs))
        )
        return middle if least == most else f"{middle} ({least} to {most})"


def measure(repeats: int, programs: Mapping[str, str]) -> dict[str, Figures]:
    """Each program is "RANKS MODULE ARGS". They take turns, so that noise hits all alike."""
    runs: dict[str, list[Figures]] = {name: [] for name in programs}
    for _ in range(repeats):
        for name, program in programs.items():
            ranks, *args = program.split()
            runs[name].append(run_once(int(ranks), args))
    return {
        name: {key: _median([run[key] for run in figures]) for key in figures[0]}
        for name, figures in runs.items()
    }


def run_once(ranks: int, args: list[str], env: Mapping[str, str] | None = None) -> Figures:
    outcome = launch(ranks, "-m", *args, env=env, limit=400)
    if outcome.status:
        raise RuntimeError(f"{' '.join(args)} failed:\n{outcome.err}")
    lines = [json.loads(line) for line in outcome.out.splitlines()]
    return {key: value for line in lines for key, value in line.items()}


def median_of_pairs(program: str) -> Median:
    """The program itself runs two things in turn, and reports a cost for each such pair."""
    ranks, *args = program.split()
    return Median(run_once(int(ranks), args)["costs"])


def one(repeats: int, program: str) -> Figures:
    return measure(repeats, {"": program})[""]


def header(*cells: object) -> None:
    """It begins a new table."""
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def run_sections(
    description: str | None, sections: list[Callable[[argparse.Namespace], None]]
) -> None:
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(by_name)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--plot", help="the file for this benchmark's picture")
    parser.add_argument("--against", metavar="COMMIT", help="for `values` and `processes`")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(by_name):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    for name in args.sections or by_name:
        by_name[name](args)


def _median(values: list[Any]) -> Any:
    """Curves are not merged: all of them are kept."""
    return values if isinstance(values[0], list) else Median(values)
