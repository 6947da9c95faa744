"""Exact values at the sample's own rows: beside peers, beyond memory, and on real tables."""

from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from accuracy import grid_points
from reference import LONG, Sample

import fsu_dask as fsu
from benchmarks import out_of_core, pages, real_tables
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn, timed
from benchmarks.pages import GIB, get
from benchmarks.workloads import EVERYDAY_BANDWIDTH, normal_sample

PEER_POINTS, CHECKED_POINTS = 2000, 40
# What each job is, its peer, and the least speed-up that is wanted.
PEERS = {
    "epanechnikov": ("Epanechnikov density, two axes", "scikit-learn, extrapolated", 500),
    "laplacian": ("Laplacian density, one axis", "`polyexpkde`", 1 / 1.5),
    "robust": ("robust tricube curve, interpolated", "`fastlowess`", 1),
}
OTHERS = {
    "Epanechnikov density, two axes, h = 2": (2, {"bandwidth": 2}),
    "Gaussian density, two axes": (2, {"kernel": "gaussian"}),
    "default density, three axes": (3, {}),
}
MEMORY_LIMIT = 3 * GIB
COLUMNS, MOST_ROWS, LOSS = (4, 6, 8), 3000, 0.1


def epanechnikov(rows: int) -> Figures:
    from sklearn.neighbors import KernelDensity

    x, peer = (
        normal_sample(rows, 2),
        KernelDensity(kernel="epanechnikov", bandwidth=EVERYDAY_BANDWIDTH),
    )
    ours = partial(fsu.density, x, bandwidth=EVERYDAY_BANDWIDTH, at="sample")
    building = timed(lambda: peer.fit(x))[0]
    seconds, some = best_in_turn(ours, partial(peer.score_samples, x[:PEER_POINTS]))
    return {"seconds": seconds, "peer": building + some * rows / PEER_POINTS}


def laplacian(rows: int) -> Figures:
    from polyexpkde.ksum import betas_for_order, h_K_to_Gauss, kernel_density

    x = normal_sample(rows, 1)[:, 0]
    ours = partial(fsu.density, x, kernel="laplacian", bandwidth=EVERYDAY_BANDWIDTH, at="sample")
    # It takes a Gaussian's bandwidth, as a share of the sample's deviation, and sorts the points.
    share = h_K_to_Gauss(EVERYDAY_BANDWIDTH, betas_for_order(0)) / x.std()
    peer = partial(kernel_density, x, x, bw_method=share, order=0)
    theirs = peer()
    difference = abs(ours().density.values[np.argsort(x)] - theirs).max() / theirs.max()
    return dict(
        zip(("seconds", "peer"), best_in_turn(ours, peer), strict=True), difference=difference
    )


def robust(rows: int) -> Figures:
    from fastlowess import Lowess

    x, noise = normal_sample(rows, 2).T.copy()
    y = np.sin(2 * x) + 0.3 * noise

    def ours() -> np.ndarray:
        curve = fsu.regress(x, y, kernel="tricube", neighbors=0.15, robust=3, extrapolate=True)
        return fsu.interpolate(curve, x).estimate.values

    def peer() -> np.ndarray:
        return Lowess(0.15, iterations=3, boundary_policy="noboundary").fit(x, y).y

    difference = abs(ours() - (theirs := peer())).max() / np.ptp(theirs)
    return dict(
        zip(("seconds", "peer"), best_in_turn(ours, peer), strict=True), difference=difference
    )


