"""The paper's tables and plots, with our figures beside theirs."""

import itertools
from pathlib import Path

from benchmarks import pages
from benchmarks.charts import Curves, growth_panels
from benchmarks.harness import Figures, Job, Topic
from benchmarks.pages import get
from benchmarks.paper.experiment import series
from benchmarks.paper.published import PUBLISHED, SIZES

METHODS = {"density": "Density", "regress": "Local linear"}
AXES = range(1, 7)
SHARES = (0.15, 0.25)
QUANTITIES = {"seconds": "time (s)", "worst": "worst relative error", "mean": "mean relative error"}
MEAN_DENSITY_TARGET = 2e-15


def _name(method: str, axes: int, share: float) -> str:
    return f"{method}-{axes}d-p{100 * share:.0f}"


def jobs(quick: bool) -> list[Job]:
    listed = []
    for method, axes, share in itertools.product(METHODS, AXES, SHARES):
        sizes, subset = (SIZES, 100) if axes <= 2 else (SIZES[::2], 16)
        arguments = {"method": method, "axes": axes, "share": share}
        arguments |= {"sizes": sizes[:1] if quick else sizes, "subset": subset}
        listed.append(Job(_name(method, axes, share), series, arguments))
    return listed


def _ours(figures: dict[str, Figures], key: tuple, quantity: str) -> list[float]:
    """One figure per size of the paper, NaN where that size wasn't run."""
    runs = figures[_name(*key)].get("runs", {})
    return [get(runs.get(str(rows), {}), quantity) for rows in SIZES]


def _targets(figures: dict[str, Figures]) -> str:
    rows = []
    for method, axes in itertools.product(METHODS, (1, 2)):
        key = (method, axes, SHARES[0])
        limits = {"worst": PUBLISHED[key]["worst"][-1]}
        if method == "density":
            limits["mean"] = MEAN_DENSITY_TARGET
        for quantity, limit in limits.items():
            value = _ours(figures, key, quantity)[-1]
            label = f"{METHODS[method]}, {axes}-D, {QUANTITIES[quantity]}"
            rows.append(
                [label, pages.error(value), pages.at_most(value, limit, pages.error(limit))]
            )
    return pages.table([f"N = {SIZES[-1]:,}, p = {SHARES[0]:.0%}", "fsu-dask", "target"], rows)


def _beside_the_paper(figures: dict[str, Figures], key: tuple) -> str:
    method, axes, share = key
    rows = []
    for quantity, label in (QUANTITIES | {"seconds": "time"}).items():
        theirs = PUBLISHED[key][quantity]
        is_time = quantity == "seconds"
        show = pages.seconds if is_time else pages.error
        rows.append([label, *map(show, _ours(figures, key, quantity))])
        rows.append(["… in the paper", *(f"{v:.2f} s" if is_time else show(v) for v in theirs)])
    body = pages.table(["N", *(f"{size:,}" for size in SIZES)], rows)
    return f"### {METHODS[method]}, {axes}-D, p = {share:.0%}\n\n{body}"


def _more_axes(figures: dict[str, Figures]) -> str:
    rows = []
    for key in itertools.product(METHODS, AXES[2:], SHARES):
        seconds, worst, mean = (_ours(figures, key, quantity) for quantity in QUANTITIES)
        errors = (pages.error(worst[-1]), pages.error(mean[-1]))
        label = f"{METHODS[key[0]]}, {key[1]}-D, p = {key[2]:.0%}"
        rows.append([label, *map(pages.seconds, seconds[::2]), *errors])
    header = ["N", *(f"{size:,}" for size in SIZES[::2]), "worst error", "mean error"]
    return f"### Three to six axes\n\nErrors are at the largest N.\n\n{pages.table(header, rows)}"


def _plot(figures: dict[str, Figures], quantity: str, images: Path) -> str:
    panels: dict[str, Curves] = {}
    for method, share in itertools.product(METHODS, SHARES):
        curves = panels[f"{METHODS[method]}, p = {share:.0%}"] = {}
        for axes in AXES:
            key = (method, axes, share)
            sides = {f"{axes}-D": _ours(figures, key, quantity)}
            if key in PUBLISHED:
                sides[f"{axes}-D, paper"] = list(PUBLISHED[key][quantity])
            for label, values in sides.items():
                known = [(n, value) for n, value in zip(SIZES, values, strict=True) if value > 0]
                curves[label] = ([n for n, _ in known], [value for _, value in known])
    return growth_panels(images / f"paper_{quantity}.png", QUANTITIES[quantity], panels)


def report(figures: dict[str, Figures], images: Path) -> str:
    plots = [_plot(figures, quantity, images) for quantity in ("seconds", "worst")]
    tables = [_beside_the_paper(figures, key) for key in PUBLISHED]
    return "\n\n".join([_targets(figures), *plots, *tables, _more_axes(figures)])


TOPIC = Topic("tables", "paper.md", jobs, report)
