"""Parses the command line. numpy and matplotlib are imported only for traces."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version

from .._errors import AiompqError
from . import status
from .doctor import doctor


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("aiompq", description="Look into aiompq's runs.")
    parser.add_argument("--version", action="version", version=f"aiompq {version('aiompq')}")
    commands = parser.add_subparsers(dest="command", required=True)
    plot = commands.add_parser("plot", help="draw a trace's load diagram and timelines")
    plot.add_argument("trace")
    plot.add_argument("-o", "--output", required=True, metavar="FILE", help=".png, .svg or .pdf")
    commands.add_parser("summary", help="say what limited a traced run").add_argument("trace")
    report = commands.add_parser("status", help="show a status file, or count a journal's jobs")
    report.add_argument("path")
    report.add_argument("--watch", action="store_true", help="show it anew until the run ends")
    report.add_argument("--all", action="store_true", help="list every worker")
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
        return _status(args)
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


def _status(args: argparse.Namespace) -> int:
    if args.watch:
        with suppress(KeyboardInterrupt):
            status.watch(args.path, args.all)
    else:
        status.show(args.path, args.all)
    return 0
