"""Which sums a job needs at each axis of the sweep, worked out backwards from its results."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.model import Model
from fsu_dask.stages.sums.basis import INTEGRATED, ONE, Basis, Integrand
from fsu_dask.stages.sums.envelopes import Envelopes, farthest
from fsu_dask.stages.sums.products import in_first_rows
from fsu_dask.stages.sums.recipe import Recipe
from fsu_dask.stages.sums.wiring import AxisWiring, Wiring, unchanged, wiring_of

MAX_CHANNELS = 1_000_000
_GROUP_BASIS = Basis(KERNELS["rectangular"], [Integrand(0, 0)], False, 0)
_CELL_FIELD = {"low": 0, "high": 1, "centre": 2}


class Channel(NamedTuple):
    """`Σ (product of the point's columns) 𝒦 ** kernel_power Π factors`, with `𝒦` from swept axes.

    An axis's factor is a power of `u` once it has been swept, and an `Element` before.
    """

    columns: tuple[int, ...]
    kernel_power: int
    factors: tuple[Any, ...]


def kernel_sum(
    model: Model, powers: Sequence[int] = (), kernel_power: int = 1, responses: Sequence[int] = ()
) -> Channel:
    """`Σ (w 𝒦) ** kernel_power uᵖᵒʷᵉʳˢ Π y`, or with `kernel_power=0` the window's weight.

    Like all sums, it runs over the copies of each row.
    """
    columns = (*(model.n_axes + r for r in responses), *model.weight_factors(max(kernel_power, 1)))
    return Channel(columns, kernel_power, tuple(powers) or (0,) * model.n_axes)


def row_count(model: Model) -> Channel:
    """The rows in a window, with their copies."""
    return Channel(model.weight_factors(0), 0, (0,) * model.n_axes)


def squared_weights(model: Model) -> Channel:
    """`Σ w² 𝒦`."""
    return kernel_sum(model, kernel_power=2)._replace(kernel_power=1)


class KernelChannels:
    """The kernel sums that a job's statistics take."""

    def __init__(self, model: Model, outputs: Iterable[Channel]) -> None:
        self.model = model
        self.outputs = {channel: index for index, channel in enumerate(dict.fromkeys(outputs))}
        self.mass_place, self.weight_place = self.place(), self.place((), 0)

    def place(self, *term: Any) -> int:
        """Where `kernel_sum(model, *term)` is among the outputs, or 0 if nothing asked for it."""
        return self.outputs.get(kernel_sum(self.model, *term), 0)


