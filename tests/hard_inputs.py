"""Samples that break naive running sums, each with a grid and bandwidths that expose it."""

from dataclasses import dataclass, replace

import numpy as np

ROWS = 3000
GRID_POINTS = {1: 41, 2: 9, 3: 4, 4: 3, 5: 2, 6: 2}


@dataclass(frozen=True)
class Case:
    x: np.ndarray
    grid: list
    bandwidth: list
    weights: np.ndarray | None = None

    @property
    def keywords(self):
        return {"grid": self.grid, "bandwidth": self.bandwidth, "weights": self.weights}

    def moved(self, scale=1.0, offset=0.0):
        return Case(
            self.x * scale + offset,
            [z * scale + offset for z in self.grid],
            [h * scale for h in self.bandwidth],
        )


def normal(rng, d):
    reach = {1: 4.5, 2: 3.0}.get(d, 0.8)
    grid = [np.linspace(-reach, reach + 0.1 * k, GRID_POINTS[d]) for k in range(d)]
    return Case(rng.normal(size=(ROWS, d)), grid, [0.3 * d + 0.05 * k for k in range(d)])


def offset(rng, d):
    return normal(rng, d).moved(offset=1e9)


def tiny_scale(rng, d):
    return normal(rng, d).moved(scale=10.0 ** (-200 // d))


def huge_scale(rng, d):
    return normal(rng, d).moved(scale=10.0 ** (200 // d))


def narrow_windows(rng, d):
    """The bandwidth is 1e-5 of the range, with a cluster of points at each grid point."""
    grid = [np.linspace(0, 1, GRID_POINTS[d]) for _ in range(d)]
    centres = np.column_stack([rng.choice(z, ROWS) for z in grid])
    x = centres + rng.uniform(-1.2e-5, 1.2e-5, (ROWS, d))
    x[::10] = rng.random((ROWS // 10, d))
    return Case(x, grid, [1e-5] * d)


def far_outliers(rng, d):
    case = normal(rng, d)
    case.x[0], case.x[1, 0], case.x[2, -1] = 1e15, -1e300, 1e300
    case.grid[0][-1] = 1e15
    return case


def integers_on_edges(rng, d):
    grid = [np.arange(GRID_POINTS[d]) * 2.0 for _ in range(d)]
    x = rng.integers(-3, 2 * GRID_POINTS[d] + 2, (ROWS, d))
    return Case(x, grid, [2.0 + k % 2 for k in range(d)])


def decimals_on_edges(rng, d):
    """Rounding of z ± h decides who is inside, and leaves some of them at |u| > 1."""
    return integers_on_edges(rng, d).moved(scale=0.1)


def decimals_on_edges_far_out(rng, d):
    return integers_on_edges(rng, d).moved(scale=0.1, offset=1e9)


def single_precision(rng, d):
    case = normal(rng, d).moved(offset=1000.0)
    return replace(case, x=case.x.astype(np.float32))


def sorted_rows(rng, d):
    case = normal(rng, d)
    return replace(case, x=case.x[np.argsort(case.x[:, 0])])


def log_normal(rng, d):
    x = np.exp(3 * rng.normal(size=(ROWS, d)))
    shares = np.linspace(0.1, 1, GRID_POINTS[d])
    return Case(x, list(np.quantile(x, shares, axis=0).T), [0.05 * d**3] * d)


def unequal_weights(rng, d):
    weights = 10.0 ** rng.uniform(-30, 30, ROWS)
    weights[::7] = 0
    return replace(normal(rng, d), weights=weights)


def heavy_neighbours(rng, d):
    """Light windows follow heavy ones, where subtracting the leavers would leave noise."""
    case = normal(rng, d)
    return replace(case, weights=np.where(case.x[:, 0] < -1, 1e40, 1.0))


def shuffled_grid(rng, d):
    case = normal(rng, d)
    repeated_and_outside = np.r_[case.grid[0], case.grid[0][0], -50.0]
    return replace(case, grid=[rng.permutation(z) for z in [repeated_and_outside, *case.grid[1:]]])


def jumping_bandwidths(rng, d):
    case = normal(rng, d)
    decades = (-2, 1.5) if d <= 2 else (-0.2, 1)
    return replace(
        case, bandwidth=[0.3 * d * 10 ** rng.uniform(*decades, len(z)) for z in case.grid]
    )


def jumping_bandwidths_on_shuffled_grid(rng, d):
    case = jumping_bandwidths(rng, d)
    return replace(case, grid=[rng.permutation(z) for z in case.grid]).moved(offset=1e9)


FIXED_BANDWIDTH = [
    normal,
    offset,
    tiny_scale,
    huge_scale,
    narrow_windows,
    far_outliers,
    integers_on_edges,
    decimals_on_edges,
    decimals_on_edges_far_out,
    single_precision,
    sorted_rows,
    log_normal,
    unequal_weights,
    heavy_neighbours,
    shuffled_grid,
]
ALL = [*FIXED_BANDWIDTH, jumping_bandwidths, jumping_bandwidths_on_shuffled_grid]


def build(recipe, d):
    return recipe(np.random.default_rng(d), d)


def response(case):
    """A noisy curved response that varies inside every window, whatever the scale of `x`."""
    widths = np.array([np.median(h) for h in case.bandwidth])
    phase = np.clip(case.x / widths, -1e12, 1e12).sum(axis=1)
    return np.sin(phase) + 0.3 * np.random.default_rng(1).normal(size=len(phase))


def around_edges(grid, h):
    """Both ends of every window, and the floats to either side of them."""
    edges = np.concatenate([grid - h, grid + h])
    return np.concatenate([edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf)])
