"""Chosen bandwidths along one axis, and how those of many sets come down to a few."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.stages.sample.examples import spread_out
from fsu_dask.windows.chooser.brief import Chosen

_MOST_CLASSES, _RUNGS_PER_OCTAVE = 64, 4
_PLACES = 257
_SHARED_QUANTILE = 0.35  # of fits' widths: one that is too wide loses more than one too narrow


@dataclass(frozen=True)
class Profile:
    """The bandwidth is linear between the knots, and level beyond the rows."""

    knots: np.ndarray
    bandwidths: np.ndarray
    places: np.ndarray  # of its rows, at even ranks from the first to the last
    ruled: float  # the normal reference rule's bandwidth for those
    period: float | None = None

    @classmethod
    def of(
        cls, knots: np.ndarray, h: np.ndarray, places: np.ndarray, ruled: float, boundary: Boundary
    ) -> "Profile":
        if not np.ptp(h):
            return cls(knots[:1], h[:1], places, ruled)
        if boundary.kind == "periodic":
            return cls(knots, h, places, ruled, boundary.high - boundary.low)
        within = np.unique(knots.clip(places[0], places[-1]))
        return cls(within, np.interp(within / 2, knots / 2, h), places, ruled)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if self.period:
            return np.interp(z, self.knots, self.bandwidths, period=self.period)
        return np.interp(z / 2, self.knots / 2, self.bandwidths)  # halves can't overflow

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.bandwidths))

    @property
    def typical(self) -> float:
        return float(np.median(self(self.places)))

    def times(self, factor: float) -> "Profile":
        return replace(self, bandwidths=(self.bandwidths * factor).clip(1e-307, 1e307))


def own_profiles(
    chosen: Chosen, degree: int, boundaries: Sequence[Boundary]
) -> list[list[Profile]]:
    """`[set][axis]`. `degree` is a place among those that were tried."""
    return [
        list(map(Profile.of, knots, bandwidths[degree], places, ruled.tolist(), boundaries))
        for knots, bandwidths, _, places, ruled, _ in zip(*chosen, strict=True)
    ]


def shared_profile(
    profiles: Sequence[Profile], places: np.ndarray, boundary: Boundary, is_fit: bool
) -> Profile:
    """At each place it is typical of the sets that have rows there. `places` are of all sets."""
    knots = np.unique(np.concatenate([own.knots for own in profiles]))
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, 4 * _PLACES).astype(int))]
    logs = np.log([own(knots) for own in profiles])
    is_within = np.array([(p.places[0] <= knots) & (knots <= p.places[-1]) for p in profiles])
    is_within |= ~is_within.any(axis=0) | (not any(own.varies for own in profiles))
    ordered = np.sort(np.where(is_within, logs, np.inf), 0)
    share = _SHARED_QUANTILE if is_fit else 0.5
    ranks, each = share * (is_within.sum(axis=0) - 1), np.arange(len(knots))
    low, high = (ordered[rounded(ranks).astype(int), each] for rounded in (np.floor, np.ceil))
    ruled = float(np.median([own.ruled for own in profiles]))
    return Profile.of(knots, np.exp(low / 2 + high / 2), places, ruled, boundary)


def on_a_ladder(
    chosen: Chosen, degree: int, is_fit: bool
) -> tuple[list[list[Profile]], np.ndarray]:
    """Sets whose constant bandwidths are alike form a class. Returns those, and each set's."""
    octaves, per_octave = np.log2(chosen.bandwidths[:, degree, :, 0]), float(_RUNGS_PER_OCTAVE)
    middle = np.quantile(octaves, 0.5, axis=0, method="lower")
    while True:
        rungs = np.round((octaves - middle) * per_octave + 1e-6).astype(np.int64)
        codes = np.zeros(len(rungs), np.int64)
        for column in rungs.T:
            codes = np.unique(codes * (np.ptp(column) + 1) + column, return_inverse=True)[1]
        if codes.max() < _MOST_CLASSES:
            break
        per_octave *= 0.8
    profiles = []
    for code in range(codes.max() + 1):
        members = np.flatnonzero(codes == code)
        # A fit's windows may be just wide enough to bridge its gaps.
        h = np.exp2(octaves[members].max(axis=0) if is_fit else octaves[members].mean(axis=0))
        places = [pooled_places(chosen.places[members, k]) for k in range(len(h))]
        ruled = np.median(chosen.ruled[members], axis=0).tolist()
        profiles.append(
            [Profile(z[:1], np.array([b]), z, r) for z, b, r in zip(places, h, ruled, strict=True)]
        )
    return profiles, codes


def pooled_places(places: np.ndarray) -> np.ndarray:
    """Some sets' `places[set, place]` become those of all their rows together."""
    inner = np.sort(places[spread_out(len(places), _PLACES), 1:-1], axis=None)
    ranks = np.linspace(0, len(inner) - 1, _PLACES - 2).round().astype(int)
    return np.array([places.min(), *inner[ranks], places.max()])
