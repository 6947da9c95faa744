"""The variance of a local fit from its own residuals, whatever the noise does along `x`."""

import numpy as np

from fsu_dask.simd.compile import compiled


@compiled
def sandwich_variance(
    sums: np.ndarray, solutions: np.ndarray, product: np.ndarray, channels: np.ndarray, noise: float
) -> np.ndarray:
    """`Σ (w K a·φ)² (y - β·φ)²` for each point and response.

    It is NaN where it is below the share `noise` of the terms that cancel in it.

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
            variance[point, response] = total if total >= noise * cancelled else np.nan
    return variance
