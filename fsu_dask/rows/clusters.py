"""What the rows of a cluster have in common, from the moments of an even choice of clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fsu_dask.rows.rows import Rows
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, weighty_rows

_MOST_CLUSTERS = 2048
_SHARES = (2**-12, 2**-8, 2**-4, 1)  # of a chunk's clusters, until they are enough
_SETS_APART = 1e6  # deviations


class Clustering(NamedTuple):
    mates: float  # a row's correlations with the others of its cluster add up to this
    spreads: np.ndarray  # along each axis: how far two rows of a cluster typically lie apart


class _Moments(NamedTuple):
    keys: np.ndarray  # rising, one for each cluster within a set
    sums: np.ndarray  # [cluster, (rows, Σ set, each column's Σ, each column's Σ of squares)]


def hashed(clusters: np.ndarray) -> np.ndarray:
    return pd.util.hash_array(clusters + 0.0)  # which makes one of both zeros


def survey_clusters(rows: Rows) -> Clustering:
    """Clusters that spread over all the axes move the whole result, whatever its windows."""
    model, support = rows.job.model, rows.summary.support
    d, sample = model.n_axes, rows.numbered
    graph, ends = sample.graph(), support[: d + model.n_responses]
    origins, units = ends[:, 0], np.where(ends[:, 1] > ends[:, 0], ends @ [-0.5, 0.5], 1)
    parts = sample.map(graph, "clusters", _moments_in, model, origins, units)
    (found,) = graph.compute(graph.tree("clusters-merge", _merged, parts), "clusters", sample.small)
    sizes, sets, (plain, squares) = (
        found.sums[:, :1],
        found.sums[:, 1],
        np.hsplit(found.sums[:, 2:], 2),
    )
    means = plain / sizes
    within = np.maximum(squares - plain * means, 0).sum(axis=0) / max(np.sum(sizes - 1), 1)
    overall = squares.sum(axis=0) / sizes.sum() - (plain.sum(axis=0) / sizes.sum()) ** 2
    overall = np.maximum(overall, 1e-24)
    mates = (np.sum(sizes**2) / sizes.sum() - 1) * np.max(1 - within[:d] / overall[:d]).clip(0)
    if model.n_responses and mates > 0:
        places = np.column_stack(
            [means[:, :d] / np.sqrt(overall[:d]), sets / sizes.T[0] * _SETS_APART]
        )
        mates *= _correlation(places, means[:, d:], sizes, within[d:])
    return Clustering(float(mates), np.sqrt(2 * within[:d]) * units[:d])


def _correlation(
    places: np.ndarray, means: np.ndarray, sizes: np.ndarray, within: np.ndarray
) -> float:
    """Neighbouring clusters' means differ by what each shares, beside the noise of its rows."""
    from scipy.spatial import KDTree  # SciPy loads slowly

    distances, found = KDTree(places).query(places, 2)
    own = np.flatnonzero(distances[:, 1] < _SETS_APART / 2)
    if not len(own):
        return 0.0
    other = np.where(found[own, 0] == own, found[own, 1], found[own, 0])
    noise = within * np.mean(1 / sizes[own] + 1 / sizes[other]) / 2
    shared = np.maximum(np.mean((means[own] - means[other]) ** 2, axis=0) / 2 - noise, 0)
    return float(np.mean(shared / np.maximum(shared + within, 1e-300)))


def _moments_in(chunk: Chunk, model: Model, origins: np.ndarray, units: np.ndarray) -> _Moments:
    assert chunk.clusters is not None
    keys, is_used = hashed(chunk.clusters), weighty_rows(chunk.columns, model.weighted)
    if chunk.sets is not None:
        keys = pd.util.hash_array(keys + chunk.sets.astype(np.uint64))
    for share in _SHARES:
        some = np.flatnonzero(is_used & (keys <= np.uint64(int(2**64 * share) - 1)))
        codes, found = pd.factorize(keys[some])
        if len(found) >= _MOST_CLUSTERS:
            break
    scaled = [
        (x[some] / 2 - o / 2) / (u / 2)
        for x, o, u in zip(chunk.columns, origins, units, strict=False)
    ]
    sets = np.zeros(len(some)) if chunk.sets is None else chunk.sets[some]
    copies = np.ones(len(some)) if chunk.counts is None else chunk.counts[some]
    terms = [copies, *(copies * own for own in (sets, *scaled, *map(np.square, scaled)))]
    return _merged(_Moments(found, np.stack([np.bincount(codes, t, len(found)) for t in terms], 1)))


def _merged(*parts: _Moments) -> _Moments:
    keys, codes = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
    terms = np.concatenate([part.sums for part in parts]).T
    sums = np.stack([np.bincount(codes, term, len(keys)) for term in terms], axis=1)
    return _Moments(keys[:_MOST_CLUSTERS], sums[:_MOST_CLUSTERS])
