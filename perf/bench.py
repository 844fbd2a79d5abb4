"""Runs aiompq and its peers in turn on the same work, and prints medians and ratios."""

from __future__ import annotations

import statistics
import tempfile
from argparse import Namespace
from itertools import pairwise

from perf.commits import compare_first_results, compare_values
from perf.table import Figures, measure, one, row, run_sections

PEERS = {
    "aiompq": "2 perf.cases throughput",
    "baseline": "2 perf.peers baseline",
    "schwimmbad": "2 perf.peers schwimmbad",
    "mpi4py.futures": "2 perf.peers futures",
    "ProcessPoolExecutor": "0 perf.peers process_pool",
    "Dask": "0 perf.peers dask",
}


def metg(curve: list[tuple[float, float]]) -> float:
    """Where the efficiency last rises through one half."""
    for (short, low), (long, high) in reversed(list(pairwise(curve))):
        if low < 0.5 <= high:
            return float(short * (long / short) ** ((0.5 - low) / (high - low)))
    return curve[0][0]


def peers(args: Namespace) -> None:
    own = {
        "tree": "2 perf.cases tree",
        "latency": "2 perf.cases latency",
        "executor": "2 perf.peers own_executor",
    }
    results = measure(args.repeats, PEERS | own)
    base, trip = results["baseline"]["rate"], results["mpi4py.futures"]["round_trip"]
    row("no-op jobs", "jobs/s", "x baseline", "METG(50%), µs")
    for name in PEERS:
        figures = results[name]
        shortest = statistics.median(map(metg, figures["curve"]))
        row(
            name,
            f"{figures['rate']:,.0f}",
            f"{figures['rate'] / base:.3g}",
            f"{1e6 * shortest:,.2f}",
        )
        if rate := figures.get("chunked_rate"):
            row(f"{name}, chunked", f"{rate:,.0f}", f"{rate / base:.3g}", "")
    row(
        "aiompq, tree",
        f"{results['tree']['rate']:,.0f}",
        f"{results['tree']['rate'] / base:.3g}",
        "",
    )
    for name, rate in results["executor"].items():
        gain = rate / results["mpi4py.futures"]["rate"]
        row(
            f"aiompq.Executor.{name}",
            f"{rate:,.0f}",
            f"{rate / base:.3g}",
            f"({gain:.1f} x futures)",
        )
    row("round trip of mpi4py.futures", f"{1e6 * trip:.0f} µs")
    for name, seconds in results["latency"].items():
        row(name, f"{1e6 * seconds:.0f} µs", f"{seconds / trip:.2f} x mpi4py.futures")
    if args.plot:
        plot({name: results[name] for name in PEERS}, args.plot)


