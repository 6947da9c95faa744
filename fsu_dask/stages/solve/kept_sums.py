"""The kernel sums themselves, which a result keeps so that it can be merged."""

import re
from collections.abc import Iterable, Sequence

from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.solve.statistic import KernelSums, Statistic, Variable
from fsu_dask.stages.sums.channels import Channel, KernelChannels
from fsu_dask.stages.sweep.split import Variables

SUMS = "sums"
TOTALS = "totals"  # what `Totals` keeps of all the rows
FOLDS = "folds"  # which clusters are dealt into
FOLD_SUMS, FOLD_WEIGHTS = "fold_sums", "fold_weights"
FREE_ENDS = "free_ends"  # of the sums: for each end of each axis, 1 if the rows set it


class KeptSums(Statistic):
    """Its terms have the axes in the input's order, whichever the sweep took."""

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        return [Variable(SUMS, dims=("term",), blank=0)] * options.keep_sums

    def finish(self, sums: KernelSums, out: Variables) -> None:
        order, place = sums.solver.order or range(sums.model.n_axes), sums.channels.outputs
        terms = kept_terms(sums.channels)
        swept = [place[c._replace(factors=tuple(c.factors[k] for k in order))] for c in terms]
        out[SUMS][...] = sums.values.take(swept, axis=1).reshape(out[SUMS].shape)


def kept_terms(channels: KernelChannels) -> list[Channel]:
    """They are those of the expanded rows, so a part with counts merges with one without."""
    return [own for own in channels.outputs if own.columns or not channels.model.counted]


def term_names(channels: KernelChannels) -> list[str]:
    """Such as "w K u0^2 y0". docs/format.md defines them."""
    return [_term_name(channel, channels.model) for channel in kept_terms(channels)]


def total_names(n_responses: int) -> list[str]:
    of_y = [
        f"{what} y{r}" for what in ("centre of", "least", "greatest") for r in range(n_responses)
    ]
    return ["w", "w^2", *of_y, *["least w", "first x", "last x"] * (n_responses > 0)]


def renumbered_term(label: str, factor: str, order: Sequence[int]) -> str:
    """The label of a term or a total, once the `factor` "u" or "y" number `order[k]` is `k`."""
    words = label.split()
    places = [at for at, word in enumerate(words) if re.match(rf"{factor}\d", word)]
    powers = (words[at][1:].partition("^") for at in places)
    moved = sorted((order.index(int(number)), sign + power) for number, sign, power in powers)
    for at, (number, power) in zip(places, moved, strict=True):
        words[at] = f"{factor}{number}{power}"
    return " ".join(words)


def weight_power(channel: Channel, model: Model) -> int:
    """A count, which comes first of its weighing, is no weight."""
    return sum(column >= model.width_column + model.counted for column in channel.columns)


def _term_name(channel: Channel, model: Model) -> str:
    powers = {"w": weight_power(channel, model), "K": channel.kernel_power}
    powers |= {f"u{k}": power for k, power in enumerate(channel.factors)}
    powers |= {f"y{r}": channel.columns.count(model.n_axes + r) for r in range(model.n_responses)}
    factors = [name if power == 1 else f"{name}^{power}" for name, power in powers.items() if power]
    return " ".join(factors) or "1"
