"""The variance of a local fit from its own residuals, whatever the noise does along `x`."""

import numpy as np

from fsu_dask.simd.compile import compiled


@compiled
def sandwich_variance(
    sums: np.ndarray, solutions: np.ndarray, product: np.ndarray, channels: np.ndarray,
    noise: float, if_lost: float,
) -> np.ndarray:  # fmt: skip
    """`Σ (w K a·φ)² (y - β·φ)²` for each point and response.

    Where it is below the share `noise` of the terms that cancel in it, it is that times `if_lost`.

    `solutions[point]` holds each response's `β`, then `a`. `product[i, j]` is the monomial that
    is monomial `i` times monomial `j`, and `channels[response, p, m]` is the channel of
    `Σ w² K² yᵖ` times monomial `m`.
    """
    n_points, n_responses, n = len(sums), solutions.shape[1] - 1, solutions.shape[2]
    variance = np.empty((n_points, n_responses))
    n_squares = len(product)
    influence, fit = np.empty(n_squares), np.empty(n_squares)
    for point in range(n_points):
        row, a = sums[point], solutions[point, n_responses]
        for response in range(n_responses):
            beta = solutions[point, response]
            influence[:], fit[:] = 0.0, 0.0
            for i in range(n):
                for j in range(n):
                    influence[product[i, j]] += a[i] * a[j]
                    fit[product[i, j]] += beta[i] * beta[j]
            total = cancelled = 0.0
            for m in range(n_squares):
                squares = row[channels[response, 2, m]]
                cancelled += abs(influence[m] * squares)
                for i in range(n):
                    squares -= 2 * beta[i] * row[channels[response, 1, product[m, i]]]
                for i in range(n_squares):
                    squares += fit[i] * row[channels[response, 0, product[m, i]]]
                total += influence[m] * squares
            least = noise * cancelled
            variance[point, response] = total if total >= least else least * if_lost
    return variance


@compiled
def squared_influence(sums: np.ndarray, a: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """`Σ (w K a·φ)²` for each point. `channels[i, j]` is that of `Σ w² K² φᵢ φⱼ`."""
    found = np.empty(len(sums))
    for point in range(len(sums)):
        total = 0.0
        for i in range(len(channels)):
            for j in range(len(channels)):
                total += a[point, i] * a[point, j] * sums[point, channels[i, j]]
        found[point] = total
    return found
