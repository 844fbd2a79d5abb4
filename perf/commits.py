"""Compares the working tree with any commit."""

from __future__ import annotations

import compileall
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

from perf.table import Figures, Median, header, row, run_once
from perf.values import ROWS
from tests.launching import ROOT


def compare_values(commit: str, repeats: int) -> None:
    """Each form runs on both libraries back to back, so that noise hits them alike."""
    header("work", "jobs/s", f"jobs/s at {commit}", "ratio (least to most)")
    with _library_at(commit) as old_library:
        for name in ROWS:
            new_rates, old_rates = [], []
            for _ in range(repeats):
                new_rates.append(_best_rate(name, ROOT))
                old_rates.append(_best_rate(name, old_library))
            ratios = Median([new / old for new, old in zip(new_rates, old_rates, strict=True)])
            rates = (f"{float(Median(rates)):,.0f}" for rates in (new_rates, old_rates))
            row(name, *rates, f"{ratios:.2f}")


def compare_first_results(commit: str, repeats: int) -> None:
    with _library_at(commit) as old_library:
        pairs = [(_first_result(ROOT), _first_result(old_library)) for _ in range(repeats)]
    new_times, old_times = (Median(list(times)) for times in zip(*pairs, strict=True))
    ratios = Median([new / old for new, old in pairs])
    header("2 processes", "ms", f"ms at {commit}", "ratio (least to most)")
    row("first result", f"{1e3 * new_times:.0f}", f"{1e3 * old_times:.0f}", f"{ratios:.2f}")


@contextmanager
def _library_at(commit: str) -> Iterator[Path]:
    command = ["git", "archive", commit, "aiompq"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        # Each new process would otherwise compile it, where Python may not write bytecode.
        for library in (Path(folder), ROOT):
            compileall.compile_dir(library / "aiompq", quiet=1)
        yield Path(folder)


def _best_rate(name: str, library: Path) -> float:
    return float(_run_on(library, 2, ["perf.values", "--best", name])["rate"])


def _first_result(library: Path) -> float:
    return float(_run_on(library, 0, ["perf.laptop", "aiompq", "--first-only"])["first"])


def _run_on(library: Path, ranks: int, args: list[str]) -> Figures:
    # Python would otherwise look in the current folder first, and find the working tree there.
    env = {"PYTHONSAFEPATH": "1", "PYTHONPATH": f"{library}:{ROOT}"}
    figures = run_once(ranks, args, env)
    if not Path(figures["library"]).is_relative_to(library):
        raise RuntimeError(f"{figures['library']} was measured in place of {library}")
    return figures
