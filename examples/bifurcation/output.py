"""Writes each branch as it arrives, and at the end the summary and the diagram."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .records import Bifurcation, Branch, Problem


def _descent(name: str) -> tuple[int, list[int]]:
    return name.count("."), [int(part) for part in name.split(".")]


class Output:
    def __init__(self, problem: Problem, folder: Path) -> None:
        self._basis = problem.basis
        self._folder = folder
        self._branches: dict[str, dict[str, Any]] = {}
        self._bifurcations: list[Bifurcation] = []
        (folder / "coefficients").mkdir(parents=True, exist_ok=True)

    def add(self, found: Branch | Bifurcation) -> None:
        if isinstance(found, Bifurcation):
            self._bifurcations.append(found)
            return
        basis, file = self._basis, f"coefficients/{found.name}.npz"
        curve = np.array([solution.x for solution in found.solutions])
        np.savez(self._folder / file, s=curve[:, -1], coefficients=curve[:, :-1], modes=basis.modes)
        points = [
            {
                "s": float(solution.x[-1]),
                "l2_norm": float(np.linalg.norm(solution.x[:-1])),
                "energy": basis.energy(solution.x),
                "morse_index": solution.morse_index,
                "u_star": basis.at_star(solution.x),
            }
            for solution in found.solutions
        ]
        residual = max(float(np.linalg.norm(basis.residual(x))) for x in curve)
        self._branches[found.name] = {
            "end": found.end,
            "file": file,
            "residual": residual,
            "points": points,
        }

    def finish(self, originals: dict[str, str]) -> str:
        for part in [name for name in self._branches if originals[name] != name]:
            (self._folder / self._branches.pop(part)["file"]).unlink()
        numbers = {name: n for n, name in enumerate(sorted(self._branches, key=_descent), 1)}
        ids = {name: numbers[original] for name, original in originals.items()}
        branches = [
            {
                "id": n,
                "parent": ids[name.rsplit(".", 2)[0]] if "." in name else None,
                **self._branches[name],
            }
            for name, n in numbers.items()
        ]
        bifurcations = [
            {
                "s": b.s,
                "branch": ids[b.name.rpartition(".")[0]],
                "multiplicity": b.multiplicity,
                "daughters": b.daughters,
            }
            for b in sorted(self._bifurcations, key=lambda b: _descent(b.name))
        ]
        summary = {"branches": branches, "bifurcations": bifurcations}
        (self._folder / "summary.json").write_text(json.dumps(summary))
        _draw(branches, self._folder / "diagram.png")
        ends = Counter(branch["end"] for branch in self._branches.values())
        solutions = sum(len(branch["points"]) for branch in self._branches.values())
        barren = sum(not bifurcation.daughters for bifurcation in self._bifurcations)
        return (
            f"largest residual {max(branch['residual'] for branch in branches):.1e}; "
            f"ends: {', '.join(f'{count} {end}' for end, count in ends.most_common())}; "
            f"bifurcations with no branch found: {barren}\n"
            f"{len(branches)} branches, {len(bifurcations)} bifurcations, {solutions} solutions"
        )


def _draw(branches: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, few = Figure(figsize=(10, 4.5), layout="constrained"), len(branches) <= 20
    panels = {"u_star": "u at a generic point", "l2_norm": "L² norm of u"}
    for axes, (key, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for branch in branches:
            s, values = ([point[k] for point in branch["points"]] for k in ("s", key))
            axes.plot(s, values, linewidth=1.5 if few else 0.5, label=f"b{branch['id']}")
            if branch["parent"]:
                axes.plot(s[0], values[0], "ko", markersize=4 if few else 1, zorder=3)
        axes.set(xlabel="s", ylabel=label)
    if few:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)
