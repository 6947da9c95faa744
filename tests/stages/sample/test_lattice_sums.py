"""Sums on the lattice and drawn rows, against plain NumPy and under any split of the rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fsu_dask.stages.sample.drawing import drawn_numbers, drawn_rows
from fsu_dask.stages.sample.job import open_job
from fsu_dask.stages.sample.lattice import LatticeSums


@given(
    st.integers(0, 2**32), st.integers(1, 3), st.sampled_from([0.0, -3.0, 1e9]), st.booleans(),
    st.lists(st.integers(1, 599), max_size=5, unique=True),
)  # fmt: skip
def test_parts_add_up_to_the_direct_sums(seed, d, offset, is_sorted, cuts):
    rng = np.random.default_rng(seed)
    x = offset + np.round(rng.standard_t(3, (d, 600)) * 10.0 ** rng.integers(-2, 3), 3)
    x, y, w = np.sort(x) if is_sorted else x, 50 + np.arange(600.0), rng.random(600)
    model = open_job(x.T, y, {"weights": w}).model
    pieces = [list(own) for own in np.split(np.vstack([x, y, w]), sorted(cuts), axis=1)]
    parts = [own if k == 1 else LatticeSums.of(model, 9, [own]) for k, own in enumerate(pieces)]
    sums = LatticeSums.of(model, 9, parts)
    assert sums.slabs == LatticeSums.of(model, 9, [[*x, y, w]]).slabs
    units = x / [[own.width] for own in sums.slabs]
    cells = (np.floor(units) - [[own.first] for own in sums.slabs]).astype(int)
    terms = [1 + 0 * w, w, w * w, w * (y - 50), w * (y - 50) ** 2, *(w * (units % 1))]
    expected = np.zeros(sums.tensor.shape)
    np.add.at(expected, tuple(cells), np.transpose(terms))
    np.testing.assert_allclose(sums.tensor, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("share", [1, 0.7, 0.5, 0.03, 2**-7])
def test_a_share_is_listed_as_it_is_tested_and_holds_smaller_ones(share):
    numbers = np.arange(1001, 2_000_003)
    listed = drawn_numbers(share, 4, 1001, 2_000_003)
    tested = drawn_rows(np.zeros(len(numbers), np.int8), np.array([share * 1.0]), numbers, 4)
    np.testing.assert_array_equal(listed, numbers[tested])
    assert np.isin(drawn_numbers(share / 3, 4, 1001, 2_000_003), listed).all()
    assert len(listed) == pytest.approx(share * len(numbers), rel=0.02)
    for period in (7, 16):  # it falls in step with none
        counts = np.bincount(listed // 4 % period)
        np.testing.assert_allclose(counts, counts.mean(), rtol=0.25)
