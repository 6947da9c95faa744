"""The pictures beside the tables."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks import pages


def time_bars(path: Path, title: str, jobs: Sequence[str], sides: dict[str, list[float]]) -> str:
    """Draw each side's seconds per job, and return the Markdown that shows the picture."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    axes = figure.subplots()
    width = 0.85 / len(sides)
    for place, (side, values) in enumerate(sides.items()):
        centres = np.arange(len(jobs)) + (place - (len(sides) - 1) / 2) * width
        bars = axes.bar(centres, values, width, label=side)
        axes.bar_label(bars, [pages.seconds(value) for value in values], fontsize=7)
    if np.isfinite(list(sides.values())).any():
        axes.set_yscale("log")
    axes.set_xticks(range(len(jobs)), jobs)
    axes.set(title=title, ylabel="seconds (lower is better)")
    axes.margins(y=0.15)
    figure.legend(loc="outside lower center", ncols=len(sides), frameon=False)
    figure.savefig(path, dpi=110)
    return f"![{title}](images/{path.name})"


Curves = dict[str, tuple[list[int], list[float]]]


def growth_panels(path: Path, quantity: str, panels: dict[str, Curves]) -> str:
    """Draw `quantity` against N on logarithmic axes, two panels a row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 6.5), layout="constrained")
    grid = figure.subplots(len(panels) // 2, 2, sharex=True, sharey=True, squeeze=False)
    for axes, (title, curves) in zip(grid.flat, panels.items(), strict=True):
        for label, (sizes, values) in curves.items():
            style = "--" if "paper" in label else "o-"
            axes.loglog(sizes, values, style, color=f"C{int(label[0]) - 1}", label=label, ms=3)
        axes.set(title=title, xlabel="N", ylabel=quantity)
        axes.label_outer()
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)
    return f"![{quantity} against the number of points](images/{path.name})"
