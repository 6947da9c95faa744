"""Any combination of the features gives each set its direct sum, in memory and lazily."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from machines import SMALL_TILES, cluster, planned_for, workstation
from numpy.testing import assert_allclose
from reference import BOUNDED, kernel_1d, kernel_integral, robust_weights

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
N_SERIES, N_ROWS, GROUPS = 3, 60, ["a", "b"]
LOW, HIGH, H = 0.0, 4.0, 1.7


@dataclass
class Case:
    seed: int
    n_axes: int
    kernel: str
    boundary: str  # of the first axis
    is_fit: bool
    weighted: bool
    has_series: bool
    shares_x: bool
    has_groups: bool
    places: str
    robust: int
    row_widths: bool
    cumulative: bool
    route: str
    lazy: bool
    machine: object


@st.composite
def cases(draw):
    def choose(*options):
        return draw(st.sampled_from(options))

    is_fit, n_axes, has_groups = draw(st.booleans()), choose(1, 2), draw(st.booleans())
    kernel = choose("epanechnikov", "triangular", "cosine", "laplacian", "gaussian")
    places = choose("grid", "points", "sample", "left out", *["labelled"] * has_groups)
    robust = choose(0, 2) * is_fit
    can_merge = places in ("grid", "points") and not robust
    return Case(
        draw(st.integers(0, 2**32)), n_axes, kernel, choose("open", "reflect", "periodic"), is_fit,
        draw(st.booleans()), draw(st.booleans()), draw(st.booleans()), has_groups, places, robust,
        not is_fit and n_axes == 1 and kernel in BOUNDED and draw(st.booleans()),
        not is_fit and draw(st.booleans()), choose("direct", "like", *["merged"] * 2 * can_merge),
        draw(st.booleans()), choose(None, workstation(3), cluster(4, 2)),
    )  # fmt: skip


def make_data(case):
    rng, shape = np.random.default_rng(case.seed), (N_ROWS, N_SERIES)

    def column(values, is_shared=False):
        return ("t", values[:, 0]) if is_shared else (("t", "s"), values)

    shares_x = case.shares_x and (case.is_fit or case.weighted or case.row_widths)
    data = {f"x{k}": column(rng.uniform(LOW, HIGH, shape), shares_x) for k in range(2)}
    y = rng.normal(size=shape) + 9 * (rng.random(shape) < 0.05) + [0, 1e3, -50]
    data["y"] = column(np.where(rng.random(shape) < 0.05, np.nan, y))
    weights = rng.choice([0, 1, 2.5], shape, p=[0.05, 0.6, 0.35])
    data["w"] = column(weights, case.is_fit and rng.random() < 0.5)
    data["h"] = column(rng.uniform(0.3, 2.5, shape))
    labels = rng.choice(np.array([*GROUPS, None]), shape, p=[0.5, 0.45, 0.05])
    data["g"] = column(labels, rng.random() < 0.5)
    data["c"] = column(rng.integers(0, 12, shape), rng.random() < 0.5)
    data = xr.Dataset(data)
    return data if case.has_series else data.isel(s=0)


def points_of(case):
    """They are out of order, and take in both ends of the first axis."""
    axes = [np.array([2.2, LOW, HIGH, 0.9]), np.array([1.0, 2.5])][: case.n_axes]
    return axes, np.array(list(product(*axes)))


def run(case, data, **further):
    (axes, points), names = points_of(case), [f"x{k}" for k in range(case.n_axes)]
    at = dict(zip(names, points.T, strict=True))
    places = {
        "grid": {"grid": dict(zip(names, axes, strict=True))},
        "points": {"at": at},
        "labelled": {"at": at | {"g": np.resize(GROUPS, len(points))}},
        "sample": {"at": "sample"},
        "left out": {"at": "sample", "leave_one_out": True},
    }[case.places]
    settled = {"kernel": case.kernel, "combine": "product"}
    settled |= {} if case.row_widths else {"bandwidth": H}
    settled |= {"robust": case.robust, "extrapolate": True} if case.is_fit else {}
    settled |= {"cumulative": True} if case.cumulative else {}
    has_clusters = further.pop("cluster", False)
    settled |= further
    if case.boundary != "open":
        settled |= {"boundary": {"x0": case.boundary}, "bounds": {"x0": (LOW, HIGH)}}

    def job(rows, **keywords):
        rows = rows.chunk(t=25, **{"s": 2} if case.has_series else {}) if case.lazy else rows
        keywords |= {"weights": rows.w} if case.weighted else {}
        keywords |= {"by": rows.g} if case.has_groups else {}
        keywords |= {"dim": "t"} if case.has_series else {}
        keywords |= {"point_bandwidth": rows.h} if case.row_widths else {}
        keywords |= {"cluster": rows.c} if has_clusters else {}
        x = rows[names]
        return fsu.regress(x, rows.y, **keywords) if case.is_fit else fsu.density(x, **keywords)

    if case.route == "direct":
        return job(data, **settled, **places)
    if case.route == "like" and case.places in ("sample", "left out"):
        return job(data, like=job(data.isel(t=slice(30)), **settled, grid=3), **places)
    if case.route == "like":
        return job(data, like=job(data.isel(t=slice(30)), **settled, **places))
    first = job(data.isel(t=slice(2)), **settled | {"keep_sums": True}, **places)
    later = (job(data.isel(t=rows), like=first) for rows in (slice(2, 35), slice(35, None)))
    return fsu.merge([first, *later])


class OneSet:
    """The direct sums over the usable rows of one set."""

    def __init__(self, case, x, y, w, h):
        self.case, self.x, self.y, self.w, self.h = case, x, y, w, h
        period = HIGH - LOW
        self.images = {
            "open": [(1, 0)],
            "periodic": [(1, k * period) for k in range(-18, 19)],
            "reflect": [(s, 2 * k * period) for k in range(-9, 10) for s in (1, -1)],
        }[case.boundary]
        self.fit_weights, _ = robust_weights(y, w, case.robust, self.fits, self.means)

    def fits(self, w):
        return np.array([self.fit(z, w) for z in self.x])

    def means(self, values, w):
        masses = np.array([self.kernels(z).sum(axis=0) * w for z in self.x])
        return masses @ values / masses.sum(axis=1)

    def offsets(self, z):
        """`[image, row, axis]`, in bandwidths."""
        x = np.repeat(self.x[None], len(self.images), axis=0)
        x[..., 0] = [sign * self.x[:, 0] + shift for sign, shift in self.images]
        return (x - z) / self.h[:, None]

    def kernels(self, z):
        return kernel_1d(self.case.kernel, self.offsets(z)).prod(axis=-1).astype(float)

    def density(self, z, w):
        return (self.kernels(z) * w / self.h**self.case.n_axes).sum() / w.sum()

    def fit(self, z, w):
        u, root = self.offsets(z), np.sqrt(self.kernels(z) * w).ravel()
        design = np.column_stack([np.ones(len(root)), u.reshape(len(root), -1)]) * root[:, None]
        if np.linalg.svd(design, compute_uv=False)[-1] < 0.02:
            raise UndeterminedError
        return np.linalg.lstsq(design, np.resize(self.y, len(root)) * root)[0][0]

    def cdf(self, z, w):
        shares = kernel_integral(self.case.kernel, -self.offsets(z))
        if self.case.boundary != "open":
            shares[..., 0] -= kernel_integral(self.case.kernel, -self.offsets(0 * z + LOW))[..., 0]
        return float((shares.prod(axis=-1) * w).sum() / w.sum())


class UndeterminedError(Exception):
    """A window holds too few rows for its line to be compared."""


def expected_values(case, rows, group):
    """For one set, this yields each place's number with its variables."""
    x = np.column_stack([rows[f"x{k}"] for k in range(case.n_axes)])
    is_member = (rows.g == group).values if group else np.ones(N_ROWS, bool)
    is_usable = is_member & (rows.y.notnull().values | (not case.is_fit))
    w = rows.w.values if case.weighted else np.ones(N_ROWS)
    h = rows.h.values if case.row_widths else np.full(N_ROWS, H)
    direct = OneSet(case, x[is_usable], rows.y.values[is_usable], w[is_usable], h[is_usable])
    points = x if case.places in ("sample", "left out") else points_of(case)[1]
    numbers = np.flatnonzero(is_member)[:8] if points is x else np.arange(len(points))
    if case.places == "labelled":
        numbers = numbers[GROUPS.index(group) :: len(GROUPS)]
    for number in numbers:
        z = points[number]
        counts = (np.arange(N_ROWS) != number)[is_usable] if case.places == "left out" else 1
        values = {"density": direct.density(z, direct.w * counts)}
        if case.is_fit:
            try:
                values["estimate"] = direct.fit(z, direct.fit_weights * counts)
            except UndeterminedError:
                continue
        if case.cumulative:
            values["cdf"] = direct.cdf(z, direct.w * counts)
        yield number, values


