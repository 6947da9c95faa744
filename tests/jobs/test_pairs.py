"""Each panel of `pairs` is the separate call, from one reading of the rows."""

from itertools import combinations

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import assert_density, in_chunks
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st
from machines import NO_OVERHEADS, cluster, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal
from separately import assert_same_values

import fsu_dask as fsu
from fsu_dask.results.trees import panels_of

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(900, 3)) @ RANDOM.random((3, 3)) + 9, columns=list("cab"))
W, LABELS = RANDOM.random(900), pd.Series(RANDOM.choice(["x", "y", None], 900), name="kind")
GAPS = TABLE.mask(RANDOM.random(TABLE.shape) < 0.2)


def each_panel(tree, table):
    names = [own for n in (1, 2) for own in combinations(table, n)]
    assert {node.path for node in tree.descendants} == {"/" + "/".join(own) for own in names}
    return [(tree["/".join(own)].to_dataset(), table[list(own)]) for own in names]


class TaskNames(Callback):
    def __init__(self):
        self.seen = set()

    def _pretask(self, key, *_):
        self.seen.add(key[0].rpartition("-")[0])


def assert_alike(panel, separate):
    assert_same_values(panel, separate, within=2 * separate.attrs.get("tolerance", 1e-12))
    xr.testing.assert_allclose(
        *(xr.Dataset(coords=ds.coords) for ds in (panel, separate)), rtol=1e-12
    )
    assert list(panel.data_vars) == list(separate.data_vars)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bandwidth": "scott", "kernel": "gaussian"},
        {"neighbors": 0.1, "weights": W},
        {"neighbors": 50, "spacing": "quantile", "kernel": "cosine"},
        {"by": LABELS, "weights": W, "standard_error": True, "cumulative": True},
        {"scale": "log", "boundary": "reflect", "combine": "additive"},
        {"bounds": (8, 10), "boundary": "periodic", "bandwidth": 0.3, "keep_sums": True},
    ],
    ids=lambda own: "-".join(own),
)
def test_each_panel_equals_the_separate_call(keywords):
    for panel, x in each_panel(fsu.pairs(TABLE, grid=40, **keywords), TABLE):
        separate = fsu.density(x, grid=40, **keywords)
        is_by_panel = not keywords.keys() & {
            "bandwidth",
            "neighbors",
        }  # so the widest pads the grid
        if (x.shape[1] == 1 or is_by_panel) and not keywords.keys() & {"bounds", "boundary"}:
            own = {name: value for name, value in keywords.items() if name != "spacing"}
            separate = fsu.density(x, grid=[panel[name].values for name in x], **own)
        else:
            assert panel.attrs == separate.attrs
        assert_alike(panel, separate)


def test_default_pairs_are_default_densities():
    tree = fsu.pairs(TABLE)
    assert list(tree) == list(TABLE) and tree.attrs["columns"] == list(TABLE)
    for panel, x in each_panel(tree, TABLE):
        assert_alike(panel, fsu.density(x, grid=[tree[name][name].values for name in x]))


@pytest.mark.parametrize("n_rows", [900, 90_000])
@pytest.mark.parametrize("extra", ["", "gaps", "weights", "by"])
def test_panels_that_choose_in_tasks_equal_those_that_choose_in_turn(extra, n_rows):
    random, keywords = np.random.default_rng(1), {}
    x = random.normal(size=(n_rows, 3)) @ random.random((3, 3))
    x[:, 2] = np.exp(x[:, 2] / 3)
    x[random.random(x.shape) < 0.1 * (extra == "gaps")] = np.nan
    table = pd.DataFrame(x, columns=list("abc"), copy=False)
    if extra in ("weights", "by"):
        keywords = {extra: random.integers(0, 3, n_rows)}
    constants = {"jobs.pairs.choosing._LEAST_ROWS": 1, "jobs.pairs.summing._AMPLE_ROWS": 200}
    with planned_for(workstation(16), constants), TaskNames() as names:
        tree = fsu.pairs(table, grid=64, **keywords)
    assert "fsu-choose" in names.seen
    in_turn = panels_of(fsu.pairs(table, grid=64, **keywords))
    for places, panel in panels_of(tree).items():
        assert_alike(panel, in_turn[places])
        assert panel.attrs == in_turn[places].attrs


@pytest.mark.parametrize("bandwidth", [None, "plugin"])
def test_awkward_columns_integrate_to_one(bandwidth):
    random, n = np.random.default_rng(0), 20_000
    x = {"normal": random.normal(size=n), "count": random.poisson(2, n) + random.random(n)}
    x |= (
        {"tail": random.pareto(1, n), "spike": np.maximum(random.normal(size=n), 1) ** 4}
        if bandwidth is None
        else {}
    )
    for ds in panels_of(fsu.pairs(x, bandwidth=bandwidth)).values():
        assert_allclose(ds.density.integrate(ds.density.dims), 1, atol=0.05)


