"""How a column is labelled and ticked."""

import datetime
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from dateutil import tz
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from fsu_dask.plots.calendars import CalendarFormatter, CalendarLocator
from fsu_dask.results.dimensions import Dimensions

# Without this, a name such as "$ per $" is read as a formula.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_DAY = 86400.0
_TICKED = 0.95  # of a small panel


class _InnerTicks(MaxNLocator):
    """None at the very ends, where its label would run into that of the next panel."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[np.abs(ticks - (vmin + vmax) / 2) <= _TICKED * abs(vmax - vmin) / 2].tolist()


@dataclass(frozen=True)
class PlotAxis:
    """One original column as an axis of a picture."""

    name: str
    label: str
    is_date: bool = False
    zone: datetime.tzinfo = datetime.UTC
    calendar: str | None = None
    is_log: bool = False

    def positions(self, values: np.ndarray) -> np.ndarray:
        """Numbers, decades or seconds since 1970, in the units that matplotlib draws in."""
        if not self.is_date:
            return 10.0**values if self.is_log else values
        if self.calendar:
            return values / _DAY
        return values / _DAY + mdates.date2num(np.datetime64(0, "s"))

    def spell(self, value: float) -> str:
        if not self.is_date:
            return f"{self.name} = {self.positions(np.asarray(value)):.4g}"
        if self.calendar:
            return f"{self.name} = {CalendarFormatter(self.calendar)(value / _DAY)}"
        moment = mdates.num2date(self.positions(np.asarray(value)), self.zone)
        return f"{self.name} = {moment:%Y-%m-%d %H:%M}"

    def prepare(self, axes: Axes, name: str) -> None:
        """Before anything is drawn along "x" or "y"."""
        if self.is_log and getattr(axes, f"get_{name}scale")() != "log":
            getattr(axes, f"set_{name}scale")("log")

    def dress(self, axis: Axis, small: bool) -> None:
        """Give the axis its label and its ticks."""
        name_axis(axis, self.label, 24 if small else 56)
        if axis.get_scale() == "log":
            _tick_decades(axis, small)
        elif axis.get_scale() != "linear":
            return
        elif self.calendar:
            axis.set_major_locator(CalendarLocator(self.calendar, 3 if small else 8))
            axis.set_major_formatter(CalendarFormatter(self.calendar))
        elif self.is_date:
            locator = mdates.AutoDateLocator(self.zone, minticks=3, maxticks=6 if small else 13)
            axis.set_major_locator(locator)
            axis.set_major_formatter(mdates.ConciseDateFormatter(locator, self.zone))
        else:
            plain = _InnerTicks(5, min_n_ticks=3) if small else MaxNLocator(10)
            plain.set_params(steps=[1, 2, 2.5, 5, 10] if small else [1, 2, 5, 10])
            axis.set_major_locator(plain)


def name_axis(axis: Axis, label: str, width: int) -> None:
    """Unless it has a name already."""
    if not axis.get_label_text():
        axis.set_label_text(wrapped(label, width), **PLAIN_TEXT)


def _tick_decades(axis: Axis, small: bool) -> None:
    """Over a few decades, the powers of ten alone are too few, and plain numbers read better."""
    low, high = np.log10(np.sort(axis.get_view_interval()))
    if (span := (high - low) * (2 if small else 1)) > 5 or low < -4 or high > 6:
        return
    if high - low < 0.8:
        axis.set_major_locator(MaxNLocator(4 if small else 8, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 3 else (1, 3), numticks=20))
    axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def density_label(scales: Sequence[PlotAxis], units: object) -> str:
    """Along a log axis a picture shows the density per decade, so that areas are masses."""
    logs = [scale.name for scale in scales if scale.is_log]
    if not logs:
        return with_units("density", units)
    return "density per decade" + f" of {' and '.join(logs)}" * (len(scales) > 1)


def wrapped(text: str, width: int) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, width, max_lines=3, placeholder="…")


def with_units(name: str, units: object) -> str:
    return f"{name} [{units}]" if units else name


def scales_of(ds: xr.Dataset, dimensions: Dimensions) -> list[PlotAxis]:
    """The scale of each original column."""
    scales = []
    for place, (name, kind) in enumerate(zip(dimensions.columns, dimensions.kinds, strict=True)):
        if dimensions.transform is None:
            attrs = ds[dimensions.dims[place]].attrs
        else:
            attrs = {
                "units": ds.attrs["column_units"][place],
                "long_name": ds.attrs["column_long_names"][place],
            }
        title = str(attrs.get("long_name") or name)
        if calendar := dimensions.calendars[place]:
            label = with_units(title, f"{calendar} calendar")
            scales.append(PlotAxis(name, label, True, calendar=calendar))
        elif kind == "datetime":
            zone = attrs.get("timezone")
            found = tz.gettz(zone) if zone else None
            label = with_units(title, zone and (zone if found else "UTC"))
            scales.append(PlotAxis(name, label, True, found or datetime.UTC))
        else:
            units = "s" if kind == "timedelta" else attrs.get("units")
            scales.append(PlotAxis(name, with_units(title, units), is_log=dimensions.logs[place]))
    return scales