def check(case):
    data = make_data(case)
    with planned_for(case.machine, SMALL_TILES) if case.machine else nullcontext():
        ds = run(case, data)
        assert case.route == "merged" or bool(ds.density.chunks) == case.lazy
        ds = ds.compute()
    n_compared, axes = 0, [f"x{k}" for k in range(case.n_axes)]
    for series, group in product(range(N_SERIES if case.has_series else 1), GROUPS):
        rows, found = (data.isel(s=series), ds.isel(s=series)) if case.has_series else (data, ds)
        found = found.sel(g=group) if "g" in found.dims else found
        try:
            expected = list(expected_values(case, rows, group if case.has_groups else None))
        except UndeterminedError:
            continue
        for (number, values), name in product(expected, ("density", "estimate", "cdf")):
            if name in values:
                in_order = found[name].transpose(*axes if case.places == "grid" else ["point"])
                tolerance = 2e-5 if case.kernel == "gaussian" else 1e-8
                assert_allclose(in_order.values.ravel()[number], values[name], 0, tolerance)
                n_compared += 1
    assert n_compared or case.robust


@settings(max_examples=150)
@given(cases())
def test_each_set_has_its_direct_sum(case):
    check(case)


@settings(max_examples=40)
@given(cases(), st.booleans(), st.booleans())
def test_each_set_has_the_band_that_it_would_have_alone(case, has_clusters, is_simultaneous):
    case, data = replace(case, cumulative=False), make_data(case)
    band = {"confidence": 0.9, "standard_error": True, "cluster": has_clusters}
    band |= {
        "keep_sums": case.route == "merged",
        "simultaneous": is_simultaneous and case.places == "grid",
    }
    with planned_for(case.machine, SMALL_TILES) if case.machine else nullcontext():
        ds = run(case, data, **band).compute()
    ds, rows = (ds.isel(s=1), data.isel(s=1)) if case.has_series else (ds, data)
    plain = replace(case, has_series=False, has_groups=False, lazy=False, route="direct")
    if case.has_groups:
        ds, is_member = ds.sel(g="b") if "g" in ds.dims else ds, (rows.g == "b").values
        ds = ds.isel(point=is_member) if case.places in ("sample", "left out") else ds
        rows = rows.isel(t=is_member)
    alone = run(replace(plain, places=case.places.replace("labelled", "points")), rows, **band)
    if case.places == "labelled":
        ds, alone = (own.isel(point=slice(1, None, 2)) for own in (ds, alone))
    tolerance = 2e-2 if case.kernel == "gaussian" else 1e-4
    for name in ("standard_error", "lower", "upper"):
        reach = float(np.nanmax(alone.upper - alone.lower))
        assert_allclose(
            ds[name].transpose(*alone[name].dims), alone[name], 0, tolerance * reach, err_msg=name
        )
