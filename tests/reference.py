"""Direct kernel sums and weighted least squares in extended precision.

Shares no code with the package, not even the kernels, so that it can judge it.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

LONG = np.longdouble
PI = 4 * np.arctan(LONG(1))
ROOT_TWO = np.sqrt(LONG(2))
COSH_RATE = np.log(2 + np.sqrt(LONG(3)))


def _cube(value):
    return value * value * value


# Each takes |u|.
BOUNDED = {
    "rectangular": lambda u: np.full_like(u, 0.5),
    "triangular": lambda u: 1 - u,
    "epanechnikov": lambda u: 3 * (1 - u * u) / 4,
    "biweight": lambda u: 15 * np.square(1 - u * u) / 16,
    "triweight": lambda u: 35 * _cube(1 - u * u) / 32,
    "tricube": lambda u: 70 * _cube(1 - _cube(u)) / 81,
    "cosine": lambda u: PI / 4 * np.cos(PI / 2 * u),
    "hyperbolic_cosine": lambda u: (
        (2 - np.cosh(COSH_RATE * u)) / (4 - 2 * np.sinh(COSH_RATE) / COSH_RATE)
    ),
}
UNBOUNDED = {
    "laplacian": lambda u: np.exp(-u) / 2,
    "silverman": lambda u: np.exp(-u / ROOT_TWO) * np.sin(u / ROOT_TWO + PI / 4) / 2,
    "gaussian": lambda u: np.exp(-u * u / 2) / np.sqrt(2 * PI),
}
EXACT_KERNELS = [*BOUNDED, "laplacian", "silverman"]


def kernel_1d(kernel, u):
    """K1 for points of the window. Rounding can leave one of those just beyond |u| = 1."""
    distance = np.abs(np.asarray(u, LONG))
    if kernel in UNBOUNDED:
        return UNBOUNDED[kernel](distance)
    values = BOUNDED[kernel](distance)
    return values if kernel == "rectangular" else np.where(distance < 1, values, 0)


def kernel_nd(kernel, combine, u):
    """K for `u` of shape (axes, points)."""
    values = kernel_1d(kernel, u)
    if combine == "product":
        return values.prod(axis=0)
    return values.sum(axis=0) / (len(u) * 2 ** (len(u) - 1))


def monomials(u, degree):
    """Rows 1, u_0, u_1, ..., then the higher terms, up to a total degree."""
    terms = [np.ones(u.shape[1], u.dtype)]
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(len(u)), order):
            terms.append(u[list(axes)].prod(axis=0))
    return np.array(terms)


def solve(matrix, right):
    """Gauss–Jordan with row pivoting, because LAPACK has no extended precision."""
    system = np.column_stack([matrix, right])
    for k in range(len(system)):
        pivot = k + np.argmax(np.abs(system[k:, k]))
        system[[k, pivot]] = system[[pivot, k]]
        row = system[k] / system[k, k]
        system -= np.outer(system[:, k], row)
        system[k] = row
    return system[:, -1]


@dataclass(frozen=True)
class Fit:
    estimate: LONG
    slopes: np.ndarray  # per unit of u
    # The smallest singular value of the normal matrix, per unit of K(0) × weight in the window.
    determination: float


@dataclass(frozen=True)
class LimitedFit:
    estimate: LONG
    free_slopes: np.ndarray  # per unit of u, unless the range of y has stopped the estimate
    error: LONG
    share: LONG  # of the polynomial
    beyond: LONG  # how far the range of y has moved the estimate

    def slopes(self, rounding):
        return self.free_slopes * (self.beyond <= rounding)


@dataclass(frozen=True)
class Window:
    rows: np.ndarray  # positions in the sample
    u: np.ndarray  # (axes, points)
    mass: np.ndarray  # w K of each point
    weights: np.ndarray
    weight: LONG  # Σ w
    peak: LONG  # K(0)
    bounded: bool
    sample: "Sample"

    def fit(self, y, degree):
        """The weighted polynomial fit to the sample's `y`: NaN where it is singular."""
        basis = monomials(self.u, degree)
        weighted = basis * self.mass
        normal = np.array([(weighted * term).sum(axis=1) for term in basis])
        scale = self.weight * self.peak if self.bounded else np.abs(self.mass).sum()
        smallest = 0.0
        if scale > 0:
            smallest = np.linalg.svd((normal / scale).astype(float), compute_uv=False)[-1]
        if smallest < 1e-15:
            return Fit(LONG("nan"), np.full(len(self.u), np.nan), 0.0)
        values = y[self.rows].astype(LONG)
        level = values[np.argmax(self.mass)]
        beta = solve(normal, (weighted * (values - level)).sum(axis=1))
        return Fit(level + beta[0], beta[1 : 1 + len(self.u)], float(smallest))

    def limited_fit(self, y, degree):
        """The manual's limited fit, where the plain one isn't singular."""
        basis, values, d = monomials(self.u, degree), y[self.rows].astype(LONG), len(self.u)
        normal, total = (basis * self.mass) @ basis.T, self.mass.sum()
        level = values[np.argmax(self.mass)]
        beta = solve(normal, (basis * self.mass) @ (values - level))
        first_row = solve(normal, np.eye(len(basis), dtype=LONG)[0])
        weights, is_negative = self.sample.weights, self.sample.kernel == "silverman"
        lean, size = total * first_row[0] - 1, total / self.peak / weights[weights > 0].min()
        cap = max(size - 1, 0)
        share = cap / lean if lean > cap + 1e-6 * size and not is_negative else 1
        influence = self.mass * (share * (first_row @ basis) + (1 - share) / total)
        left = 1 - len(basis) * np.square(self.mass).sum() / total**2
        squares = np.square(influence * (values - level - beta @ basis)).sum()
        error = np.sqrt(squares / left) if left > 1e-6 else np.nan
        free, low, high = (
            level + influence @ (values - level),
            y[weights > 0].min(),
            y[weights > 0].max(),
        )
        estimate = min(max(free, LONG(low)), LONG(high))
        slopes = share * beta[1 : 1 + d]
        return LimitedFit(
            estimate, slopes, np.minimum(error, (high - low) / 2), share, abs(free - estimate)
        )


