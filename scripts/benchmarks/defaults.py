"""How sound the default settings are on real tables, and what choosing them costs."""

import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import fsu_dask as fsu
from benchmarks import pages, workloads
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import timed
from benchmarks.pages import get
from benchmarks.real_tables import Draw, draws

TABLES = {1: 200, 2: 200, 3: 100}
SEED = 30  # the defaults were tuned on other draws
COST_TARGETS = {"density": 2.5, "regress": 4}
COSTS = list(product(COST_TARGETS, ("normal", "log-normal"), TABLES))
SETTINGS = {
    "default": ({}, {}),
    "plain": ({"bandwidth": "normal_reference"}, {"extrapolate": True}),
}


def judge(draw: Draw, windows: dict[str, Any], fitting: dict[str, Any]) -> Figures:
    from sklearn.neighbors import KNeighborsRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from fsu_dask.sklearn import KernelRegressor

    _, x, y, held_out = draw
    estimate = fsu.regress(x, y, **windows, **fitting).estimate
    beyond = max(float(estimate.max()) - y.max(), y.min() - float(estimate.min()), 0)
    ours, neighbors = (
        model.fit(x[~held_out], y[~held_out]).score(x[held_out], y[held_out])
        for model in (
            KernelRegressor(**windows, **fitting),
            make_pipeline(StandardScaler(), KNeighborsRegressor(15)),
        )
    )
    try:
        density = fsu.density(x, **windows).density
        area = float(density.integrate(list(density.dims)))
    except fsu.InputError:  # its grid can't hold the mass
        area = np.nan
    return {"beyond": beyond / np.ptp(y), "ours": ours, "neighbors": neighbors, "area": area}


def soundness(setting: str, axes: int, n_tables: int) -> Figures:
    with warnings.catch_warnings(action="ignore", category=fsu.SmoothingWarning):
        found = [judge(draw, *SETTINGS[setting]) for draw in draws(axes, n_tables, SEED)]
    beyond, ours, neighbors, area = np.array([list(own.values()) for own in found]).T
    return {
        "tables": len(found),
        "wild": int((beyond > 0.5).sum()),
        "farthest": float(beyond.max()),
        "mean": float(np.mean(ours.clip(-1))),
        "median": float(np.median(ours)),
        "neighbors": float(np.median(neighbors)),
        "poor": int((ours < neighbors - 0.1).sum()),
        "integrate": int((np.abs(area - 1) <= 0.05).sum()),
    }


def cost(method: str, law: str, axes: int, rows: int) -> Figures:
    """The default job, and one that is given its grid, windows and degree."""
    x, y = workloads.paper_sample(rows, axes)
    x = np.exp(x) if law == "log-normal" else x
    call = partial(fsu.density, x) if method == "density" else partial(fsu.regress, x, y)
    ds = call()
    settled = {
        keyword: {dim: ds[prefix + dim].values for dim in ds.density.dims}
        for keyword, prefix in (("grid", ""), ("bandwidth", "bandwidth_"))
    }
    given = partial(call, **settled, **{"degree": ds.attrs["degree"]} if "estimate" in ds else {})
    given()
    turns = [[timed(own)[0] for own in (given, call)] for _ in range(5)]
    return dict(zip(("given", "seconds"), np.min(turns, axis=0).tolist(), strict=True))


def jobs(quick: bool) -> list[Job]:
    rows = 10**5 if quick else workloads.EVERYDAY_ROWS
    return [
        *(
            Job(
                f"{setting}-{axes}d",
                soundness,
                {"setting": setting, "axes": axes, "n_tables": 5 if quick else n_tables},
            )
            for setting in SETTINGS
            for axes, n_tables in TABLES.items()
        ),
        *(
            Job(
                f"cost-{method}-{law}-{axes}d",
                cost,
                {"method": method, "law": law, "axes": axes, "rows": rows},
            )
            for method, law, axes in COSTS
        ),
    ]


def _soundness_row(axes: int, setting: str, job: Figures) -> list[object]:
    if "absent" in job:
        return [axes, setting, job["absent"], *[pages.NO_FIGURE] * 7]
    return [
        axes, setting, job["tables"], job["wild"], f"{job['farthest']:,.2f}",
        *(f"{job[key]:.3f}" for key in ("mean", "median", "neighbors")),
        job["poor"], job["integrate"],
    ]  # fmt: skip


def _cost_row(method: str, law: str, axes: int, figures: dict[str, Figures]) -> list[object]:
    job, target = figures[f"cost-{method}-{law}-{axes}d"], COST_TARGETS[method]
    ratio = get(job) / get(job, "given")
    verdict = pages.at_most(ratio, target, pages.times(target))
    return [f"`{method}`", law, axes, pages.duration(job), pages.times(ratio), verdict]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    header = ["axes", "settings", "tables", "wild", "farthest", "mean R²", "median R²"]
    rows = [_soundness_row(d, own, figures[f"{own}-{d}d"]) for d in TABLES for own in SETTINGS]
    costs = [_cost_row(*call, figures) for call in COSTS]
    return pages.paragraphs(
        pages.table([*header, "of 15 neighbours", "poor", "integrate to one"], rows),
        pages.table(["call", "x", "axes", "default", "over windows given", pages.TARGET], costs),
    )


TOPIC = Topic("defaults", "defaults.md", jobs, report)
