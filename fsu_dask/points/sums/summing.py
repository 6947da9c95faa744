"""The kernel sums of some points, each by the cheapest way that is exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fsu_dask.points.sums.direct import Direct, Profile, add_to_rows
from fsu_dask.points.sums.frames import Frames
from fsu_dask.points.sums.framing import choose_frames
from fsu_dask.points.sums.proxies import gaussian_sums
from fsu_dask.points.sums.searching import nearest_rows
from fsu_dask.points.sums.tree import Tree, tree_order
from fsu_dask.points.sums.views import Probes, View, images_near, meetings, reach_of
from fsu_dask.simd.arithmetic import LEAST_EXPONENT
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item, set_item
from fsu_dask.spec.boundary import Boundary, Image
from fsu_dask.stages.sums.channels import Channels, KernelChannels

Arranged = tuple[np.ndarray, ...]  # rows as a summer wants them
NEGLIGIBLE = 40.0  # rows that weigh `exp(-this)` of a sum together are left out of it
_SCRAMBLE = 0x61C8864680B583EB  # odd, and near 2⁶⁴ over the golden ratio squared


class Summer(Protocol):
    def arrange(self, columns: Sequence[np.ndarray], sets: np.ndarray | None) -> Arranged:
        """The columns are clean and centred. The rows' numbers follow if any are to be left out."""

    def add(self, sums: np.ndarray, probes: Probes, parts: Sequence[Arranged]) -> None:
        """Add these rows to `sums[point, channel]`."""


@dataclass(frozen=True)
class TreeSummer:
    channels: KernelChannels
    boundaries: Sequence[Boundary]
    units: np.ndarray  # typical bandwidths
    weight: float  # of the whole sample
    frame_memory: int

    def arrange(self, columns: Sequence[np.ndarray], sets: np.ndarray | None) -> Arranged:
        model = self.channels.model
        if model.weighted and not model.kernel.has_edges:  # such rows are then not even counted
            kept = np.flatnonzero(columns[model.weight_column])
            columns = [column[kept] for column in columns]
            sets = None if sets is None else sets[kept]
        return tuple(Tree.of(columns, self.units, sets))

    def add(self, sums: np.ndarray, probes: Probes, parts: Sequence[Arranged]) -> None:
        model, tree = self.channels.model, tree_of(parts)
        if not tree.n_rows:
            return
        own = None if probes.own is None else places_of(probes.own, tree.columns[-1, : tree.n_rows])
        each_axis = images_near(model, self.boundaries, probes)
        reach = reach_of(model, self._limits(sums, None))
        for images, near in meetings(probes, each_axis, reach, tree.extent):
            sets = None if probes.sets is None else probes.sets[near]
            order, nodes = tree_order(probes.z.take(near, axis=1), self.units, sets)
            points = near.take(order)
            ordered, limit = probes.select(points), self._limits(sums, points)
            left_out = np.full(len(points), -1) if own is None else own[points]
            spans = tree.spans_of(ordered.sets, len(points))
            view = View.of(model, ordered.z, ordered.h, images, limit, left_out, spans)
            add_to_rows(sums, points, self._sums(tree, view, ordered, images, nodes))

    def _limits(self, sums: np.ndarray, points: np.ndarray | None) -> np.ndarray:
        """An endless kernel reaches as far as rows could still matter beside the sums so far."""
        model = self.channels.model
        if not model.kernel.is_endless:
            return np.full(len(sums if points is None else points), -math.log(model.tolerance))
        masses = sums[slice(None) if points is None else points, self.channels.place()]
        with np.errstate(divide="ignore"):
            share = np.log(abs(masses)) - math.log(self.weight)
        return np.minimum(NEGLIGIBLE - share, -LEAST_EXPONENT)

    def limits_by_nearest(
        self, tree: Tree, view: View
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far rows matter beside each point's nearest one, or 0 if none is within its limit.

        Also returns that row's `-log K` and its weight.
        """
        model = self.channels.model
        rows, exponents = nearest_rows(tree, view, Profile.of(model).decay)
        is_found, weights = rows >= 0, np.ones(len(rows))
        if model.weighted:
            weights[is_found] = tree.columns[model.weight_column, rows[is_found]]
        limits = exponents + NEGLIGIBLE + math.log(self.weight) - np.log(weights)
        return np.where(is_found, limits, 0.0), exponents, weights

    def _sums(
        self, tree: Tree, view: View, probes: Probes, images: Sequence[Image], nodes: np.ndarray
    ) -> np.ndarray:
        channels, model, leaves_out = self.channels, self.channels.model, probes.own is not None
        if model.kernel.is_endless:
            limit = np.minimum(self.limits_by_nearest(tree, view)[0], view.limit)
            view = View.of(model, probes.z, probes.h, images, limit, view.own, view.spans)
        direct = Direct(channels, tree, view)
        if model.kernel.is_approximate:
            return gaussian_sums(direct, leaves_out)
        if not isinstance(channels, Channels) or not (
            chosen := choose_frames(channels, direct, probes.h, nodes, self.frame_memory)
        ):
            return direct.sums(np.arange(len(view.own)))
        (runs, others), sums = chosen, np.zeros((len(view.own), len(channels.outputs)))
        Frames(channels, tree, view, probes.z, probes.h, images).add(sums, runs)
        if leaves_out:
            framed = np.delete(np.arange(len(sums)), others)
            sums[framed] = direct.left_out(sums.take(framed, axis=0), framed)
        if len(others):
            sums[others] = direct.sums(others)
        if model.kernel.is_endless:  # a frame may have held such a point's own row alone
            sums[view.limit == 0] = 0.0
        return sums


def tree_of(parts: Sequence[Arranged]) -> Tree:
    return Tree.joined([Tree(*part) for part in parts])


def places_of(wanted: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Where each of the distinct `wanted` numbers is among distinct `numbers`, or -1."""
    places, table = np.full(len(wanted), -1), np.zeros(4 << len(wanted).bit_length(), np.int32)
    _match(np.ascontiguousarray(wanted), np.ascontiguousarray(numbers), table, places)
    return places


@in_place
def _match(wanted: np.ndarray, numbers: np.ndarray, table: np.ndarray, places: np.ndarray) -> None:
    """The hash `table` gets one more than each wanted number's place."""
    for i in range(len(wanted)):
        set_item(table, _slot_of(item(wanted, i), wanted, table), i + 1)
    for row in range(len(numbers)):
        found = entry(table, _slot_of(item(numbers, row), wanted, table))
        if found:
            set_item(places, found - 1, row)


@inlined
def _slot_of(number: float, wanted: np.ndarray, table: np.ndarray) -> int:
    mask = len(table) - 1
    slot = (int(number) * _SCRAMBLE >> 32) & mask
    while entry(table, slot) and item(wanted, entry(table, slot) - 1) != number:
        slot = (slot + 1) & mask
    return slot
