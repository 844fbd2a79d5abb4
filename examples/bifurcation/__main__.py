"""Compute a bifurcation diagram of Δu + s u + u³ = 0, with u = 0 on the boundary."""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

import aiompq

from .basis import Basis
from .continuation import Window
from .jobs import main
from .records import Problem
from .symmetry import Group

DEFAULTS = {
    "square": {"dimension": 2, "modes": 323, "grid": 41, "step": 0.2},
    "cube": {"dimension": 3, "modes": 564, "grid": 21, "step": 0.5},
}


def read_problem(args: argparse.Namespace) -> Problem:
    s_max = args.s_max if args.s_max is not None else 2 * args.start if args.start else 9
    if not (args.s_min < s_max < float("inf") and args.modes > 0 and 0 < args.step <= 1):
        raise ValueError("need --s-min below --s-max, 1 mode or more, and a --step in (0, 1]")
    basis = Basis(args.dimension, args.modes, args.grid)
    inside = sorted({int(s) for s in basis.eigenvalues if args.s_min < s < s_max})
    if args.start is not None and args.start not in inside:
        raise ValueError(f"--start must be a bifurcation of u = 0 inside the window: {inside}")
    return Problem(basis, Group.of(basis.modes), Window(args.s_min, s_max, args.step), args.start)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m examples.bifurcation", description=__doc__)
    parser.add_argument("domain", choices=DEFAULTS)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--s-min", type=float, default=0)
    parser.add_argument("--s-max", type=float, help="default: 9, or twice --start")
    parser.add_argument("--start", type=float, metavar="S", help="leave u = 0 only at this s")
    parser.add_argument("--modes", type=int, help="at most this many (square 323, cube 564)")
    parser.add_argument("--grid", type=int, help="points along each axis (square 41, cube 21)")
    parser.add_argument("--step", type=float, help="the longest step (square 0.2, cube 0.5)")
    parser.add_argument("--journal", metavar="PATH", help="record the run there, or resume it")
    parser.set_defaults(**DEFAULTS[parser.parse_args().domain])
    args = parser.parse_args()
    try:
        problem = read_problem(args)
    except ValueError as error:
        parser.error(str(error))
    with threadpool_limits(1):
        if report := aiompq.run(main, problem, args.out, args.journal):
            print(report)
