"""Labels that tasks share. The fault behind this shows only with pandas 2."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from fsu_dask.inputs.groups import places_among


def test_threads_can_look_up_the_same_labels():
    with ThreadPoolExecutor(4) as threads:
        for _ in range(5):
            known = pd.Index(np.arange(500_000) * 7 % 500_000)
            found = threads.map(places_among, [known] * 4, [known[5:7]] * 4)
            assert_array_equal(list(found), [[5, 6]] * 4)