class Channels(KernelChannels):
    """The channels before and after each axis is swept, from the last axis to the first."""

    def __init__(self, model: Model, outputs: Iterable[Channel], most: int = MAX_CHANNELS) -> None:
        super().__init__(model, outputs)
        wanted, self._most = list(self.outputs), most
        integrands = dict.fromkeys(
            Integrand(r, power)
            for channel in wanted
            for power in channel.factors
            for r in self._kernel_powers(channel.kernel_power, is_last=False)
        )
        self.basis = Basis(model.kernel, list(integrands), model.additive, model.series_length)
        if model.series_length:  # these two are known without listing the channels, which is slow
            self._check_count(math.comb(model.series_length - 1 + model.n_axes, model.n_axes))
        elif not model.additive:
            self._check_count(
                len(self.basis.parts[Integrand(1, INTEGRATED * model.cumulative)]) ** model.n_axes
            )
        self._highest_order = model.series_length - 1 + max(sum(c.factors) for c in wanted)
        self.wirings: list[AxisWiring] = []
        for axis in range(model.n_axes):
            wanted = self._add_axis(axis, wanted)
        self.boxed, self.n_channels = wanted, len(wanted)  # the channels of a cell
        self.bases = [self.basis] * model.n_axes  # like the wirings, by the tensor's axes
        if model.group_axis is not None:
            self._add_groups(model.group_axis)
        # To join outer cells: as box sums, or once their inner axes have been swept.
        shift = unchanged(len(wanted)) if model.group_axis == 0 else self._shift(wanted, 0)
        self.merge = AxisWiring.joining(shift, True)
        self.merge_swept = AxisWiring.joining(self.wirings[0].shift, self.wirings[0].counted)
        self._write_recipe(wanted)

    def _add_groups(self, place: int) -> None:
        """An axis that hands on the channels as they are."""
        n_channels, counted = len(self.outputs), not self.model.kernel.is_endless
        if place:
            n_channels, counted = self.wirings[place - 1].n_in, self.wirings[place - 1].counted
        self.wirings.insert(place, AxisWiring.joining(unchanged(n_channels), counted))
        self.bases.insert(place, _GROUP_BASIS)

    def _in_tensor(self, column: int) -> int:
        """A column's place, where that of the groups may lie among the axes."""
        return column + (self.model.group_axis is not None and column >= self.model.group_axis)

    def _check_count(self, n_channels: int) -> None:
        if n_channels > self._most:
            raise InputError(
                f"This job needs over {self._most:,} sums per cell. Use fewer axes, a lower "
                'degree, or a simpler kernel such as "epanechnikov" with combine="additive".'
            )

    def _kernel_powers(self, total: int, is_last: bool) -> Sequence[int]:
        """The powers of this axis's kernel that go into a power of the combined one."""
        return range(total + 1) if self.model.additive and not is_last else (total,)

    def _add_axis(self, axis: int, outputs: list[Channel]) -> list[Channel]:
        model, basis = self.model, self.basis
        is_last = axis == model.n_axes - 1
        counted = is_last or not model.kernel.is_endless
        count = Channel((), 0, (ONE,) * (axis + 1) + (0,) * (model.n_axes - axis - 1))
        inputs = {count: 0} if counted else {}
        rows = []
        for columns, total, factors in outputs:
            before, after, terms = factors[:axis], factors[axis + 1 :], []
            room = self._highest_order - sum(element.power for element in before)
            for r in self._kernel_powers(total, is_last):
                rest = 0 if is_last else total - r if model.additive else total
                integrand = Integrand(r, factors[axis])
                for element in basis.parts[integrand]:
                    if model.series_length and element.power > room:
                        break
                    source = Channel(columns, rest, (*before, element, *after))
                    index = inputs.setdefault(source, len(inputs))
                    terms.append((basis.weight_rows[integrand, element], index))
            rows.append(terms)
            self._check_count(len(inputs))
        if model.n_tensor_axes > 1 and is_last and len(inputs) % 4 == 3:
            # It stays zero. With it a point takes fewer additions, and fewer cache lines.
            inputs[count._replace(kernel_power=-1)] = len(inputs)
        self.wirings.append(AxisWiring(self._shift(list(inputs), axis), wiring_of(rows), counted))
        return list(inputs)

    def _shift(self, listed: list[Channel], axis: int) -> Wiring:
        index = {channel: place for place, channel in enumerate(listed)}
        return wiring_of(
            [
                (
                    self.basis.shift_rows[factors[axis], old],
                    index[Channel(columns, total, (*factors[:axis], old, *factors[axis + 1 :]))],
                )
                for old in self.basis.sources(factors[axis])
            ]
            for columns, total, factors in listed
        )

    def _write_recipe(self, listed: list[Channel]) -> None:
        model, first_column = self.model, len(listed)
        n_rows = first_column + model.n_tensor_axes + model.n_responses + model.weighing.n_columns
        envelope_rows = {}
        for axis, rate in itertools.product(range(model.n_axes), self.basis.rates[1:]):
            envelope_rows[axis, rate], n_rows = n_rows, n_rows + 3

        def factor_rows(channel: Channel) -> tuple[int, ...]:
            rows = [first_column + self._in_tensor(column) for column in channel.columns]
            for axis, (rate, imaginary, power) in enumerate(channel.factors):
                if rate:
                    rows.append(envelope_rows[axis, rate] + 1 + imaginary)
                place = envelope_rows[axis, rate] if rate else first_column + self._in_tensor(axis)
                rows += [place] * power
            return tuple(rows)

        self._products, _, self._n_rows = in_first_rows(list(map(factor_rows, listed)), n_rows)
        self._envelope_rows = {
            (self._in_tensor(axis), rate): row for (axis, rate), row in envelope_rows.items()
        }

    def recipe(self, bandwidths: Sequence[float], response_centres: np.ndarray) -> Recipe:
        envelopes = [
            (axis, _CELL_FIELD[self.model.kernel.anchor(rate)], row)
            for (axis, rate), row in self._envelope_rows.items()
        ]
        most = farthest(self.model.kernel)
        rates = [(1 / bandwidths[k], rate.real, rate.imag, most) for k, rate in self._envelope_rows]
        centres = np.concatenate(
            [np.zeros(self.model.n_tensor_axes), response_centres, np.zeros(3)]
        )
        own = Envelopes(np.array(envelopes, np.int64), np.array(rates, float)) if rates else None
        return Recipe(self._n_rows, self._products, centres, own)
