"""A bandwidth in time means what it means to pandas."""

import numpy as np
import pandas as pd
import pytest

import fsu_dask as fsu

TIME, DAY = pd.date_range("2000", periods=48, freq="MS"), 86400
MONTH = 365.2425 / 12 * DAY


@pytest.mark.parametrize(
    ("texts", "seconds"),
    [
        (["3MS", "3ME", "3M", "QS", "1QE-DEC", "3 months", "P3M", "6SMS"], 3 * MONTH),
        (["1YS", "Y", "YE-JUN", "1 year", "P1Y", "12MS"], 12 * MONTH),
        (["1.5 years", "1Y6MS", "P1Y6M"], 18 * MONTH),
        (["2W", "2w", "2W-MON", "14D", "14d", "1 week 7 days", "P14D"], 14 * DAY),
        (["3min", "3m", "PT3M", "00:03:00", "180S"], 180),
        (["3ms"], 0.003),
        (["h", "1H"], 3600),
    ],
)
@pytest.mark.filterwarnings("error")
def test_durations(texts, seconds):
    for text in texts:
        ds = fsu.density(TIME, bandwidth=text, grid=TIME[:1])
        assert ds.bandwidth_x0.item() == pytest.approx(seconds), text


@pytest.mark.parametrize("text", ["0MS", "-3MS", "1h30M", "3B"])
def test_what_is_no_duration(text):
    with pytest.raises(fsu.InputError, match="duration"):
        fsu.regress(TIME, np.arange(48), bandwidth=text)