def other(rows: int, name: str) -> Figures:
    axes, keywords = OTHERS[name]
    x = normal_sample(rows, axes)
    fsu.density(x[: rows // 10], at="sample", **keywords)
    return {"seconds": timed(lambda: fsu.density(x, at="sample", **keywords))[0]}


def beyond_memory(rows: int) -> Figures:
    import dask

    x = out_of_core.lazy_normal(rows, 2)
    with dask.config.set({"fsu-dask.memory-limit": MEMORY_LIMIT}):
        seconds = timed(lambda: fsu.save(fsu.density(x, at="sample"), out_of_core.RESULT, True))[0]
    return {"seconds": seconds, "rows": rows}


def check_beyond_memory(rows: int) -> Figures:
    x, places = (
        out_of_core.lazy_normal(rows, 2).compute(),
        np.arange(CHECKED_POINTS) * (rows // CHECKED_POINTS),
    )
    ds, errors = fsu.open_result(out_of_core.RESULT).isel(point=places).compute(), []
    for (index, z, h), place in zip(grid_points(ds), places, strict=True):
        window = Sample(x[abs(x[:, 0] - z[0]) < 1.01 * h[0]]).window(z, h)
        assert (z == x[place]).all() and ds.n_points[index] == len(window.rows)
        kernel_sum = LONG(ds.density.values[index]) * rows * h.astype(LONG).prod()
        errors.append(abs(kernel_sum - window.mass.sum()) / window.peak / window.weight)
    return {"error": float(max(errors))}


def on_real_tables(axes: int, n_tables: int) -> Figures:
    from sklearn.neighbors import KNeighborsRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    from fsu_dask.sklearn import KernelRegressor

    def score(model: KernelRegressor, draw: real_tables.Draw) -> float:
        _, x, y, held_out = draw
        return model.fit(x[~held_out], y[~held_out]).score(x[held_out], y[held_out])

    every = real_tables.draws(axes, None, seed=0)
    draws = list(islice((draw for draw in every if len(draw.y) <= MOST_ROWS), n_tables))
    score(KernelRegressor(), max(draws, key=lambda draw: len(draw.y)))  # loads the compiled code
    seconds, ours = zip(
        *(timed(partial(score, KernelRegressor(), draw)) for draw in draws), strict=True
    )
    peers = [
        score(make_pipeline(StandardScaler(), KNeighborsRegressor(15)), draw) for draw in draws
    ]
    return {"ours": ours, "peers": peers, "seconds": max(seconds)}


def jobs(quick: bool) -> list[Job]:
    rows, many, n_tables = (20_000, 10**6, 2) if quick else (10**6, 10**8, 20)
    return [
        *(Job(step.__name__, step, {"rows": rows}) for step in (epanechnikov, laplacian, robust)),
        *(Job(f"other-{k}", other, {"rows": rows, "name": name}) for k, name in enumerate(OTHERS)),
        Job("beyond-memory", beyond_memory, {"rows": many}, check=check_beyond_memory),
        *(Job(f"tables-{d}d", on_real_tables, {"axes": d, "n_tables": n_tables}) for d in COLUMNS),
    ]


def _peer_row(job: Figures, label: str, peer: str, target: float) -> list[str]:
    gain = get(job, "peer") / get(job)
    return [
        label, pages.seconds(get(job)), peer, pages.seconds(get(job, "peer")), pages.times(gain),
        pages.error(get(job, "difference")), pages.at_least(gain, target, f"{target:.3g}×"),
    ]  # fmt: skip


def _table_row(axes: int, job: Figures) -> list[object]:
    ours, peers = (np.array(job.get(name, [np.nan])) for name in ("ours", "peers"))
    losses, medians = int((peers - ours > LOSS).sum()), (np.median(ours), np.median(peers))
    verdicts = [
        pages.at_least(*medians, "the peer's median"),
        pages.at_most(losses, 2, "2 losses"),
        pages.at_most(get(job), 3, "3 s"),
    ]
    return [
        axes,
        *(f"{own:.3f}" for own in medians),
        losses,
        pages.seconds(get(job)),
        ", ".join(verdicts),
    ]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    large, peak = figures["beyond-memory"], get(figures["beyond-memory"], "peak_bytes")
    speeds = [_peer_row(figures[name], *own) for name, own in PEERS.items()]
    speeds += [
        [name, pages.seconds(get(figures[f"other-{k}"])), *["–"] * 5]
        for k, name in enumerate(OTHERS)
    ]
    memory = [
        f"{get(large, 'rows'):,.0f} × 2", pages.seconds(get(large)), pages.memory(peak),
        pages.error(get(large, "error")),
        pages.at_most(peak, MEMORY_LIMIT, pages.memory(MEMORY_LIMIT)),
    ]  # fmt: skip
    return pages.paragraphs(
        pages.table(
            ["job", "fsu-dask", "peer", "its time", "speed-up", "largest difference", pages.TARGET],
            speeds,
        ),
        pages.table(
            ["default density at the sample", "time", "peak memory", "error", pages.TARGET],
            [memory],
        ),
        pages.table(
            [
                "columns",
                "median R²",
                "of 15 neighbours",
                f"tables lost by over {LOSS}",
                "slowest table",
                pages.TARGETS,
            ],
            [_table_row(d, figures[f"tables-{d}d"]) for d in COLUMNS],
        ),
    )


TOPIC = Topic("at-points", "points.md", jobs, report)
