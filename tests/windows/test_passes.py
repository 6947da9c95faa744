"""How often a job reads lazy input, and that its windows are the same however that is done."""

import re
import threading
import weakref
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
from clusters import loopback_cluster
from distributed import Client

import fsu_dask as fsu
from fsu_dask.stages.sample import digest, scan
from fsu_dask.stages.sort import counting, sorter

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

N = 120_000
RANDOM = np.random.default_rng(0)
A, B, NOISE = RANDOM.normal(size=(3, N))
UNIFORM, STEPS = RANDOM.random(N), np.arange(N) * 1.0
WEIGHTS, CURVE = np.maximum(RANDOM.normal(size=N) + 1, 0), np.sin(2 * A) + NOISE
FEW, MANY = RANDOM.integers(0, 3, N), RANDOM.integers(0, 50, N)
SORTED = np.maximum(np.arange(N) - 40_000, 0) // 1000  # one large group, and then many small
CIRCLE = {"bounds": (0, 360), "boundary": "periodic"}
# The axes, the response, the keywords, and the passes over a large sample.
DEFAULTS = {
    "density": ([A], None, {}, 2),
    "map": ([A, A + B], None, {}, 2),
    "three axes": ([A, B, UNIFORM], None, {}, 2),
    "four axes": ([A, B, UNIFORM, NOISE], None, {}, 2),
    "log-normal": ([np.exp(A)], None, {}, 2),
    "rounded": ([np.round(A, 2), np.round(10 * B)], None, {}, 2),
    "whole numbers": ([np.round(500 * A)], None, {}, 2),
    "offset": ([A + 1e9], None, {}, 2),
    "tiny": ([A * 1e-200], None, {}, 2),
    "gaps": ([np.where(UNIFORM < 0.2, np.nan, A)], None, {}, 2),
    "weights": ([A, B], None, {"weights": WEIGHTS}, 2),
    "circle": ([40 * A % 360], None, CIRCLE, 2),
    "fit": ([A], CURVE, {}, 2),
    "fit in time": ([STEPS + 1.7e9], np.sin(STEPS / 5000) + NOISE + 1e6, {}, 2),
    "fit of a map": ([A, UNIFORM], CURVE * UNIFORM, {}, 2),
    "fit with weights": ([A], CURVE + 100, {"weights": WEIGHTS}, 2),
    "fit round a circle": ([np.round(360 * UNIFORM)], np.sin(6.283 * UNIFORM) + NOISE, CIRCLE, 2),
    "one group": ([A], None, {"by": 0 * FEW}, 2),
    "few groups": ([A + FEW], None, {"by": FEW}, 2),
    "few groups of fits": ([A], CURVE * FEW, {"by": FEW, "weights": WEIGHTS}, 2),
    "many groups": ([A], None, {"by": MANY}, 2),
    "many groups of fits": ([A], CURVE, {"by": SORTED}, 2),
    "rotated, with gaps": ([np.where(UNIFORM < 0.2, np.nan, A), A + B], None, {"rotate": True}, 3),
    "shared windows": ([A], None, {"by": MANY, "share_windows": True}, 2),
    "a density's band": ([A], None, {"confidence": 0.9}, 2),
    "a curve's band": ([A], CURVE, {"confidence": 0.9}, 3),
    "clusters": ([A], CURVE, {"cluster": STEPS // 20}, 3),
    "a band by clusters": ([A], CURVE, {"cluster": STEPS // 20, "confidence": 0.9}, 7),
    "heavy tails": ([A / B], None, {}, 3),
    "a far outlier": ([np.append(1e9, A[1:])], CURVE, {}, 3),
    "huge responses": ([A], CURVE * 1e200, {}, 3),
    "skew and detail": ([np.exp(3 * A)], np.sin(300 * A) + NOISE / 100, {}, 3),
}


@pytest.fixture
def large(monkeypatch):
    """The scan no longer keeps these rows whole."""
    monkeypatch.setattr(digest, "MOST_WHOLE", 10**5)


def smooth(call, columns, y, keywords):
    return call(np.stack(columns, axis=1), *[y] * (y is not None), **keywords)


def read_lazily(columns, y, keywords, rows, known=True):
    """The arguments as columns of one lazy table, and how often each of its chunks is read."""
    named = {name: own for name, own in keywords.items() if isinstance(own, np.ndarray)}
    table, reads = np.column_stack([*columns, *[y] * (y is not None), *named.values()]), Counter()

    def read(block, block_id=None):
        reads[block_id[0]] += 1
        return block

    lazy = da.from_array(table, (rows, -1)).map_blocks(read, meta=table[:0])
    if not known:
        lazy = lazy.map_blocks(np.copy, chunks=((np.nan,) * lazy.numblocks[0], lazy.chunks[1]))
    d, first = len(columns), table.shape[1] - len(named)
    given = keywords | {name: lazy[:, first + k] for k, name in enumerate(named)}
    return (lazy[:, :d], *[lazy[:, min(d, first - 1)]] * (y is not None)), given, reads


def check(columns, y, keywords, n_passes, rows=26_001, known=True):
    call = fsu.density if y is None else fsu.regress
    expected = smooth(call, columns, y, keywords)
    arguments, given, reads = read_lazily(columns, y, keywords, rows, known)
    found = call(*arguments, **given).compute()
    assert {reads[k] for k in range(1, len(reads))} == {n_passes}  # the first is also peeked at
    assert int(re.search(r"passes +(\d+) over", fsu.explain(*arguments, **given))[1]) == n_passes
    for name in expected.coords:
        if name.startswith(("bandwidth_", "x", "pc")):
            np.testing.assert_allclose(
                found[name], expected[name], rtol=1e-9, atol=1e-9 * ("rotate" in keywords)
            )
    name = "density" if y is None else "estimate"
    scale = float(abs(expected[name]).max())
    np.testing.assert_allclose(found[name], expected[name], atol=1e-6 * scale)


@pytest.mark.parametrize(("rows", "known"), [(26_001, True), (7_000, False)])
@pytest.mark.parametrize("name", DEFAULTS)
def test_default_windows_of_a_large_sample(name, rows, known, large):
    check(*DEFAULTS[name], rows, known)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("name", ["gaps", "heavy tails", "skew and detail", "few groups of fits"])
def test_a_small_sample_takes_two_passes_whatever_its_shape(name, known):
    check(*DEFAULTS[name][:3], 2, known=known)


@pytest.mark.parametrize("name", ["map", "fit with weights", "few groups"])
def test_sums_that_have_no_room_are_made_in_a_pass_with_the_same_windows(name, large, monkeypatch):
    monkeypatch.setattr(digest, "_has_room_for_sums", lambda *_: False)
    check(*DEFAULTS[name][:3], 3)


def test_previews_that_have_no_room_are_picked_in_a_pass_with_the_same_windows(large, monkeypatch):
    monkeypatch.setattr(digest, "_SHARE_OF_MEMORY", 2**30)
    check(*DEFAULTS["many groups of fits"][:3], 3)
    check(*DEFAULTS["gaps"][:3], 4)


@pytest.mark.parametrize(
    "name", ["density", "map", "rounded", "log-normal", "circle", "few groups"]
)
def test_the_lattice_hardly_moves_a_density_s_windows(name, monkeypatch):
    exact = smooth(fsu.density, *DEFAULTS[name][:3])
    monkeypatch.setattr(digest, "MOST_WHOLE", 10**5)
    found = smooth(fsu.density, *DEFAULTS[name][:3])
    factors = (ds.attrs["bandwidth_factor"] for ds in (found, exact))
    np.testing.assert_allclose(*factors, rtol=0.04)


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize(("rows", "known"), [(26_001, True), (3_000, False)])
@pytest.mark.parametrize("x", [A, STEPS, np.round(A, 2), A / B], ids=range(4))
@pytest.mark.parametrize(
    "keywords",
    [
        {"neighbors": 0.1, "grid": 12},
        {"neighbors": 50},
        {"spacing": "quantile", "grid": 12, "bandwidth": 1},
        {"spacing": "quantile", "grid": 12, "neighbors": 0.1},
        {"spacing": "quantile", "grid": 12, "bandwidth": "normal_reference", "weights": WEIGHTS},
        {"spacing": "quantile", "grid": 12},
    ],
)
def test_neighbours_and_quantile_grids_take_three(keywords, x, rows, known, large):
    check([x, UNIFORM], None, keywords, 3, rows, known)


def test_only_values_near_the_wanted_ranks_are_kept(monkeypatch):
    kept = []
    monkeypatch.setattr(counting, "kept", lambda _, values: kept.append(len(values)) or values)
    fsu.density(da.from_array(A, 10_000), neighbors=0.3, grid=12)
    assert 0 < sum(kept) < N / 20


def test_ranks_that_were_not_kept_take_a_further_pass(monkeypatch):
    monkeypatch.setattr(counting.Cuts, "keeps", lambda *_: False)
    check([A], None, {"neighbors": 0.1, "grid": 12}, 4)


def test_buckets_are_split_further_without_a_pass(monkeypatch):
    monkeypatch.setattr(sorter, "MOST_GATHERED", 200)
    monkeypatch.setattr(scan, "_FIRST_STRIDE", 1024)
    check([A], None, {"neighbors": 0.1, "grid": 12}, 3)


@pytest.mark.parametrize("allowance", [10**9, 10**5])
@pytest.mark.parametrize(
    ("keywords", "n_passes"),
    [
        ({"robust": 1}, 3),
        ({"robust": 4, "weights": WEIGHTS}, 3),
        ({"robust": 2, "by": FEW, "bandwidth": 0.2}, 3),
        ({"robust": 2, "by": SORTED, "bandwidth": 0.2}, 2),  # exact fits keep their copy
        ({"robust": 2, "neighbors": 0.1}, 4),
    ],
)
def test_robust_rounds_read_a_copy(keywords, n_passes, allowance, large, monkeypatch):
    monkeypatch.setattr("fsu_dask.rows.columns.spool_allowance", lambda *_: allowance)
    x = np.where(UNIFORM < 0.01, np.nan, A)
    check([x], CURVE + 30 * (UNIFORM > 0.97), {"grid": 50} | keywords, n_passes)


def test_chunks_of_unknown_length_do_not_pile_up_while_they_are_numbered(large):
    alive, most, lock = weakref.WeakValueDictionary(), [0], threading.Lock()

    def read(block_id=None):
        block = np.random.default_rng(block_id[0]).normal(size=1000)
        with lock:
            alive[block_id[0]] = block
            most[0] = max(most[0], len(alive))
        return block

    x = da.map_blocks(read, chunks=((np.nan,) * 300,), meta=np.empty(0))
    with dask.config.set(scheduler="synchronous"):
        fsu.explain(x)
    assert most[0] < 20


@pytest.mark.filterwarnings("default")  # starting a cluster may warn of its own ports
def test_workers_choose_the_windows_of_a_large_sample_alike():
    x, labels = RANDOM.normal(size=1_500_000), RANDOM.integers(0, 3, 1_500_000)
    expected = fsu.density(x), fsu.density(x, by=labels)
    lazy, by = da.from_array(x, 200_000), da.from_array(labels, 200_000)
    with loopback_cluster(2) as cluster, Client(cluster):
        found = fsu.density(lazy[lazy < np.inf]), fsu.density(lazy, by=by)
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own.bandwidth_x0, other.bandwidth_x0, rtol=1e-9)
