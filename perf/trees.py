"""Measures how trees balance themselves, and what a trace costs."""

from __future__ import annotations

import sys
import tempfile
import time
from argparse import Namespace
from functools import partial
from time import perf_counter
from typing import Any

import aiompq
from aiompq import Boss, Job
from examples import queens, uts
from perf.table import header, measure, median_of_pairs, one, row, run_sections
from perf.workloads import report, serial_seconds, spin

SWEEPS = {
    "queens": [24, 30, 36, 40, 44],
    "T1": [70, 90, 110, 130],
    "T3": [1000, 1500, 2000, 3000],
}
CURVE_QUEENS, NODE_SECONDS = 10, 5e-3
EMULATED_OVERFLOWS = ["6", "9", "12", "15", "auto"]
EMULATED_RANKS = [24, 48, 96]


def serial(name: str) -> None:
    """The examples' own kernels, on a plain list."""
    began = perf_counter()
    if name == "queens":
        stack, solutions, extend = [(2**13 - 1, 0, 0)], 0, queens.extend
        push = stack.append
        while stack:
            solutions += extend(stack.pop(), push)
    else:
        tree = uts.TREES[name]
        todo, nodes, depth, leaves = [tree.root()], 0, 0, 0
        expand, add = tree.expand, todo.append
        while todo:
            node = todo.pop()
            nodes += 1
            if not expand(node, add):
                leaves += 1
                if node[1] > depth:
                    depth = node[1]
    report(seconds=perf_counter() - began)


async def parallel(boss: Boss, name: str, overflow: str) -> None:
    began, limit = perf_counter(), None if overflow == "auto" else int(overflow)
    if name == "queens":
        assert await queens.main(boss, 13, limit) == 73_712
    else:
        assert (await uts.main(boss, uts.TREES[name], limit))[0] in (4_130_071, 4_112_897)
    report(seconds=perf_counter() - began)


def sleepy_search(overflow: int | None, start: queens.Placement) -> tuple[int, int]:
    work = aiompq.current_worker().local_queue([start], partial(sleepy_search, overflow), overflow)
    nodes = solutions = 0
    for placement in work:
        time.sleep(NODE_SECONDS)
        nodes, solutions = nodes + 1, solutions + queens.extend(placement, work.push)
    return nodes, solutions


async def emulated(boss: Boss, n: str, *overflows: str) -> None:
    """The serial time is the nodes times the nominal sleep, which errs on the low side."""
    await boss.broadcast(Job(abs, 0))  # every rank has started
    for overflow in overflows:
        began, limit = perf_counter(), None if overflow == "auto" else int(overflow)
        counts = await boss.run_jobs([Job(sleepy_search, limit, (2 ** int(n) - 1, 0, 0))])
        seconds, (nodes, solutions) = perf_counter() - began, map(sum, zip(*counts, strict=True))
        assert solutions == {"10": 724, "11": 2680}[n]
        report(**{overflow: nodes * NODE_SECONDS / seconds})


def traced() -> None:
    async def timed(boss: Boss) -> float:
        began = perf_counter()
        await boss.map(spin, [turns] * 10_000)
        return perf_counter() - began

    turns = int(1e4 * 100e-6 / serial_seconds(10_000))
    with tempfile.TemporaryDirectory() as folder:
        pairs = [(aiompq.run(timed, trace=f"{folder}/trace"), aiompq.run(timed)) for _ in range(5)]
    if costs := [on / off - 1 for on, off in pairs if on and off]:
        report(costs=costs)


def speed_up(args: Namespace) -> None:
    header("tree", "serial, s", "2 workers, s", "speed-up", "time over the best fixed overflow")
    for name, sweep in SWEEPS.items():
        programs = {str(k): f"3 perf.trees here parallel {name} {k}" for k in ("auto", *sweep)}
        results = measure(args.repeats, {"serial": f"0 perf.trees here serial {name}"} | programs)
        plain, auto, *fixed = (figures["seconds"] for figures in results.values())
        row(name, f"{plain:.2f}", f"{auto:.2f}", f"{plain / auto:.2f}", f"{auto / min(fixed):.2f}")


def tracing(args: Namespace) -> None:
    cost = median_of_pairs("2 perf.trees here traced")
    header("a trace", "")
    row("its cost on 100 µs jobs, in 5 pairs", f"{cost:.1%}")


def many_ranks(args: Namespace) -> None:
    header("efficiency with **emulated work**, by overflow", *EMULATED_OVERFLOWS)
    overflows = " ".join(EMULATED_OVERFLOWS)
    curves = {}
    for ranks in EMULATED_RANKS:
        curves[ranks] = one(1, f"{ranks} perf.trees here emulated {CURVE_QUEENS} {overflows}")
        efficiencies = (f"{gain / ranks:.2f}" for gain in curves[ranks].values())
        row(f"{CURVE_QUEENS} queens, {ranks} ranks", *efficiencies)
    gain = one(1, "96 perf.trees here emulated 11 auto")["auto"]
    row("11 queens, 96 ranks", *[""] * (len(EMULATED_OVERFLOWS) - 1), f"{gain / 96:.2f}")
    if args.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        axes.axline((0, 0), slope=1, color="grey", linestyle=":", label="ideal")
        for overflow in EMULATED_OVERFLOWS:
            style: dict[str, Any] = {"color": "black", "linewidth": 2} if overflow == "auto" else {}
            gains = [curves[ranks][overflow] for ranks in EMULATED_RANKS]
            axes.plot(EMULATED_RANKS, gains, marker=".", label=f"overflow {overflow}", **style)
        title = f"{CURVE_QUEENS} queens, emulated: a node is a sleep of {1e3 * NODE_SECONDS:g} ms"
        axes.set(
            xlabel="ranks, the boss included", ylabel="speed-up", title=title, xticks=EMULATED_RANKS
        )
        axes.legend(frameon=False)
        figure.savefig(args.plot, dpi=110)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["here", "serial", name]:
            serial(name)
        case ["here", "traced"]:
            traced()
        case ["here", case, *arguments]:
            aiompq.run(globals()[case], *arguments)
        case _:
            run_sections(__doc__, [speed_up, tracing, many_ranks])
