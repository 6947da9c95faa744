"""The authors' C++ library, as a black box."""

import resource
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil


def stopt_builder(x: np.ndarray, share: float) -> Callable[[], Any]:
    """Builds its local linear regression. From here on this process can't outgrow the memory."""
    from pystopt.regression import LocalGridKernelRegression

    # An allocation that fails is better than a machine that swaps.
    limit = int(0.95 * psutil.virtual_memory().available)
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    columns = np.ascontiguousarray(x.T)
    return lambda: LocalGridKernelRegression(False, columns, share, 1.0, True)
