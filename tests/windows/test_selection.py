"""bandwidth="plugin" and "cv": against direct criteria, known truths, and awkward data."""

import warnings

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from known_truths import TRUTHS, Curve, Mixture, bandwidths_of, error_ratios

import fsu_dask as fsu
from fsu_dask.spec.kernels import KERNELS

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:The grid of"),
]
each_rule = pytest.mark.parametrize("rule", ["plugin", "cv"])

N = 40_000
RANDOM = np.random.default_rng(0)
NORMAL, NOISE = RANDOM.normal(size=(2, N))
UNIFORM = RANDOM.uniform(size=N)
(CLAW,) = TRUTHS["claw"].draw(N, RANDOM)
CLAW = CLAW[:, 0]
WAVE = np.sin(3 * NORMAL) + NOISE / 2


def chosen(x, y=None, bandwidth="cv", **options):
    options |= {"bandwidth": bandwidth, "grid": 2}
    return bandwidths_of(fsu.density(x, **options) if y is None else fsu.regress(x, y, **options))


def near(expected, share):
    return pytest.approx(expected, rel=share)


@pytest.mark.parametrize("name", ["bimodal", "claw", "spike", "claw-2d", "paper"])
def test_the_error_is_near_that_of_the_best_fixed_bandwidth(name):
    ratios = error_ratios(TRUTHS[name], 10**5, 3 if "2d" in name else 7)
    assert max(ratios.values()) < 1.25


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_gets_its_own_optimum(kernel):
    claw = Mixture(TRUTHS["claw"].parts, [np.linspace(-3, 3, 512)])
    assert max(error_ratios(claw, 10**4, 3, kernel=kernel).values()) < 1.25


def test_an_additive_kernel_gets_its_own_optimum():
    parts = [(0.5, [-1, 0, 0], [0.4, 1, 1]), (0.5, [1, 1, 1], [0.4, 0.7, 0.7])]
    mixture = Mixture(parts, [np.linspace(-3, 3, 24)] * 3)
    assert max(error_ratios(mixture, 10**4, 1).values()) < 1.25


def test_sparse_tails_do_not_widen_the_windows_of_the_bulk():
    assert error_ratios(TRUTHS["paper-2d"], 10**5, 3)["cv"] < 1.35


def test_regression_on_four_axes_is_near_the_best():
    curve = Curve(lambda *x: sum(np.sin(2 * own) for own in x), 4, 1, 1)
    assert error_ratios(curve, 3000, 1, degree=0)["cv"] < 1.5


def test_density_cv_is_near_the_minimum_of_the_direct_criterion():
    x, w = CLAW[:600], UNIFORM[:600] + 0.5
    gaps, pairs = np.subtract.outer(x, x), np.outer(w, w)
    others = pairs - np.diag(w**2)

    def criterion(h):
        def kernel(width):
            return KERNELS["gaussian"](gaps / width) / width

        square = np.sum(pairs * kernel(2**0.5 * h)) / pairs.sum()
        return square - 2 * np.sum(others * kernel(h)) / others.sum()

    best = min(np.geomspace(0.02, 0.6, 120), key=criterion)
    assert chosen(x, weights=w, kernel="gaussian") == near([best], 0.07)


def direct_leave_one_out(x, y, w, h, images=((1, 0),), degree=1, additive=False):
    """Each point is predicted from all images `sign * x + shift` of the other points.

    A degree of freedom costs a further half, in the units of χ².
    """
    sources = np.vstack([sign * x + shift for sign, shift in images])
    u = (sources[None] - x[:, None]) / h
    profiles = KERNELS["epanechnikov"](u)
    kernel = profiles.sum(-1) * (profiles > 0).all(-1) if additive else profiles.prod(-1)
    design = np.dstack([np.ones(u.shape[:2]), *(u**power for power in range(1, degree + 1))])

    def hat(weights):
        weighted = design.swapaxes(1, 2) * (kernel * np.tile(weights, len(images)))[:, None]
        rows = (np.linalg.pinv(weighted @ design) @ weighted)[:, 0]
        return rows.reshape(len(x), -1, len(x)).sum(axis=1)

    error = np.average((y - hat(w * (1 - np.eye(len(x)))) @ y) ** 2, weights=w)
    return error * np.exp(0.5 * np.trace(hat(w)) * (w @ w) / w.sum() ** 2)


@pytest.mark.parametrize(
    ("degree", "boundary", "images"),
    [
        *((degree, "open", [(1, 0)]) for degree in range(4)),
        (1, "periodic", [(1, -1), (1, 0), (1, 1)]),
        (0, "reflect", [(-1, 0), (1, 0), (-1, 2)]),
    ],
)
def test_regression_cv_minimises_the_direct_criterion(degree, boundary, images):
    x, w = UNIFORM[:300, None], UNIFORM[300:600] + 0.5
    y = np.sin(4 * np.pi * x[:, 0]) + NOISE[:300] / 2
    h = chosen(x, y, weights=w, degree=degree, boundary=boundary, bounds=(0, 1))
    direct = [
        direct_leave_one_out(x, y, w, own, images, degree)
        for own in (h, *np.geomspace(0.03, 0.5, 16))
    ]
    assert direct[0] < 1.003 * min(direct)


