"""The explicit signatures agree with the one declaration of each keyword."""

import inspect
import re
from typing import get_args

import pytest

import fsu_dask as fsu
from fsu_dask.sklearn import KernelDensity, KernelRegressor
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.keywords import DECLARED, KernelName

REGRESSION = {name for name, own in DECLARED.items() if own.group == "regression"}
DENSITY = {name for name, own in DECLARED.items() if own.group == "density"}
NOT_FOR_ESTIMATORS = {
    "missing",
    "standard_error",
    "confidence",
    "simultaneous",
    "cluster",
    "counts",
    "cumulative",
    "at",
    "leave_one_out",
    "by",
    "dim",
    "share_windows",
    "keep_sums",
    "like",
}


@pytest.mark.parametrize(
    ("function", "absent"),
    [
        (fsu.regress, DENSITY),
        (fsu.density, REGRESSION),
        (KernelRegressor, NOT_FOR_ESTIMATORS | DENSITY),
        (KernelDensity, NOT_FOR_ESTIMATORS | REGRESSION),
    ],
)
def test_names_and_defaults(function, absent):
    parameters = inspect.signature(function).parameters
    found = {name: own.default for name, own in parameters.items() if own.kind is own.KEYWORD_ONLY}
    found.pop("weights" if inspect.isfunction(function) else "exact")
    assert found == {name: own.default for name, own in DECLARED.items() if name not in absent}


@pytest.mark.parametrize("function", [fsu.density, fsu.regress])
def test_the_help_describes_every_argument_the_result_and_the_errors(function):
    described = re.findall(r"^(\w+)\n    \S", function.__doc__, re.MULTILINE)
    assert described == [*inspect.signature(function).parameters, "InputError", "SmoothingWarning"]
    assert "Returns\n" in function.__doc__


def test_no_public_signature_has_any():
    public = [getattr(fsu, name) for name in fsu.__all__]
    for estimator in (KernelDensity, KernelRegressor):
        public += [estimator.__init__, *(v for k, v in vars(estimator).items() if k[0] != "_")]
    functions = list(filter(inspect.isfunction, public))
    assert len(functions) > 10
    assert [f for f in functions if re.search(r"\bAny\b", repr(f.__annotations__))] == []


def test_the_kernels_are_the_declared_choices():
    assert set(get_args(KernelName)) == set(KERNELS)
