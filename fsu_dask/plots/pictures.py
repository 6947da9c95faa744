"""What a figure shows of results: a picture of each response, with a layer for each group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.plots.bands import HIGH, LOW, band_words, has_limits, with_band
from fsu_dask.plots.members import MEMBER, Members, by_label, each_level, n_rows_of
from fsu_dask.plots.rotated import rotated_sections
from fsu_dask.plots.scales import PlotAxis, density_label, scales_of, with_units
from fsu_dask.plots.sections import Fan, Sections, grid_sections, tidy
from fsu_dask.plots.support import ROWS, ROWS_OF_GRID, with_rows
from fsu_dask.quantile_fits.labelling import QUANTILE, levels_of
from fsu_dask.results.at_points import on_a_grid
from fsu_dask.results.dimensions import Dimensions, Result, as_result, dimensions_of, fit_name
from fsu_dask.results.labelling import POINT, spelled_label
from fsu_dask.results.log_axes import per_decade
from fsu_dask.results.trees import is_tree, panels_of
from fsu_dask.stages.solve.cumulative import CDF

MAX_RESPONSES = 16
MOST_CURVES, _MOST_MAPS = 200, 16
MOST_FRAMES = 4  # for groups that each need a whole one
_MOST_OVERLAID = 8  # in a corner plot


class Layer(NamedTuple):
    label: str | None
    size: int  # of its rows
    sections: Sections
    band: str = ""  # in words
    fan: Fan = ()  # `sections` then has the one nearest the median


@dataclass(frozen=True)
class Picture:
    is_density: bool
    scales: Sequence[PlotAxis]
    label: str  # of the values
    method: str  # such as "Local linear estimate"
    source: str  # such as " from 1,000 rows"
    heading: str  # of the layers' labels
    layers: Sequence[Layer]
    has_members: bool = False  # its layers are the groups or series of one result
    response: str | None = None
    shows_limits: bool = False  # each map lies between those of its band's ends

    @property
    def title(self) -> str:
        return self.method + self.source

    @property
    def is_corner(self) -> bool:
        return len(self.layers[0].sections.panels) > 1

    def reordered(self, order: list[int]) -> "Picture":
        """With the column that had the place `order[k]` in the place `k`."""
        if order == sorted(order):
            return self
        layers = [own._replace(sections=own.sections.reordered(order)) for own in self.layers]
        return replace(self, scales=[self.scales[k] for k in order], layers=layers)


def pictures_of(result: Result) -> list[Picture]:
    if is_tree(result):
        assert isinstance(result, xr.DataTree)
        return [_of_tree(result)]
    ds = as_result(result)
    if own_points := by_label(ds, MOST_CURVES):
        return _of_own_points(ds, own_points)
    ds = on_a_grid(ds)
    n_axes, is_density = len(dimensions_of(ds).columns), shown_name(ds) == "density"
    most = {1: MOST_CURVES, 2: _MOST_MAPS}.get(
        n_axes, _MOST_OVERLAID if is_density else MOST_FRAMES
    )
    if n_axes > 1:
        most = panels_for_sets(ds, most)
    return _of_grid(ds, Members.of(ds, shown_name(ds), most))


def panels_for_sets(ds: xr.Dataset, n_panels: int) -> int:
    """How many groups or series there is room for, if each quantile takes a panel."""
    if (n_levels := len(each_level(ds))) > _MOST_MAPS:
        raise InputError(
            f"ds has {n_levels} quantiles, and on several axes a figure holds {_MOST_MAPS}. "
            "Choose some with ds.sel(quantile=[...])."
        )
    return max(n_panels // n_levels, 1)


def joined(pictures: Sequence[Picture], labels: Sequence[str | None], heading: str) -> Picture:
    """Of several results, as layers of one."""
    first, layers = pictures[0], []
    pictures = [_with_columns_as_in(first, picture) for picture in pictures]
    for picture, label in zip(pictures, labels, strict=True):
        if _kind(picture) != _kind(first):
            raise InputError(
                "Results share a picture only if all are densities or all are estimates, on as "
                "many axes of the same kinds and scales. Draw these into axes of their own."
            )
        layers += [own._replace(label=in_words(label, own.label)) for own in picture.layers]
    heading = ", ".join(filter(None, [heading, first.heading]))
    if len(pictures) == 1:
        return replace(first, layers=layers, heading=heading)
    methods = " and ".join(dict.fromkeys(picture.method for picture in pictures))
    scales = [
        replace(own[0], label=", ".join(dict.fromkeys(scale.label for scale in own)))
        for own in zip(*(picture.scales for picture in pictures), strict=True)
    ]
    label = ", ".join(dict.fromkeys(picture.label for picture in pictures))
    return Picture(
        first.is_density, scales, label, methods, "", heading, layers, False, first.response
    )


def by_response(each: Sequence[Sequence[Picture]]) -> list[tuple[Picture, ...]]:
    """From the pictures of each result to those of each response."""
    if len(set(map(len, each))) > 1:
        raise InputError("The results have different numbers of responses. Choose one of each.")
    names = [picture.response for picture in each[0]]
    matched = [
        [own[k] for k in _order_by_name(names, [picture.response for picture in own])]
        for own in each
    ]
    return list(zip(*matched, strict=True))


def _with_columns_as_in(first: Picture, picture: Picture) -> Picture:
    names = ([scale.name for scale in own.scales] for own in (first, picture))
    return picture.reordered(_order_by_name(*names))


def _order_by_name(wanted: Sequence[object], names: Sequence[object]) -> list[int]:
    """The places of `names` in the order of those `wanted`. Any others fill the gaps in turn."""
    if len(wanted) != len(names) or len(set(wanted)) < len(wanted) or len(set(names)) < len(names):
        return list(range(len(names)))
    others = (place for place, name in enumerate(names) if name not in wanted)
    return [names.index(name) if name in names else next(others) for name in wanted]


def in_words(*labels: object) -> str | None:
    words = [str(label) for label in labels if label is not None]
    return ", ".join(words) if words else None


def shown_name(ds: xr.Dataset) -> str:
    for name in ("estimate", "density", CDF.name):
        if name in ds.data_vars:
            return name
    raise InputError("ds has nothing to plot. Keep its 'estimate', 'density' or 'cdf'.")


def each_response(ds: xr.Dataset, name: str) -> list[xr.Dataset]:
    if (count := ds[name].sizes.get("response", 1)) > MAX_RESPONSES:
        raise InputError(
            f"ds has {count} responses, and a figure holds {MAX_RESPONSES}. "
            "Choose some with ds.sel(response=[...])."
        )
    return [ds.isel(response=response, missing_dims="ignore") for response in range(count)]


def method_of(ds: xr.Dataset, name: str) -> str:
    fit = f"{fit_name(ds.attrs.get('degree'))} estimate"
    if (levels := levels_of(ds)) is not None:
        what = "quantiles" if isinstance(levels, list) else f"{levels:.6g} quantile"
        fit = f"{fit_name(ds.attrs.get('degree')).removesuffix(' mean')} {what}"
    return {"density": "Kernel density", CDF.name: "Cumulative distribution"}.get(name, fit)


def source_of(ds: xr.Dataset) -> str:
    n_rows, by = n_rows_of(ds), ds.attrs.get("by")
    is_one_group = by in ds.coords and not ds[by].ndim
    text = f" for {by} = {spelled_label(ds[by].values[()])}" if is_one_group else ""
    return text if n_rows is None else f"{text} from {n_rows:,} row{'s' * int(n_rows != 1)}"


def label_of(ds: xr.Dataset, name: str, scales: Sequence[PlotAxis]) -> str:
    attrs = ds[name].attrs
    if name == "density":
        return density_label(scales, attrs.get("units"))
    return with_units(attrs.get("long_name") or _response_of(ds, name), attrs.get("units"))


def _response_of(ds: xr.Dataset, name: str) -> str:
    if "response" in ds.coords and not ds["response"].ndim:
        return str(ds["response"].item())
    return ds.attrs.get("responses", [name])[0]


def _kind(picture: Picture) -> tuple[object, ...]:
    scales = [(own.is_date, own.calendar, own.is_log) for own in picture.scales]
    return picture.is_density, scales, set(picture.layers[0].sections.panels)


def _of_grid(ds: xr.Dataset, members: Members | None) -> list[Picture]:
    name, dimensions = shown_name(ds), dimensions_of(ds)
    band = band_words(ds, name)
    scales, words = scales_of(ds, dimensions), (method_of(ds, name), source_of(ds))
    if members is not None:
        ds = members.selected(ds).assign_coords({ROWS_OF_GRID: (MEMBER, members.sizes)})
    elif (n_rows := n_rows_of(ds)) is not None:
        ds = ds.assign_coords({ROWS_OF_GRID: n_rows})
    pictures = []
    for one in each_response(_shown_of_grid(ds, dimensions, name), name):
        picture = Picture(name == "density", scales, label_of(one, name, scales), *words, "", [])
        picture = replace(picture, response=_response_of(one, name))
        sets: Sequence[Any] = [(None, 1, one)] if members is None else members.each(one)
        layers = [
            Layer(in_words(label, level), size, sections, band, fan)
            for label, size, own in sets
            for level, sections, fan in _by_level(own, dimensions, name)
        ]
        are_panels = len(scales) > 1 and each_level(one)[0][0] is not None
        heading = in_words(members and members.heading, QUANTILE if are_panels else None) or ""
        source = picture.source + (members.note if members else "")
        picture = replace(picture, source=source, heading=heading, has_members=members is not None)
        pictures.append(replace(picture, layers=layers))
    return pictures


def _by_level(
    ds: xr.Dataset, dimensions: Dimensions, name: str
) -> list[tuple[str | None, Sections, Fan]]:
    """Curves of quantiles make one layer, with their fan. Maps of them are a layer each."""
    sections_of = grid_sections if dimensions.transform is None else rotated_sections
    each = [(level, sections_of(own, dimensions, name)) for level, own in each_level(ds)]
    known = [(level, own) for level, own in each if level is not None]
    if not known:
        return [(None, each[0][1], ())]
    if len(dimensions.columns) > 1:
        return [(spelled_label(level), own, ()) for level, own in known]
    _, middle = min(known, key=lambda pair: abs(pair[0] - 0.5))
    return [(None, middle, [(level, own.panels[0,]) for level, own in known])]


def _shown_of_grid(ds: xr.Dataset, dimensions: Dimensions, name: str) -> xr.Dataset:
    shown, n_axes = {name, "density", ROWS, LOW, HIGH}, len(dimensions.columns)
    ds = per_decade(ds.drop_vars("gradient", errors="ignore"))
    if name == "estimate" and n_axes > 1:
        ds = with_rows(ds, dimensions)
    if band_words(ds, name) and (n_axes != 2 or has_limits(ds)):
        ds = with_band(ds, name)
    return tidy(ds.drop_vars(set(ds.data_vars) - shown), dimensions)


def _of_own_points(ds: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> list[Picture]:
    """On one axis, each group's points are a grid of their own."""
    each = [_of_grid(on_a_grid(own), None) for own in groups.values()]
    sizes, pictures = [own.sizes[POINT] for own in groups.values()], []
    for own in zip(*each, strict=True):
        whole = joined(own, list(groups), ds.attrs["by"])
        layers = [layer._replace(size=n) for layer, n in zip(whole.layers, sizes, strict=True)]
        pictures.append(replace(whole, layers=layers, source=source_of(ds)))
    return pictures


def _of_tree(tree: xr.DataTree) -> Picture:
    panels = {places: as_result(ds) for places, ds in panels_of(tree).items()}
    if not panels:
        raise InputError("The tree has no panels left to plot.")
    fullest = max(panels, key=lambda places: panels[places].attrs.get("n_samples", 0))
    members = Members.of(panels[fullest], "density", _MOST_OVERLAID)
    parts = {places: _of_grid(ds, members)[0] for places, ds in panels.items()}
    first, layers = parts[fullest], []
    for k, layer in enumerate(first.layers):
        own = {
            key: part.layers[k].sections.panels[tuple(range(len(key)))]
            for key, part in parts.items()
        }
        layers.append(layer._replace(sections=Sections(own)))
    is_uneven = len({ds.attrs.get("n_samples") for ds in panels.values()}) > 1
    source = first.source.replace(" from ", " from up to ") if is_uneven else first.source
    scales = [part.scales[0] for key, part in parts.items() if len(key) == 1]
    return replace(first, scales=scales, source=source, layers=layers)