@settings(max_examples=10)
@given(
    machine=st.sampled_from([workstation(2), workstation(16, 2**23), cluster(16)]),
    chunk=st.sampled_from([0, 70, 500]),
    kernel=st.sampled_from(["epanechnikov", "laplacian", "gaussian"]),
)
def test_each_panel_has_all_the_rows_that_have_its_columns(machine, chunk, kernel):
    x = {name: in_chunks(own.to_numpy(), chunk) for name, own in GAPS.items()} if chunk else GAPS
    grid = {"c": 3, "a": np.array([9.5, 8, 9]), "b": 12}
    with planned_for(machine, NO_OVERHEADS | {"jobs.pairs.summing._AMPLE_ROWS": 200}):
        tree = fsu.pairs(x, weights=W, kernel=kernel, grid=grid, bandwidth=2)
    for panel, own in each_panel(tree, GAPS):
        complete = own.notna().all(axis=1)
        assert (panel.attrs["n_samples"], panel.attrs["n_dropped"]) == (
            sum(complete),
            sum(~complete),
        )
        assert_density(panel, own[complete].to_numpy(), W[complete])


def test_a_panel_serves_as_a_result():
    tree = fsu.pairs(GAPS, by=LABELS, bandwidth="plugin", grid=50, keep_sums=True)
    for path in ("c", "c/a"):
        again = fsu.density(GAPS[path.split("/")], by=LABELS, like=tree[path])
        assert_alike(tree[path].to_dataset(), again)
        assert again.attrs["n_dropped"] == tree[path].attrs["n_dropped"]
        again.attrs["parts"] = ["again"]
        assert_allclose(fsu.merge([tree[path], again]).density, again.density, atol=1e-12)
        assert_array_equal(fsu.levels(tree[path], 0.5).kind, ["x", "y"])
    with pytest.raises(fsu.InputError, match="Name one of its panels"):
        fsu.interpolate(tree, TABLE)


def test_columns_that_share_no_row_have_a_blank_panel():
    tree = fsu.pairs({"a": [1, 2, np.nan, np.nan], "b": [np.nan, np.nan, 3, 5]}, grid=9)
    assert tree["a/b"].density.isnull().all() and tree["a/b"].attrs["n_samples"] == 0
    assert tree["b"].density.notnull().all()


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bandwidth": 1, "bounds": (5, 13)},
        {"neighbors": 0.2},
        {"bandwidth": "plugin"},
        {"by": np.arange(900) % 3},
    ],
    ids=lambda own: "-".join(own),
)
def test_it_reads_the_rows_once(keywords):
    reads = []
    wide = in_chunks(np.random.default_rng(0).normal(9, size=(900, 6)), 300)
    x = wide.map_blocks(lambda block: reads.append(len(block)) or block, meta=np.empty((0, 0)))
    fsu.pairs(x, grid=30, **keywords)
    assert reads == [300] * 3


def test_any_names_and_times_are_stored_and_opened(tmp_path):
    when = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(TABLE["a"], "h")
    x = {"km/h": TABLE["c"], "km_h": TABLE["b"], "density": TABLE["a"], "c": when}
    tree, store = fsu.pairs(x, by=LABELS, grid=12, scale={"km_h": "log"}), tmp_path / "pairs.zarr"
    assert list(tree) == ["km_h_", "km_h", "density_", "c"]
    fsu.save(fsu.pairs(TABLE, grid=12), store)
    fsu.save(tree, store, overwrite=True)
    opened = fsu.open_result(store)
    assert list(opened) == list(tree)
    xr.testing.assert_identical(opened.compute(), tree)
    xr.testing.assert_identical(
        fsu.open_result(store / "km_h_/c").compute(), tree["km_h_/c"].to_dataset()
    )
    plain = xr.open_datatree(store, engine="zarr", decode_timedelta=False)
    assert_array_equal(plain["km_h/c"].density, tree["km_h/c"].density)
    fsu.save(opened["km_h"], tmp_path / "one.nc")
    assert_array_equal(fsu.open_result(tmp_path / "one.nc").density, tree["km_h"].density)
    (store / "c" / "notes.txt").write_text("mine")
    with pytest.raises(fsu.InputError, match="would be lost"):
        fsu.save(tree, store, overwrite=True)
    with pytest.raises(fsu.InputError, match="saved as Zarr"):
        fsu.save(tree, tmp_path / "pairs.nc")


@pytest.mark.parametrize(
    ("x", "keywords", "message"),
    [
        (np.ones((5, 33)), {}, "33"),
        (TABLE, {"rotate": True}, "doesn't take rotate"),
        (TABLE, {"at": TABLE}, "doesn't take at"),
        (TABLE, {"degree": 1}, "Unknown keyword"),
        (TABLE, {"grid": 10**5}, "6 panels needs at least"),
        (GAPS, {"missing": "raise"}, "missing or infinite"),
        (TABLE.assign(b=np.nan), {}, "no usable rows"),
        (da.ones((9, 2)), {}, "'x0', 'x1' are constant"),
        (TABLE, {"like": fsu.density(TABLE["a"])}, "whole tree"),
        (da.from_array(TABLE.to_numpy() - 9), {"scale": "log"}, "must be positive"),
        (
            da.from_array(TABLE.to_numpy()),
            {"bandwidth": 1, "bounds": (0, 9), "boundary": "reflect"},
            "beyond",
        ),
    ],
)
def test_mistakes_are_named(x, keywords, message):
    with pytest.raises(fsu.InputError, match=message):
        fsu.pairs(x, **keywords)