def plot(results: dict[str, Figures], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, figures in results.items():
        seconds, efficiency = zip(
            *sorted(figures["curve"], key=metg)[len(figures["curve"]) // 2], strict=True
        )
        axes.semilogx(seconds, efficiency, marker=".", label=name)
    axes.axhline(0.5, color="grey", linestyle=":")
    axes.set(xlabel="length of a job (s)", ylabel="efficiency of one worker", ylim=(0, 1))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def values(args: Namespace) -> None:
    if args.against:
        return compare_values(args.against, args.repeats)
    row("work", "jobs/s", "x plain loop (least to most)", "x chunked loop")
    for name, runs in one(args.repeats, "2 perf.values").items():
        rate, plain, chunked = (sorted(figures) for figures in zip(*runs, strict=True))
        spread = f"{statistics.median(plain):.2f} ({plain[0]:.2f} to {plain[-1]:.2f})"
        row(name, f"{statistics.median(rate):,.0f}", spread, f"{statistics.median(chunked):.2f}")


def calls(args: Namespace) -> None:
    figures = one(args.repeats, "2 perf.values --calls")
    row("a gathered call", f"{1e6 * figures['call']:.1f} µs")
    row("a gathered coroutine that awaits a bare future", f"{1e6 * figures['bare']:.1f} µs")
    row("ratio", f"{figures['ratio']:.2f}")


def arrays(args: Namespace) -> None:
    results = measure(
        args.repeats, {"own": "2 perf.cases arrays", "plain": "2 perf.peers plain_array"}
    )
    own, plain = results["own"], results["plain"]["seconds"]
    row(
        "64 MiB there and back",
        f"{1e3 * own['seconds']:.1f} ms",
        f"{own['seconds'] / plain:.2f} x plain",
    )
    for load in ("stream", "map", "tree", "transfers"):
        row(f"ticker p99, {load}", f"{1e3 * own[f'late_in_{load}']:.1f} ms")


def idle(args: Namespace) -> None:
    figures = one(args.repeats, "3 perf.cases idle")
    row("CPU of an idle rank", f"{figures['cpu']:.1%}")
    row("slowest of 40 wakings", f"{1e3 * figures['wake']:.1f} ms")
    row(
        "busy during post-processing",
        f"{one(args.repeats, '5 perf.cases postprocess')['busy']:.1%}",
    )


def memory(args: Namespace) -> None:
    sizes = {"small": "2 perf.cases queued 100000", "large": "2 perf.cases queued 1000000"}
    small, large = measure(args.repeats, sizes).values()
    row(
        "10^6 queued jobs",
        f"{1 / large['seconds_each']:,.0f} jobs/s",
        f"{large['bytes_each']:.0f} B each",
    )
    row("time a job, 10^6 over 10^5", f"{large['seconds_each'] / small['seconds_each']:.2f}")
    growth = one(1, "2 perf.cases streaming")["growth"]
    row("growth over 2 million streamed jobs", f"{growth / 2**20:.1f} MiB")
    shared = one(1, "9 perf.cases share")
    row(
        "share of 512 MiB, 8 workers",
        f"{shared['copies']:.2f} copies",
        f"{shared['seconds']:.2f} s",
    )


def balance(args: Namespace) -> None:
    figures = one(args.repeats, "3 perf.cases balance")
    row("all others done, after a 2 s job starts", f"{1e3 * figures['behind_slow']:.0f} ms")
    row("start of a busy parent's child", f"{1e3 * figures['child_start']:.0f} ms")
    slowest = one(args.repeats, "3 perf.cases floor_delay")["slowest"]
    row("a floor reaches a busy job, slowest of 40", f"{1e3 * slowest:.0f} ms")
    seconds = one(args.repeats, "9 perf.cases long_after_tiny")["seconds"]
    row("8 jobs of 1 s after 10^6 tiny ones", f"{seconds:.3f} s")


def processes(args: Namespace) -> None:
    if args.against:
        return compare_first_results(args.against, args.repeats)
    row("2 processes", "small dicts, jobs/s", "dataclasses, jobs/s", "first result")
    pools = {name: f"0 perf.laptop {name}" for name in ("aiompq", "fork", "spawn", "joblib")}
    for name, figures in measure(args.repeats, pools).items():
        rates = (f"{figures[kind]:,.0f}" for kind in ("dicts", "dataclasses"))
        row(name, *rates, f"{1e3 * figures['first']:.0f} ms")
    costs = one(1, "2 perf.cases process_cost")
    row("cost of processes=True on 2 ranks, 1 ms jobs", *(f"{c:.1%}" for c in costs["cost"][0]))


def joblib(args: Namespace) -> None:
    backends = {name: f"0 perf.joblib_calls {name}" for name in ("aiompq", "loky")}
    ours, lokys = measure(args.repeats, backends).values()
    calls = {
        "first_array": "100 tasks on an array of 80 MB, first call",
        "array": "the same, later call",
        "tiny": "50,000 tiny tasks",
    }
    row("joblib, 2 processes", "aiompq, ms", "loky, ms", "ratio")
    for key, name in calls.items():
        times = (f"{1e3 * figures[key]:.0f}" for figures in (ours, lokys))
        row(name, *times, f"{ours[key] / lokys[key]:.2f}")


def journal(args: Namespace) -> None:
    row("cost of a journal, 1 ms jobs", f"{one(1, '2 perf.cases journal_cost')['cost']:.1%}")
    for jobs in (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            _, again = (one(1, f"2 perf.cases journalled {jobs} {folder}/j") for _ in range(2))
        row(
            f"resuming {jobs:,} finished jobs",
            f"{1e6 * again['seconds_each']:.1f} µs each",
            f"{again['bytes_each']:.0f} B each",
        )


def overhead(args: Namespace) -> None:
    for jobs in (760, 3040):
        for data in ("none", "data"):
            share = one(1, f"96 perf.cases overhead {jobs} {data}")["overhead"]
            row(f"overhead, 96 ranks, {jobs} jobs, {data}", f"{share:.2%}")


if __name__ == "__main__":
    on_ranks = [values, calls, peers, arrays, idle, memory, balance, journal, overhead]
    run_sections(__doc__, [*on_ranks, processes, joblib])
