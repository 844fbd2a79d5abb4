"""Parses the command line. numpy and matplotlib are imported only for traces."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import closing
from importlib.metadata import version

from .._boss.journal.file import ReadOnlyFile
from .._errors import AiompqError
from .doctor import doctor


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("aiompq", description="Look into aiompq's runs.")
    parser.add_argument("--version", action="version", version=f"aiompq {version('aiompq')}")
    commands = parser.add_subparsers(dest="command", required=True)
    plot = commands.add_parser("plot", help="draw a trace's load diagram and timelines")
    plot.add_argument("trace")
    plot.add_argument("-o", "--output", required=True, metavar="FILE", help=".png, .svg or .pdf")
    commands.add_parser("summary", help="say what limited a traced run").add_argument("trace")
    commands.add_parser("status", help="count a journal's jobs").add_argument("journal")
    commands.add_parser("doctor", help="check the MPI set-up, alone or under mpiexec")
    args = parser.parse_args(argv)
    try:
        return _run(args)
    except BrokenPipeError:
        # The reader has gone, as after `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (AiompqError, OSError) as error:
        print(f"aiompq {args.command}: {error}", file=sys.stderr)
        return 1


def _run(args: argparse.Namespace) -> int:
    if args.command == "doctor":
        return doctor()
    if args.command == "status":
        with closing(ReadOnlyFile(args.journal, unpickling=False)) as file:
            counts = file.counts()
            dropped = file.count_dropped()
        more = "" if counts.input_ended else ", and more input to read"
        ended = f"{counts.done} done, " + (f"{dropped} dropped, " if dropped else "")
        print(f"{ended}{counts.pending} pending, {counts.failed} failed{more}")
        return 0
    from .tracefile import read_trace

    trace = read_trace(args.trace)
    if trace.warning:
        print(f"aiompq {args.command}: {trace.warning}", file=sys.stderr)
    if args.command == "plot":
        from .plot import plot

        plot(trace, args.output)
    else:
        from .summary import summarise

        print(summarise(trace))
    return 0
