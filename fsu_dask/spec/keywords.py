"""Every keyword, declared once. Checks, help, flags, config keys and attributes follow from it."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, get_args

from fsu_dask.spec import checks

KernelName = Literal[
    "epanechnikov", "rectangular", "triangular", "biweight", "triweight", "tricube", "cosine",
    "hyperbolic_cosine", "laplacian", "silverman", "gaussian",
]  # fmt: skip
Rule = Literal["scott", "silverman", "plugin", "cv", "normal_reference"]
Combine = Literal["auto", "product", "additive"]
GridSpacing = Literal["uniform", "quantile"]
BoundaryKind = Literal["auto", "open", "reflect", "periodic"]
ScaleKind = Literal["linear", "log"]
Missing = Literal["drop", "raise"]
Switch = bool | Literal["auto"]
Degree = int | Literal["auto"]


class Keyword(NamedTuple):
    default: Any
    help: str
    choices: Any = None  # a Literal
    check: Callable[[str, Any], Any] | None = None  # if it isn't simply one of the choices
    flag: str = "word HOW"  # its converter in `command.values`, and how the help spells its value
    group: Literal["smoothing", "grid", "density", "regression", "parts"] = "smoothing"
    decides: str = ""  # keywords that decide the same thing exclude each other
    stored: bool = True  # as an attribute of the result

    @property
    def description(self) -> str:
        listed = f" Choices: {', '.join(get_args(self.choices))}." if self.choices else ""
        return self.help + listed

    def is_default(self, value: Any) -> bool:
        is_single = isinstance(value, str | numbers.Number) or type(value).__name__ == "bool"
        return value is None or (is_single and value == self.default)


def keyword(default: Any, help: str, **traits: Any) -> Any:
    return field(default=default, metadata={"keyword": Keyword(default, help, **traits)})


@dataclass(frozen=True)
class AxisKeywords:
    """These take a value per axis, and `spec.axes` checks each against its column."""

    bandwidth: None = keyword(
        None,
        "The h in K((x - z) / h) / h: a number, a duration such as 6h, one h per grid point, or a "
        "rule. The default is chosen from all the rows, and may vary along the axis.",
        choices=Rule, flag="bandwidth H[,H...]", decides="windows", stored=False,
    )  # fmt: skip
    adjust: float = keyword(
        1, "A factor on the windows that are chosen, or that a rule gives.", flag="number FACTOR"
    )
    grid: None = keyword(
        None, "A number of points, or their coordinates.",
        flag="grid N|Z,Z...", group="grid", decides="grid", stored=False,
    )  # fmt: skip
    bounds: None = keyword(
        None, "The low and the high end of a generated grid. One may be left open.",
        flag="interval LOW:HIGH", group="grid", stored=False,
    )  # fmt: skip
    boundary: BoundaryKind = keyword(
        "auto",
        "What the sample does at the bounds. Auto is open, except that a default density reflects "
        "at a natural bound, such as zero for amounts.",
        choices=BoundaryKind, group="grid",
    )  # fmt: skip
    scale: ScaleKind = keyword(
        "linear",
        "With log, log10 of the column is smoothed, so its bandwidth is in decades. All else stays "
        "in the column's own units.",
        choices=ScaleKind,
    )  # fmt: skip


@dataclass(frozen=True)
class Options:
    """The keywords that apply to a whole job. An instance holds checked values, and no data."""

    kernel: KernelName = keyword(
        "epanechnikov", "All but the Gaussian are exact.",
        choices=KernelName, check=checks.kernel_name, flag="word NAME",
    )  # fmt: skip
    combine: Combine = keyword(
        "auto", "How the axes' kernels join: auto adds bounded ones on four axes or more.",
        choices=Combine,
    )  # fmt: skip
    neighbors: int | float | None = keyword(
        None, "Instead of bandwidth, windows that hold a share (0.15) or a count (200) of rows.",
        check=checks.share_or_count, flag="share_or_count P", decides="windows",
    )  # fmt: skip
    bandwidth_matrix: Any = keyword(
        None, "Instead of bandwidth, a positive definite matrix, by rows, in a covariance's units.",
        flag="matrix A,B;B,C", decides="windows", stored=False,
    )  # fmt: skip
    point_bandwidth: Any = keyword(
        None,
        "For a density on one axis, instead of bandwidth: a column with one h per row, or abramson "
        "for widths that fall with the square root of a pilot density.",
        check=checks.rule_or_column, flag="column COLUMN", group="density", decides="windows",
        stored=False,
    )  # fmt: skip
    at: Any = keyword(
        None,
        "Instead of grid, a table of points at which to give exact values, or sample for the "
        "sample's own rows.",
        check=checks.sample_or_points, flag="points FILE|sample", group="grid", decides="grid",
    )  # fmt: skip
    leave_one_out: bool = keyword(
        False, "At the sample, leave each row out of its own value.",
        check=checks.switch, flag="switch", group="grid",
    )  # fmt: skip
    grid_total: int | None = keyword(
        None, "Instead of grid, about this many points in all.",
        check=checks.point_count, flag="count M", group="grid", decides="grid",
    )  # fmt: skip
    spacing: GridSpacing = keyword(
        "uniform", "Where a generated grid's points lie.", choices=GridSpacing, group="grid"
    )
    rotate: bool = keyword(
        False, "Standardise the columns, and grid their principal components pc0, pc1, ...",
        check=checks.switch, flag="switch",
    )  # fmt: skip
    missing: Missing = keyword("drop", "For rows that hold NaN, NaT or infinity.", choices=Missing)
    tolerance: float = keyword(
        1e-8, "The Gaussian kernel's error per point, as a share of K(0).",
        check=checks.tolerance, flag="number T",
    )  # fmt: skip
    degree: Degree = keyword(
        "auto",
        "0 (a local mean) to 3. Auto chooses 1 or 2 with the default windows, and is 1 with any "
        "others. It drops where the points can't determine the polynomial.",
        check=checks.degree, flag="whole_number_or_auto N", group="regression",
    )  # fmt: skip
    ridge: float = keyword(
        0.0, "A penalty on the squares of all coefficients but the constant.",
        check=checks.penalty, flag="number PENALTY", group="regression",
    )  # fmt: skip
    lasso: float = keyword(
        0.0, "A penalty on the sizes of all coefficients but the constant.",
        check=checks.penalty, flag="number PENALTY", group="regression",
    )  # fmt: skip
    extrapolate: Switch = keyword(
        "auto",
        "True is plain least squares. False and auto limit how far a fit leans out from its "
        "points, and keep it within the range of y.",
        check=checks.switch_or_auto, flag="switch_or_auto", group="regression",
    )  # fmt: skip
    robust: int = keyword(
        0, "Rounds of reweighting that discount rows with large residuals, as in lowess.",
        check=checks.rounds, flag="whole_number N", group="regression",
    )  # fmt: skip
    quantile: Any = keyword(
        None,
        "In place of the mean of y, estimate this quantile of it, such as 0.9. A list adds the "
        "dimension quantile.",
        check=checks.levels, flag="levels Q[,Q...]", group="regression", stored=False,
    )  # fmt: skip
    standard_error: bool = keyword(
        False, "Add the pointwise standard error.", check=checks.switch, flag="switch", stored=False
    )
    confidence: float | None = keyword(
        None,
        "A level such as 0.95. It adds lower and upper, a band for the truth that allows for the "
        "bias of smoothing.",
        check=checks.level, flag="number LEVEL",
    )  # fmt: skip
    simultaneous: bool = keyword(
        False, "The band holds at all the places at once, and not only at each.",
        check=checks.switch, flag="switch",
    )  # fmt: skip
    cluster: Any = keyword(
        None, "A column of labels. Rows with the same label may depend on each other.",
        check=checks.is_given, flag="column COLUMN", stored=False,
    )  # fmt: skip
    counts: Any = keyword(
        None, "A column that says how often each row occurred. The job is that of all those rows.",
        check=checks.is_given, flag="column COLUMN", stored=False,
    )  # fmt: skip
    cumulative: bool = keyword(
        False, "Add cdf, the density's exact integral up to each point, joint on several axes.",
        check=checks.switch, flag="switch", group="density",
    )  # fmt: skip
    by: Any = keyword(
        None, "A column of labels. Each group gets a result of its own, on a shared grid.",
        flag="column COLUMN", group="parts", stored=False,
    )  # fmt: skip
    dim: Any = keyword(
        None,
        "For xarray input, the dimension or dimensions to smooth over. The others stay, and each "
        "series along them gets a result of its own.",
        flag="dimensions NAME[,NAME...]", group="parts", stored=False,
    )  # fmt: skip
    share_windows: Switch = keyword(
        "auto",
        "Whether all groups or series get the same chosen windows, and not each its own. Auto is "
        "true only for fits along dim.",
        check=checks.switch_or_auto, flag="switch_or_auto", group="parts", stored=False,
    )  # fmt: skip
    keep_sums: bool = keyword(
        False, "Keep the additive sums in the result, so that it can be merged with others.",
        check=checks.switch, flag="switch", group="parts", stored=False,
    )  # fmt: skip
    like: Any = keyword(
        None, "A result whose grid, windows and settings this job takes over.",
        flag="path RESULT", group="parts", stored=False,
    )  # fmt: skip

    @property
    def rotated(self) -> bool:
        return self.rotate or self.bandwidth_matrix is not None


PER_AXIS: dict[str, Keyword] = {f.name: f.metadata["keyword"] for f in fields(AxisKeywords)}
PER_JOB: dict[str, Keyword] = {f.name: f.metadata["keyword"] for f in fields(Options)}
DECLARED = PER_AXIS | PER_JOB
RIVALS = [
    [name for name, own in DECLARED.items() if own.decides == what] for what in ("windows", "grid")
]
# What `like` settles, beside the settings that a result names.
SHAPES_OF_LIKE = (*RIVALS[1], *PER_AXIS, *RIVALS[0], "spacing", "rotate", "share_windows")
_SHARED_GRID = "a column has one grid in all its panels"
NOT_FOR_PAIRS = {
    "rotate": f"{_SHARED_GRID}. Call density for a rotated pair",
    "bandwidth_matrix": f"{_SHARED_GRID}. Call density for a rotated pair",
    "grid_total": f"{_SHARED_GRID}. Give grid, which is the number of its points",
    "at": "its panels lie on grids. Call density for values at points",
    "leave_one_out": "its panels lie on grids. Call density for values at points",
    "point_bandwidth": "that needs a single axis",
    "cluster": "its panels come from one reading of the rows. Call density for each",
}
