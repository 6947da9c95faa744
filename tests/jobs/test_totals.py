"""A total holds each row once: whatever is merged, in whichever order, and however far out."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import assert_density, in_chunks
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from separately import assert_same_values

import fsu_dask as fsu

RANDOM = np.random.default_rng(0)
X, Z = RANDOM.normal(size=(2, 300))
BOUNDED = {"bandwidth": 0.5, "bounds": (-5, 5), "grid": 21, "keep_sums": True}


def as_earlier_release(ds):
    ds = ds.copy()
    del ds.attrs["parts"], ds["sums"].attrs["free_ends"]
    return ds


class History:
    """What a user may do to a stored total. Each result comes with the rows that it must hold."""

    def __init__(self, path, rng):
        self.path, self.rng, self.numbers = path, rng, itertools.count()
        self.rows, self.parts, self.opened, self.merged = {}, [], [], []
        self.start()

    def batch(self):
        number = next(self.numbers)
        self.rows[number] = self.rng.normal(self.rng.uniform(-3, 3), 1, 2**number % 37 + 3)
        return number

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def start(self):
        number = self.batch()
        first = fsu.density(self.rows[number], bandwidth=1.0, grid=16, keep_sums=True)
        fsu.save(first, self.path, overwrite=True)
        self.stored, self.parts, self.opened, self.merged = {number}, [], [], []

    def like(self):
        number = self.batch()
        part, store = (
            fsu.density(self.rows[number], like=self.path),
            self.path.with_stem(f"p{number}"),
        )
        if self.rng.random() < 0.5:
            fsu.save(part, store)
        self.parts.append((store if store.exists() else part, {number}))

    def repeat(self):
        if self.parts:
            (number,) = self.pick(self.parts)[1]
            self.parts.append((fsu.density(self.rows[number], like=self.path), {number}))

    def open(self):
        ds = fsu.open_result(self.path)
        self.opened.append((ds.compute() if self.rng.random() < 0.5 else ds, self.stored))

    def merge(self):
        if not self.parts:
            self.like()
        (total, held), (part, new) = (
            self.pick([(self.path, self.stored), *self.opened]),
            self.pick(self.parts),
        )
        try:
            self.merged.append((fsu.merge([total, part]), held | new))
            assert not held & new
        except fsu.InputError as error:
            is_stale = total is not self.path and "replaced" in str(error)
            assert is_stale or (held & new and "twice" in str(error))

    def overwrite(self):
        self._replace(*self.pick(self.merged + self.parts[-1:] or [(None, None)]))

    def add(self):
        self.like()
        part, new = self.parts[-1]
        self._replace(fsu.merge([self.path, part]), self.stored | new)

    def _replace(self, ds, held):
        if ds is None:
            return
        ds = ds if isinstance(ds, xr.Dataset) else fsu.open_result(ds)
        if held >= self.stored:
            fsu.save(ds, self.path, overwrite=True)
            self.stored = held
        else:
            with pytest.raises(fsu.InputError, match="would be lost"):
                fsu.save(ds, self.path, overwrite=True)

    def check(self):
        ds = fsu.open_result(self.path).compute()
        rows = np.concatenate([self.rows[number] for number in self.stored])
        assert ds.n_samples == len(rows) and ds.x0[0] < rows.min() and rows.max() < ds.x0[-1]
        assert_density(ds, rows[:, None])


STEPS = ["like", "repeat", "open", "merge", "merge", "overwrite", "overwrite", "add", "start"]


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
@settings(max_examples=8)
@given(st.integers(0, 2**32), st.lists(st.sampled_from(STEPS), min_size=8, max_size=14))
@example(0, ["like", "merge", "like", "open", "add", "overwrite", "merge", "merge", "overwrite"])
def test_any_history_keeps_each_accepted_row_once(suffix, seed, steps):
    with tempfile.TemporaryDirectory() as folder:
        history = History(Path(folder, f"total{suffix}"), np.random.default_rng(seed))
        for step in steps:
            getattr(history, step)()
            history.check()


@pytest.mark.parametrize("kind", ["plain", "lazy", "groups", "series"])
def test_a_part_is_refused_the_second_time_even_if_it_is_made_again(kind):
    def part(x, **keywords):
        if kind == "series":
            return fsu.density(xr.DataArray(x.reshape(-1, 2), dims=("t", "k")), dim="t", **keywords)
        by = {"by": x > 0} if kind == "groups" else {}
        return fsu.density(in_chunks(x, 70) if kind == "lazy" else x, **by, **keywords)

    first = part(X, **BOUNDED)
    total = fsu.merge([first, second := part(Z, like=first)])
    for again in (first, second, part(Z, like=total), part(X, like=total), total):
        with pytest.raises(fsu.InputError, match="count twice"):
            fsu.merge([total, again])
    renamed = second.assign_attrs(parts=["second visit"])
    assert fsu.merge([total, renamed]).n_samples == 3 * first.n_samples


def test_parts_with_the_same_few_values_in_other_rows_are_told_apart():
    x = np.arange(8.0) % 2
    first = fsu.regress(x, x, **BOUNDED)
    others = [fsu.regress(x, y, like=first) for y in (1 - x, np.arange(8) // 4, 2 * x)]
    assert fsu.merge([first, *others]).n_samples == 32


def test_other_groups_of_one_part_can_be_put_together_again():
    ds = fsu.density(X, by=Z > 0, **BOUNDED)
    assert_allclose(fsu.merge([ds.isel(group=[0]), ds.isel(group=[1])]).density, ds.density)


@pytest.mark.parametrize("is_old", [False, True])
def test_nothing_replaces_a_total_whose_rows_it_lacks(is_old, tmp_path):
    path, first = tmp_path / "total.zarr", fsu.density(X, **BOUNDED)
    fsu.save(as_earlier_release(first) if is_old else first, path)
    a, b = fsu.density(Z[:10], like=path), fsu.density(Z[10:11], like=path)
    fsu.save(a, tmp_path / "today.zarr")
    fsu.save(b, tmp_path / "today.zarr", overwrite=True)
    with_a, with_b = fsu.merge([path, a]), fsu.merge([path, b])
    fsu.save(with_a, path, overwrite=True)
    for lacking in (with_b, a, b, fsu.merge([a, b]), fsu.density(Z, like=b)):
        with pytest.raises(fsu.InputError, match="would be lost"):
            fsu.save(lacking, path, overwrite=True)
    fsu.save(fsu.merge([path, b]), path, overwrite=True)
    assert fsu.open_result(path).n_samples == 311


HOURS = pd.date_range("2024", periods=300, freq="h")
SHIFTS = [(0, 0), (5, 0), (-3, 6)]
GROWING = {
    "plain": ([X, X + 7, X - 20], {"cumulative": True, "standard_error": True}),
    "lazy": ([in_chunks(own, 70) for own in (X, X + 7, X - 20)], {}),
    "two axes": ([{"a": X + a, "b": Z + b} for a, b in SHIFTS], {"cumulative": True}),
    "rotated": ([{"a": X + a, "b": X + Z} for a in (0, 5, -3)], {"rotate": True}),
    "log": ([10**X, 10 ** (X + 4), 10 ** (X - 4)], {"scale": "log"}),
    "one wall": ([X**2, X**2 + 9, 3 * X**2], {"bounds": (0, None), "boundary": "reflect"}),
    "time": ([HOURS, HOURS + pd.Timedelta("20D"), HOURS - pd.Timedelta("9D")], {"bandwidth": "1D"}),
}  # fmt: skip


@pytest.mark.parametrize("case", GROWING)
def test_a_density_grows_with_its_rows(case, tmp_path):
    (first, *later), keywords = GROWING[case]
    total = fsu.density(first, grid=30, keep_sums=True, **{"bandwidth": 0.7} | keywords)
    fsu.save(total, tmp_path / "first.nc")
    parts = [fsu.density(rows, like=tmp_path / "first.nc") for rows in later]
    merged = fsu.merge([parts[0], tmp_path / "first.nc", parts[1]]).compute()
    if isinstance(first, dict):
        rows = {name: np.concatenate([own[name] for own in (first, *later)]) for name in first}
    else:
        rows = np.concatenate([np.asarray(own) for own in (first, *later)])
    whole = fsu.density(rows, like=merged)
    assert whole.sizes == merged.sizes and merged.density.size > total.density.size
    assert_same_values(merged, whole)
    for dim in merged.density.dims:
        assert merged.density.isel({dim: -1}).max() < 1e-9 * merged.density.max()
    assert_same_values(fsu.merge([fsu.merge([total, parts[1]]), parts[0]]).compute(), whole)


@pytest.mark.parametrize("chunk", [None, 50])
def test_series_and_groups_grow_too(chunk):
    first, later = (xr.DataArray(x.reshape(-1, 2), dims=("t", "k")) for x in (X, Z + 9))
    later = later.chunk(t=chunk) if chunk else later
    for keywords in ({"dim": "t"}, {"by": xr.DataArray([0, 1], dims="k")}):
        total = fsu.density(first, bandwidth=0.7, keep_sums=True, **keywords)
        merged = fsu.merge([total, fsu.density(later, like=total, **keywords)])
        assert_allclose(merged.density.integrate("x0"), 1, 1e-4)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda x, **more: fsu.regress(x, Z, **more),
        lambda x, **more: fsu.density(x, kernel="gaussian", **more),
    ],
)
def test_rows_beyond_a_grid_that_cannot_grow_are_refused_unless_its_bounds_were_given(make, is_old):
    def total(**keywords):
        ds = make(X, bandwidth=0.5, keep_sums=True, **keywords)
        return as_earlier_release(ds) if is_old else ds

    for rows in (X + 9, in_chunks(X - 9, 70)):
        with pytest.raises(fsu.InputError, match="bounds that cover"):
            make(rows, like=total())
    make(X + 0.2, like=total())  # the last window still holds these
    for given_ in ({"bounds": (-3, 3)}, {"grid": [0.0, 1.0]}, {"bounds": (None, 3)}):
        first = total(**given_)
        merged = fsu.merge([first, make(abs(X) * 9, like=first)])
        assert merged.n_samples == 600 and merged.x0.equals(first.x0)


@pytest.mark.parametrize("keywords", [{"neighbors": 0.2}, {"spacing": "quantile"}, {}])
def test_no_grid_grows_to_a_stray_value(keywords):
    with pytest.raises(fsu.InputError, match="bounds that cover"):
        fsu.density([0, 1e15], like=fsu.density(X, keep_sums=True, **keywords))


def test_columns_and_responses_are_matched_by_name():
    def fit(rows, x, y, **keywords):
        columns = {"a": X, "b": Z, "p": X * Z, "q": 100 + X**2}
        return fsu.regress(*({n: columns[n][rows] for n in own} for own in (x, y)), **keywords)

    keywords = BOUNDED | {"bandwidth": {"a": 2, "b": 3}, "grid": {"a": 5, "b": 4}}
    keywords |= {"standard_error": True, "degree": 2}
    whole, early, late = fit(slice(None), "ab", "pq", **keywords), slice(100), slice(100, None)
    first = fit(early, "ab", "pq", **keywords)
    turned = first.sel(response=["q", "p"], axis=["b", "a"])
    for parts in (
        [first, fit(late, "ba", "qp", **keywords)],
        [turned, fit(late, "ba", "qp", like=first)],
        [first.sel(response=["q"]), fit(late, "ab", "pq", like=first)],
    ):
        assert_same_values(fsu.merge(parts), whole, 1e-7)
    with pytest.raises(fsu.InputError, match="one of its responses"):
        fsu.merge([first.sel(response="q")])


@pytest.mark.parametrize("label", ["station", "name"])
def test_series_are_matched_by_name(label):
    coords = {"t": np.arange(100.0), label: ("station", ["cold", "mild", "hot"])}
    cube = xr.DataArray(X.reshape(100, 3) + [0, 15, 30], coords, ("t", "station"))  # noqa: RUF005
    whole = fsu.regress(cube.t, cube, dim="t", bandwidth=60, grid=[50.0], keep_sums=True)
    early, late = (
        fsu.regress(c.t, c, dim="t", like=whole) for c in (cube[:50], cube[50:, [2, 0, 1]])
    )
    assert_same_values(fsu.merge([early, late]), whole)
    with pytest.raises(fsu.InputError, match=f"coordinate '{label}'"):
        fsu.merge([early, late.assign_coords({label: ("station", ["hot", "cold", "wet"])})])
