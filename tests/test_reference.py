"""The reference is itself checked against quadrature and LAPACK."""

import numpy as np
import pytest
from reference import BOUNDED, UNBOUNDED, Sample, kernel_1d, monomials
from scipy.integrate import quad


@pytest.mark.parametrize("kernel", [*BOUNDED, *UNBOUNDED])
def test_reference_kernel_integrates_to_one(kernel):
    half, _ = quad(lambda u: float(kernel_1d(kernel, u)), 0, 1 if kernel in BOUNDED else 60)
    assert half == pytest.approx(0.5, abs=1e-10)


def test_reference_fit_matches_lapack():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(500, 2)), rng.normal(size=500), rng.random(500)
    z, h = np.array([0.2, -0.1]), np.array([1.0, 1.5])
    u = ((x - z) / h).T
    root = np.sqrt(weights * np.clip(1 - u**2, 0, None).prod(axis=0))
    expected = np.linalg.lstsq((monomials(u, 2) * root).T, y * root)[0]
    fit = Sample(x, weights=weights).window(z, h).fit(y, 2)
    np.testing.assert_allclose(np.array([fit.estimate, *fit.slopes], float), expected[:3])
