"""The error of the default answer on known truths, over that of R's selectors."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
from known_truths import TRUTHS, Curve, Density

import fsu_dask as fsu
from benchmarks import pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.pages import get

SAMPLES = {500: 16, 20_000: 6, 1_000_000: 2}  # by their rows
TARGETS = {"density": (0.5, 1.3), "estimate": (0.9, 2)}  # the geometric mean and the worst
LABELS = {
    "normal": "density: normal",
    "claw": "density: five narrow normals on a wide one",
    "comb": "density: three wide normals and three narrow ones",
    "spike": "density: a tenth of the rows in a spike",
    "lognormal": "density: log-normal",
    "shares": "density: beta(1, 3)",
    "bimodal-2d": "density: two normals, 2-D",
    "line": "fit: a line",
    "wave": "fit: a sine",
    "chirp": "fit: a wave that quickens",
    "paper": "fit: the paper's regression",
    "saddle-2d": "fit: a wavy saddle, 2-D",
}
# Each gives the values at the matrix `z`, from the matrix `x` and the vector `y`.
PEERS = {
    ("density", 1): """
        h <- KernSmooth::dpik(x, gridsize = 2^14)
        k <- KernSmooth::bkde(x, bandwidth = h, gridsize = 2^15)
        approx(k$x, k$y, z, yleft = 0, yright = 0)$y""",
    ("density", 2): """
        size <- c(400, 400)
        predict(ks::kde(x, ks::Hpi(x), binned = TRUE, bgridsize = size, gridsize = size), x = z)""",
    ("estimate", 1): "spline_fit(y ~ s(X1, bs = 'cr', k = 40))",
    ("estimate", 2): "spline_fit(y ~ te(X1, X2, k = 10))",
}
SCRIPT = """
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
x <- matrix(numbers("x"), ncol = {axes}, byrow = TRUE)
z <- matrix(numbers("z"), ncol = {axes}, byrow = TRUE)
y <- numbers("y")
named <- function(m) setNames(as.data.frame(m), paste0("X", 1:{axes}))
spline_fit <- function(formula) {{
    model <- mgcv::bam(formula, data = cbind(named(x), y = y), discrete = length(y) > 5000)
    predict(model, named(z))
}}
writeBin(as.double({{ {peer} }}), "values")
"""


def by_default(truth: Density | Curve, sample: tuple[np.ndarray, ...], z: np.ndarray) -> np.ndarray:
    ds = fsu.regress(*sample) if sample[1:] else fsu.density(*sample)
    return fsu.interpolate(ds, z)[truth.variable].values


def in_r(truth: Density | Curve, sample: tuple[np.ndarray, ...], z: np.ndarray) -> np.ndarray:
    for name, values in (("x", sample[0]), ("y", sample[-1]), ("z", z)):
        values.tofile(name)
    script = SCRIPT.format(axes=z.shape[1], peer=PEERS[truth.variable, z.shape[1]])
    Path("peer.R").write_text(script)
    subprocess.run(["Rscript", "peer.R"], check=True, capture_output=True)
    return np.fromfile("values")


def errors(name: str, rows: int, n_samples: int) -> Figures:
    """A density is zero beyond its grid. A fit is judged only between its outermost rows."""
    if not shutil.which("Rscript"):
        return {"absent": "needs R"}
    truth, found = TRUTHS[name], []
    places = np.stack(np.meshgrid(*truth.grid, indexing="ij"), axis=-1)
    z = places.reshape(-1, places.shape[-1])
    for seed in range(n_samples):
        sample = truth.draw(rows, np.random.default_rng([rows, seed]))
        both = np.array([method(truth, sample, z) for method in (by_default, in_r)])
        if isinstance(truth, Curve):
            is_beyond = ((z < sample[0].min(axis=0)) | (z > sample[0].max(axis=0))).any(axis=1)
            both[:, is_beyond] = truth.function(*z[is_beyond].T)
        else:
            both = np.nan_to_num(both)
        found.append([truth.error(own.reshape(places.shape[:-1])) for own in both])
    ours, theirs = np.mean(found, axis=0)
    return {"ratio": ours / theirs}


def jobs(quick: bool) -> list[Job]:
    return [
        Job(f"{name}-{rows}", errors, {"name": name, "rows": rows, "n_samples": 1 if quick else n})
        for name in LABELS
        for rows, n in SAMPLES.items()
        if not quick or rows == min(SAMPLES)
    ]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    ratios = {
        name: [get(figures.get(f"{name}-{rows}", {}), "ratio") for rows in SAMPLES]
        for name in LABELS
    }
    each = [[LABELS[name], *map(pages.times, own)] for name, own in ratios.items()]
    overall = []
    for label, (variable, targets) in zip(("densities", "fits"), TARGETS.items(), strict=True):
        own = np.array([ratios[name] for name in LABELS if TRUTHS[name].variable == variable])
        found = float(np.exp(np.log(own).mean())), float(own.max())
        verdicts = [pages.at_most(a, b, str(b)) for a, b in zip(found, targets, strict=True)]
        overall.append([label, *map(pages.times, found), ", ".join(verdicts)])
    return pages.paragraphs(
        pages.table(["truth", *(f"{rows:,} rows" for rows in SAMPLES)], each),
        pages.table(["all the", "geometric mean", "worst", pages.TARGETS], overall),
    )


TOPIC = Topic("truths", "defaults.md", jobs, report)
