"""How far a local fit may lean out from its points. docs/method.md gives the formula.

A fit is the window's mean plus a polynomial. At the rim of the data a few points lie far to one
side of the grid point, and that polynomial explodes. The lean `D²` measures how far.
"""

import numpy as np

_ROUNDING = 1e-6  # of the size. A row that alone decides its fit lies exactly at the cap.


def kept_share(lean: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The share of its polynomial that each fit keeps, for a kernel that is never negative.

    `size` is the window's mass in rows, `Σ w 𝒦 / (𝒦(0) w₀)`, where `w₀` is the least positive
    weight of any row. A row has the leverage `(D² + 1) / size` or more on the fit at its own place,
    and no leverage exceeds one. So there `D² <= size - 1`, and this cap leaves the fit alone.
    """
    cap = np.maximum(size - 1, 0)
    return np.divide(
        cap, lean, out=np.ones(np.shape(lean)), where=lean > cap + _ROUNDING * abs(size)
    )