@pytest.mark.parametrize("combine", ["product", "additive"])
def test_regression_cv_minimises_the_direct_criterion_on_two_axes(combine):
    x = UNIFORM[:1000].reshape(-1, 2)
    y = np.sin(9 * x[:, 0]) + np.sin(4 * x[:, 1]) + NOISE[:500] / 2
    h = chosen(x, y, combine=combine)
    direct = [
        direct_leave_one_out(x, y, np.ones(500), h * factors, additive=combine == "additive")
        for factors in [(1, 1), (1.3, 1), (1, 1.3), (1 / 1.3, 1), (1, 1 / 1.3)]
    ]
    assert direct[0] < 1.003 * min(direct)


@each_rule
@pytest.mark.parametrize("n_axes", [2, 3, 4, 8])
def test_each_axis_gets_its_own_bandwidth(rule, n_axes):
    x = np.random.default_rng(1).normal(size=(N, n_axes))
    x[:, -1] = np.sign(NOISE) + x[:, -1] / 8
    h = chosen(x, bandwidth=rule)
    assert h[-1] < np.median(h[:-1]) / 3


def test_a_constant_column_with_a_given_bandwidth_changes_little():
    x = np.column_stack([NORMAL, np.full(N, 7.0)])
    both = chosen(x, WAVE, bandwidth=["cv", 1])[0], chosen(NORMAL, WAVE)[0]
    z = np.linspace(-2.5, 2.5, 200)
    fits = [fsu.regress(NORMAL, WAVE, bandwidth=h, grid=z).estimate for h in both]
    errors = [float(np.mean((own - np.sin(3 * z)) ** 2)) for own in fits]
    assert errors[0] < 1.2 * errors[1]  # two axes have coarser cells


def test_a_given_bandwidth_stays_and_shapes_the_other():
    x = np.column_stack([NORMAL, UNIFORM])
    narrow, wide = (chosen(x, WAVE, bandwidth=["cv", given]) for given in (0.02, 5))
    assert (narrow[1], wide[1]) == (0.02, 5)
    assert narrow[0] > 1.4 * wide[0]


@each_rule
def test_units_do_not_matter(rule):
    h = chosen(CLAW, bandwidth=rule)
    for scale, offset in ((1e-100, 0), (1e100, 0), (1, 1e9)):
        assert chosen(CLAW * scale + offset, bandwidth=rule) / scale == near(h, 0.03)


def test_several_responses_count_alike_in_any_units():
    smooth = np.sin(NORMAL) + NOISE[::-1] / 2
    both = chosen(NORMAL, np.column_stack([WAVE, smooth]))
    assert chosen(NORMAL, WAVE) < both < chosen(NORMAL, smooth)
    assert chosen(NORMAL, np.column_stack([WAVE + 1e9, smooth * 1e6])) == near(both, 0.03)


@pytest.mark.parametrize("rule", ["plugin", "cv", "regression"])
def test_outliers_gaps_and_weightless_rows_leave_the_choice_alone(rule):
    def choose(x, **options):
        if rule == "regression":
            return chosen(x, np.resize(np.sin(9 * CLAW) + NOISE, len(x)), **options)
        return chosen(x, bandwidth=rule, **options)

    h, share = choose(CLAW), 0.05 if rule == "plugin" else 0.1  # cross-validation is flatter
    assert choose(np.append(CLAW, [1e12, -1e30])) == near(h, share)
    weights = np.repeat([1e-50, 0], N)
    assert choose(np.append(CLAW, UNIFORM / 100), weights=weights) == near(h, share)
    # Two far clusters of half the size each want a bandwidth 2 ** (1 / 5) times as wide.
    assert choose(CLAW + 1e6 * (UNIFORM < 0.5)) == near(1.15 * h, 0.15)


@each_rule
def test_heavy_tails_give_the_asymptotic_optimum(rule):
    cauchy = np.tan(np.pi * (UNIFORM - 0.5))
    optimum = (15 / (3 / (4 * np.pi)) / N) ** 0.2
    assert chosen(cauchy, bandwidth=rule) == near([optimum], 0.25)


def test_detail_finer_than_the_first_lattice_is_found():
    t = np.arange(N, dtype=float)
    assert chosen(t, np.sin(t / 2) + NOISE / 4) < 5


