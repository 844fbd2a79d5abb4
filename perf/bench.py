"""Runs aiompq and its peers in turn on the same work, and prints medians and ratios."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from itertools import pairwise

from perf.commits import compare_first_results, compare_values
from perf.table import Figures, Median, header, measure, median_of_pairs, one, row, run_sections

PEERS = {
    "aiompq": "2 perf.cases throughput",
    "the plain loop": "2 perf.peers baseline",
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
    own = {"latency": "2 perf.cases latency", "executor": "2 perf.peers own_executor"}
    results = measure(args.repeats, PEERS | own)
    header("", "1,000 jobs/s", "with hand-picked chunks", "METG, µs")
    for name in PEERS:
        figures = results[name]
        chunked = f"{1e-3 * figures['chunked_rate']:,.0f}" if "chunked_rate" in figures else ""
        shortest = Median([metg(curve) for curve in figures["curve"]])
        row(name, f"{1e-3 * figures['rate']:,.1f}", chunked, f"{1e6 * shortest:,.1f}")
    for name, rate in results["executor"].items():
        row(f"`aiompq.Executor.{name}`", f"{1e-3 * rate:,.1f}", "", "")
    round_trips = {
        "`boss.call`": results["latency"]["call"],
        "`ask`": results["latency"]["ask"],
        "`ask` with an async handler": results["latency"]["async_ask"],
        "mpi4py.futures": results["mpi4py.futures"]["round_trip"],
    }
    header("a lone round trip", "µs")
    for name, seconds in round_trips.items():
        row(name, f"{1e6 * seconds:.0f}")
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
    header("work", "1,000 jobs/s", "times the plain loop", "times the chunked loop")
    for name, runs in one(args.repeats, "2 perf.values").items():
        rate, plain, chunked = (Median(list(figures)) for figures in zip(*runs, strict=True))
        row(name, f"{rate / 1000:,.0f}", f"{plain:.2f}", f"{float(chunked):.2f}")


def calls(args: Namespace) -> None:
    figures = one(args.repeats, "2 perf.values --calls")
    header("gathered with many others", "")
    row("a `boss.call`", f"{1e6 * figures['call']:.0f} µs")
    row("a coroutine that only awaits a future", f"{1e6 * figures['bare']:.0f} µs")
    row("ratio", f"{figures['ratio']:.1f}")


def latency(args: Namespace) -> None:
    arrays = {"own": "2 perf.cases arrays", "plain": "2 perf.peers plain_array"}
    own, plain = measure(args.repeats, arrays).values()
    header("latency", "")
    row("64 MiB there and back", f"{1e3 * own['seconds']:.0f} ms")
    row("the same in plain mpi4py", f"{1e3 * plain['seconds']:.0f} ms")
    loads = {
        "stream": "a stream",
        "map": "a `map`",
        "tree": "a tree",
        "transfers": "large transfers",
    }
    for key, load in loads.items():
        row(f"the ticker at p99, during {load}", f"{1e3 * own[f'late_in_{key}']:.1f} ms")
    idle = one(args.repeats, "3 perf.cases idle")
    row("CPU of an idle rank", f"{idle['cpu']:.1%}")
    row("the slowest of 40 wakings from there", f"{1e3 * idle['wake']:.1f} ms")


def memory(args: Namespace) -> None:
    sizes = {"small": "2 perf.cases queued 100000", "large": "2 perf.cases queued 1000000"}
    small, large = measure(args.repeats, sizes).values()
    header("memory", "")
    row("each of a million queued jobs", f"{large['bytes_each']:.0f} B")
    slowdown = large["seconds_each"] / small["seconds_each"]
    row("the time for each of them, over that for each of 100,000", f"{slowdown:.2f}")
    growth = one(1, "2 perf.cases streaming")["growth"]
    row("growth over 2 million streamed jobs", f"{growth / 2**20:.1f} MiB")
    shared = one(1, "9 perf.cases share")
    share = f"{shared['copies']:.2f} copies, in {shared['seconds']:.2f} s"
    row("a share of 512 MiB for 8 workers", share)


def balance(args: Namespace) -> None:
    header("balance", "")
    busy = one(args.repeats, "5 perf.cases postprocess")["busy"]
    row("workers busy while the boss post-processes", f"{busy:.1%}")
    figures = one(args.repeats, "3 perf.cases balance")
    row("all others done, after a 2 s job starts", f"{1e3 * figures['behind_slow']:.0f} ms")
    row("start of a busy parent's child", f"{1e3 * figures['child_start']:.0f} ms")
    slowest = one(args.repeats, "3 perf.cases floor_delay")["slowest"]
    row("a floor reaches a busy job, slowest of 40", f"{1e3 * slowest:.0f} ms")
    seconds = one(args.repeats, "9 perf.cases long_after_tiny")["seconds"]
    row("8 jobs of 1 s after a million tiny ones", f"{seconds:.3f} s")


def processes(args: Namespace) -> None:
    if args.against:
        return compare_first_results(args.against, args.repeats)
    pools = {
        "aiompq": "0 perf.laptop aiompq",
        "`ProcessPoolExecutor`, fork": "0 perf.laptop fork",
        "`ProcessPoolExecutor`, spawn": "0 perf.laptop spawn",
        "joblib": "0 perf.laptop joblib",
    }
    header("", "small dicts, 1,000 jobs/s", "dataclasses, 1,000 jobs/s", "first result, ms")
    for name, figures in measure(args.repeats, pools).items():
        rates = (f"{1e-3 * figures[kind]:,.0f}" for kind in ("dicts", "dataclasses"))
        row(name, *rates, f"{1e3 * figures['first']:.0f}")


def children_of_ranks(args: Namespace) -> None:
    cost = median_of_pairs("2 perf.cases process_cost")
    header("on 2 ranks", "")
    row("cost of `processes=True` on 1 ms jobs, in 9 pairs", f"{cost:.0%}")


def joblib(args: Namespace) -> None:
    backends = {name: f"0 perf.joblib_calls {name}" for name in ("aiompq", "loky")}
    ours, lokys = measure(args.repeats, backends).values()
    calls = {
        "first_array": "100 tasks on an array of 80 MB, first call",
        "array": "the same, later call",
        "tiny": "50,000 tiny tasks",
    }
    header("", "aiompq, ms", "loky, ms", "ratio")
    for key, name in calls.items():
        times = (f"{1e3 * figures[key]:.0f}" for figures in (ours, lokys))
        row(name, *times, f"{ours[key] / lokys[key]:.2f}")


def journal(args: Namespace) -> None:
    cost = median_of_pairs("2 perf.cases journal_cost")
    header("the journal of a `map`", "")
    row("its cost on 1 ms jobs, in 5 pairs", f"{cost:.1%}")
    for jobs in (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            _, again = (one(1, f"2 perf.cases journalled {jobs} {folder}/j") for _ in range(2))
        each = f"{1e6 * again['seconds_each']:.0f} µs and {again['bytes_each']:.0f} B each"
        row(f"resuming {jobs:,} finished jobs", each)


def overhead(args: Namespace) -> None:
    header("overhead, with **emulated work**", "without data", "with data")
    for jobs in (760, 3040):
        runs = [one(1, f"96 perf.cases overhead {jobs} {data}") for data in ("none", "data")]
        row(f"{jobs:,} jobs", *(f"{figures['overhead']:.2%}" for figures in runs))


if __name__ == "__main__":
    on_ranks = [values, calls, peers, latency, memory, balance, journal, overhead]
    run_sections(__doc__, [*on_ranks, processes, children_of_ranks, joblib])
