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


def speed_ups(path: Path, cores: Sequence[int], jobs: dict[str, tuple[list[float], float]]) -> str:
    """Draw each job's estimated speed-ups on these `cores`, and its measured one on two."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(cores, cores, color="0.8", label="ideal")
    for place, (name, (estimates, on_two)) in enumerate(jobs.items()):
        axes.plot(cores, estimates, "o--", color=f"C{place}", mfc="white", label=name)
        axes.plot(2, on_two, "o", color=f"C{place}")
    ticks = [2**power for power in range(max(cores).bit_length())]
    axes.minorticks_off()
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_yticks(ticks, [f"{tick}×" for tick in ticks])
    title = "Speed-up over one thread: estimated (open) and measured (filled)"
    axes.set(title=title, xlabel="cores")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
    return f"![{title}](images/{path.name})"
