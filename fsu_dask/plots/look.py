"""The keywords of `plot`, checked."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import cbook, colormaps
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.lines import Line2D

from fsu_dask.distribution.grid import checked_probabilities
from fsu_dask.errors import InputError, unknown_name
from fsu_dask.spec.checks import is_real, one_of

_DEFAULT_SHARES = (0.68, 0.95)
_OWN_KEYWORDS = ("ax", "levels", "cmap", "vmin", "vmax", "norm", "label", "title", "frame")


@dataclass(frozen=True)
class Look:
    levels: tuple[float, ...] | None  # rising
    cmap: Colormap | None
    norm: Normalize | None  # with whichever ends were given
    title: str | None
    follows_bulk: bool
    style: Mapping[str, Any]  # of lines, by matplotlib's long names

    @classmethod
    def of(
        cls, levels: Any = None, cmap: Any = None, vmin: Any = None, vmax: Any = None,
        norm: Any = None, title: Any = None, frame: Any = "bulk", **style: Any,
    ) -> "Look":  # fmt: skip
        if levels is not None:
            levels = tuple(np.unique(checked_probabilities("levels", levels)).tolist())
        if not isinstance(cmap, Colormap | None) and str(cmap) not in colormaps:
            raise unknown_name("cmap", cmap, colormaps)
        return cls(
            levels, None if cmap is None else colormaps.get_cmap(cmap), _norm(norm, vmin, vmax),
            None if title is None else str(title),
            one_of("frame", frame, ("bulk", "all")) == "bulk", _line_style(style),
        )  # fmt: skip

    @property
    def shares(self) -> tuple[float, ...]:
        """Of the mass, that a density's contours enclose."""
        return _DEFAULT_SHARES if self.levels is None else self.levels

    @property
    def is_log(self) -> bool:
        return isinstance(self.norm, LogNorm)

    @property
    def asks_for_colours(self) -> bool:
        return self.cmap is not None or self.norm is not None

    def of_contours(self, **defaults: Any) -> dict[str, Any]:
        """The style, in the words of `Axes.contour`."""
        plural = {f"{name}s": [own] for name, own in self.style.items() if name != "alpha"}
        found = {
            name: plural[name] for name in ("colors", "linestyles", "linewidths") if name in plural
        }
        return defaults | found | {name: self.style[name] for name in {"alpha"} & self.style.keys()}


def _norm(norm: Any, vmin: Any, vmax: Any) -> Normalize | None:
    if norm is None and vmin is None and vmax is None:
        return None
    if isinstance(norm, Normalize):
        own = copy.deepcopy(norm)
    else:
        own = (
            LogNorm()
            if one_of("norm", norm or "linear", ("linear", "log")) == "log"
            else Normalize()
        )
    for name, end in {"vmin": vmin, "vmax": vmax}.items():
        if end is None:
            continue
        if not (is_real(end) and np.isfinite(end)) or (isinstance(own, LogNorm) and end <= 0):
            kind = "positive " * isinstance(own, LogNorm)
            raise InputError(f"{name} must be a {kind}number, not {end!r}.")
        setattr(own, name, end)
    if own.vmin is not None and own.vmax is not None and not own.vmin < own.vmax:
        raise InputError(f"vmin must be below vmax, but they are {own.vmin:g} and {own.vmax:g}.")
    return own


def _line_style(style: Mapping[str, Any]) -> dict[str, Any]:
    trial = Line2D([], [])
    for name in style:
        if not hasattr(trial, f"set_{name}"):
            raise unknown_name(
                "keyword", name, [*_OWN_KEYWORDS, "color", "linestyle", "linewidth", "alpha"]
            )
    try:
        trial.set(**(plain := cbook.normalize_kwargs(dict(style), Line2D)))
    except (TypeError, ValueError) as error:
        raise InputError(f"That is no style of a line: {error}") from None
    return {name: value for name, value in plain.items() if value is not None}