@each_rule
def test_boundaries_are_not_mistaken_for_jumps(rule):
    h = chosen(CLAW, bandwidth=rule)
    wrapped = chosen(CLAW, bandwidth=rule, boundary="periodic", bounds=(0, 8))
    assert wrapped == near(h, 0.05)
    # A folded sample and its mirror image are like a sample of the same size on both sides.
    for sign, bounds in ((1, (0, None)), (-1, (None, 0)), (1, (0, 5))):
        folded = chosen(sign * abs(CLAW), bandwidth=rule, boundary="reflect", bounds=bounds)
        assert folded == near(h * 2**-0.2, 0.12)
    assert chosen(abs(CLAW), bandwidth=rule) < h / 2


@each_rule
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("step", [1e-4, 7e-4, 0.01])
def test_fine_rounding_changes_little(rule, dtype, step):
    rounded = (np.round(CLAW / step) * step + 0.3).astype(dtype)
    options = {"bandwidth": rule, "kernel": "gaussian"}  # the kernel whose score is least jagged
    assert chosen(rounded, **options) == near(chosen(CLAW, **options), 0.1)


@each_rule
def test_cells_do_not_beat_against_rounding(rule):
    x = np.random.default_rng(2).normal(size=(10**6, 2))
    assert chosen(x.round(2), bandwidth=rule) == near(chosen(x, bandwidth=rule), 0.15)


@pytest.mark.parametrize(
    "options", [{"bandwidth": "plugin"}, {}, {"y": np.sin(np.round(3 * NORMAL))}], ids=list
)
def test_coarse_rounding_sets_a_floor(options):
    assert 1 < chosen(np.round(3 * NORMAL), **options) < 2.5


@each_rule
@pytest.mark.parametrize(
    ("copied", "distinct"),
    [
        pytest.param(np.repeat(NORMAL[:4000], 4), NORMAL[:4000], id="in a row"),
        pytest.param(np.tile(CLAW[:4000], 3), CLAW[:4000], id="all over"),
        pytest.param(np.repeat(CLAW, 5), CLAW, id="a large chain"),
        pytest.param(np.append(CLAW, CLAW[:200]), CLAW, id="a few"),
    ],
)
def test_copies_count_as_one_row(rule, copied, distinct):
    assert chosen(copied, bandwidth=rule) == near(chosen(distinct, bandwidth=rule), 0.25)


@each_rule
@pytest.mark.parametrize(
    ("x", "options"),
    [
        pytest.param(np.resize(NORMAL[:200].round(3), N), {}, id="few of many steps"),
        pytest.param(np.round(5 * NORMAL) + np.floor(8 * UNIFORM) / 512, {}, id="tight groups"),
        pytest.param(np.where(UNIFORM < 0.3, 0, NORMAL), {}, id="placeholder"),
        pytest.param(((np.round(10 * NORMAL + 60) - 32) / 1.8).round(1), {}, id="rounded twice"),
        pytest.param(np.c_[NORMAL, NORMAL + NOISE].round(1), {"rotate": True}, id="rotated"),
    ],
)
def test_heaps_are_not_taken_for_detail(rule, x, options):
    ruled = bandwidths_of(fsu.density(x, bandwidth="normal_reference", **options))
    factors = chosen(x, bandwidth=rule, **options) / ruled
    assert (factors > 0.8).all() and (factors < 2.5).all()


def test_a_bootstrap_sample_does_not_collapse():
    assert chosen(np.random.default_rng(3).choice(NORMAL, N)) > 0.2


def test_without_any_detail_the_window_is_the_whole_axis():
    assert chosen(NORMAL, np.ones(N)) > np.ptp(NORMAL)
    assert chosen(np.arange(N) + 0.5, boundary="periodic", bounds=(0, N)) > N / 3


@pytest.mark.parametrize("n_axes", [1, 2, 4])
@pytest.mark.parametrize("n", [2, 3, 20])
def test_tiny_samples_get_a_usable_bandwidth(n, n_axes):
    x = NORMAL[: n * n_axes].reshape(n, n_axes)
    with warnings.catch_warnings(action="ignore", category=fsu.SmoothingWarning):
        choices = chosen(x), chosen(x, bandwidth="plugin"), chosen(x, NOISE[:n])
    for h in choices:
        assert (h > 1e-3 * x.std(axis=0)).all()
        assert (h < 10 * np.ptp(x, axis=0)).all()


def test_chunks_and_clusters_give_the_same_bits():
    x = np.column_stack([np.where(UNIFORM < 0.01, np.nan, NORMAL), CLAW])
    columns = x, WAVE + CLAW**2, np.where(UNIFORM > 0.9, 0, UNIFORM)

    def choices(x, y, w):
        return [*chosen(x, bandwidth="plugin", weights=w), *chosen(x, y, weights=w)]

    def lazy(rows):
        return [da.from_array(own, chunks=(rows, -1)[: own.ndim]) for own in columns]

    expected = choices(*columns)
    assert choices(*lazy((5, 0, 12_000, N - 12_005))) == near(expected, 1e-12)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        assert choices(*lazy(7000)) == choices(*lazy(7000)) == near(expected, 1e-12)