class Sample:
    """Points of shape (N,) or (N, d), ready to be cut into windows."""

    def __init__(self, x, kernel="epanechnikov", combine="product", weights=None):
        x = np.asarray(x, np.float64).reshape(len(x), -1)
        self.kernel, self.combine = kernel, combine
        self.order = np.argsort(x[:, 0], kind="stable")
        self.columns = np.ascontiguousarray(x[self.order].T)
        self.weights = np.ones(len(x), LONG) if weights is None else np.asarray(weights, LONG)
        self.total_weight = self.weights.sum()
        self.peak = kernel_nd(kernel, combine, np.zeros((x.shape[1], 1)))[0]

    def _members(self, z, h):
        if self.kernel in UNBOUNDED:
            return np.arange(len(self.order))
        low, high = z - h, z + h  # membership is decided in float64, both ends closed
        start = np.searchsorted(self.columns[0], low[0], side="left")
        stop = np.searchsorted(self.columns[0], high[0], side="right")
        others = self.columns[1:, start:stop]
        inside = (others >= low[1:, None]) & (others <= high[1:, None])
        return start + np.flatnonzero(inside.all(axis=0))

    def window(self, z, h):
        z, h = np.atleast_1d(np.float64(z)), np.atleast_1d(np.float64(h))
        members = self._members(z, h)
        u = (self.columns.take(members, axis=1).astype(LONG) - z[:, None]) / h[:, None]
        rows = self.order[members]
        weights = self.weights[rows]
        mass = weights * kernel_nd(self.kernel, self.combine, u)
        is_bounded = self.kernel in BOUNDED
        return Window(rows, u, mass, weights, weights.sum(), self.peak, is_bounded, self)


def robust_weights(y, weights, rounds, fits, means):
    """The manual's weights for a `y` without ties, and the most that the scale has risen.

    At each row, `fits(weights)` is the fit of `y`, and `means(values, weights)` a local mean.
    """
    own, rise, counted = weights, 1, weights > 0
    for n_left in reversed(range(rounds)):
        fit = fits(own)
        sizes = abs(y - fit)
        median = np.median(sizes[counted])
        if not n_left:
            typical = sorted(y[counted], key=abs)[(sum(counted) - 1) // 2]
            clipped = np.clip(sizes / median, 1, 100 * (abs(fit - typical) / median + 1))
            local = means(clipped**0.2, counted * 1.0) ** 5
            rise = np.maximum(1, np.minimum((local / 3) ** 2, 1.25 * local))
            sizes = np.where(rise > 1, np.minimum(sizes, abs(y - fits(weights))), sizes)
        own = weights * (1 - np.minimum(sizes / (6 * median * rise), 1) ** 2) ** 2
    return own, np.max(rise)


_NODES, _NODE_WEIGHTS = (np.array(own, LONG) for own in np.polynomial.legendre.leggauss(16))


def kernel_integral(kernel, u):
    """∫ K1 up to `u`: by its textbook formula if it is unbounded, and else by quadrature."""
    distance = np.abs(np.asarray(u, LONG))
    if kernel == "gaussian":
        tail = np.vectorize(math.erfc)((distance / ROOT_TWO).astype(float)) / 2
    elif kernel == "laplacian":
        tail = np.exp(-distance) / 2
    elif kernel == "silverman":
        tail = np.exp(-distance / ROOT_TWO) * np.cos(distance / ROOT_TWO) / 2
    else:
        tail, inside = np.zeros_like(distance), distance < 1
        half = (1 - distance[inside]) / 2
        tail[inside] = half * (BOUNDED[kernel](1 - half[:, None] * (1 + _NODES)) @ _NODE_WEIGHTS)
    return np.where(u < 0, tail, 1 - tail)
