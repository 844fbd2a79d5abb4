"""`aiompq plot`: MPQueue's load diagram, above a timeline for each worker."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._errors import AiompqError
from .tracefile import Floats, Integers, RecordedTrace, busy_between, unfinished_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 1000
_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#999999"
_MOST_BARS = 1500


def plot(trace: RecordedTrace, path: str) -> None:
    try:
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch
    except ImportError:
        raise AiompqError("this needs the `plot` extra: pip install matplotlib") from None
    height = min(1 + 0.12 * trace.workers, 4.5)
    figure = Figure(figsize=(9, 3.4 + height), layout="constrained")
    if Path(path).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise AiompqError(f"cannot tell a picture format from {path}: end it in .png, .svg or .pdf")
    load, timelines = figure.subplots(2, sharex=True, height_ratios=[2.6, height])
    edges = np.linspace(0, trace.span, _COLUMNS + 1)
    _draw_load(load, trace, edges)

    by_time = np.argsort(-np.bincount(trace.function, trace.end - trace.start))
    colour_of = np.minimum(np.argsort(by_time), len(_COLOURS) - 1)[trace.function]
    labels = [trace.names[function][-50:] for function in by_time[: len(_COLOURS)]]
    if len(by_time) > len(_COLOURS):
        labels[-1] = "others"
    _draw_timelines(timelines, trace, edges, colour_of)
    patches = [Patch(color=colour) for colour in _COLOURS[: len(labels)]]
    legend = figure.legend(
        patches, ["x"] * len(labels), loc="outside lower center", ncols=2, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)  # A name is never markup.
    figure.savefig(path, dpi=120)


def _draw_load(axes: Axes, trace: RecordedTrace, edges: Floats) -> None:
    busy = busy_between(edges, trace.start, trace.end)
    unfinished = unfinished_at(trace, (edges[:-1] + edges[1:]) / 2)
    axes.stairs(busy, edges, fill=True, color="#a6cbe3", label="busy workers")
    axes.stairs(unfinished, edges, color="black", linewidth=0.8, label="busy + queued jobs")
    axes.axhline(trace.workers, color="#d55e00", linestyle="--", label=f"{trace.workers} workers")
    if unfinished.max() > 6 * trace.workers:
        # Linear up to the number of workers, so that a long queue does not flatten the area.
        axes.set_yscale("symlog", linthresh=trace.workers, linscale=2)
        ticks = trace.workers * 10 ** np.arange(1 + int(np.log10(unfinished.max() / trace.workers)))
        axes.set_yticks([0, *ticks], ["0", *(f"{tick:,}" for tick in ticks)])
    axes.set(
        ylabel="jobs", ylim=(0, 1.15 * max(unfinished.max(), trace.workers)), xlim=(0, trace.span)
    )
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _draw_timelines(axes: Axes, trace: RecordedTrace, edges: Floats, colour_of: Integers) -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.ticker import MaxNLocator

    ranks = max(int(trace.rank.max()), trace.workers)
    if len(colour_of) <= _MOST_BARS:
        colours = [_COLOURS[colour] for colour in colour_of]
        widths = trace.end - trace.start
        thickness = 0.9 if ranks < 30 else 1
        axes.barh(
            trace.rank,
            widths,
            thickness,
            trace.start,
            color=colours,
            edgecolor="white",
            linewidth=0.3 if ranks < 30 else 0.1,
        )
    else:
        # Too many to draw one by one: each pixel mixes its jobs' colours, and white for idleness.
        image = np.ones((ranks, _COLUMNS, 3))
        keys = trace.rank * len(_COLOURS) + colour_of
        order = np.argsort(keys)
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            share = busy_between(edges, trace.start[rows], trace.end[rows])
            ink = 1 - np.array(to_rgb(_COLOURS[colour_of[rows[0]]]))
            image[trace.rank[rows[0]] - 1] -= share[:, None] * ink
        extent = 0, trace.span, ranks + 0.5, 0.5
        axes.imshow(image.clip(0, 1), extent=extent, aspect="auto", interpolation="nearest")
    axes.set(xlabel="time (s)", ylabel="rank", ylim=(ranks + 0.5, 0.5))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
