"""How often bands cover known truths, how wide they are beside mgcv's, and what they cost."""

import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
from band_cases import NOISES, SHAPES, Draw, draw, judged

import fsu_dask as fsu
from benchmarks import pages, workloads
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn
from benchmarks.pages import get

RUNS = {500: 300, 20_000: 200, 1_000_000: 100}  # by their rows
RUNS_OF_MGCV = {500: 16, 20_000: 6, 1_000_000: 2}
KINDS = (*NOISES, "density")
COSTS = {"pointwise": 3, "simultaneous": 6}  # in plain fits
SCRIPT = """
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
rows <- data.frame(x = numbers("x"), y = numbers("y"))
model <- mgcv::bam(y ~ s(x, bs = "cr", k = 40), data = rows, discrete = nrow(rows) > 5000)
errors <- predict(model, data.frame(x = numbers("z")), se.fit = TRUE)$se.fit
writeBin(as.double(2 * qnorm(0.975) * errors), "widths")
"""


def _widths_of_mgcv(sample: Draw) -> np.ndarray:
    for name, values in zip("xyz", (*sample.columns, sample.inner), strict=True):
        values.tofile(name)
    Path("peer.R").write_text(SCRIPT)
    subprocess.run(["Rscript", "peer.R"], check=True, capture_output=True)
    return np.fromfile("widths")


def coverage(shape: str, kind: str, rows: int, n_runs: int) -> Figures:
    def sample(seed: int) -> Draw:
        return draw(shape, kind, rows, np.random.default_rng([rows, seed]))

    covers, widths, holds = zip(*(judged(sample(seed)) for seed in range(n_runs)), strict=True)
    shares = np.mean(covers, axis=0)
    found = {"mean": shares.mean(), "worst": shares.min(), "whole": np.mean(holds)}
    if kind == "independent" and shutil.which("Rscript"):
        seeds = range(min(RUNS_OF_MGCV[rows], n_runs))
        found["width"] = np.mean(widths) / np.mean([_widths_of_mgcv(sample(s)) for s in seeds])
    return found


def cost(rows: int, bandwidth: float | None) -> Figures:
    plain = partial(fsu.regress, *workloads.paper_sample(rows, 1), bandwidth=bandwidth)
    band = partial(plain, confidence=0.95)
    seconds = best_in_turn(plain, band, partial(band, simultaneous=True))
    return dict(zip(("seconds", *COSTS), seconds, strict=True))


def jobs(quick: bool) -> list[Job]:
    cases = [(shape, kind, rows) for kind in KINDS for shape in SHAPES for rows in RUNS]
    if quick:
        cases = [("peak", kind, min(RUNS)) for kind in ("independent", "clustered")]
    found = [
        Job(
            f"{kind}-{shape}-{rows}", coverage,
            {"shape": shape, "kind": kind, "rows": rows, "n_runs": 2 if quick else RUNS[rows]},
        )
        for shape, kind, rows in cases
    ]  # fmt: skip
    rows = 10**4 if quick else 10**7
    return found + [
        Job(f"cost-{name}", cost, {"rows": rows, "bandwidth": h})
        for name, h in (("chosen", None), ("given", 0.05))
    ]


def _percent(share: float) -> str:
    return f"{100 * share:.0f}" if np.isfinite(share) else "–"


def _coverage_row(figures: dict[str, Figures], kind: str, shape: str) -> list[object]:
    each = [figures.get(f"{kind}-{shape}-{rows}", {}) for rows in RUNS]
    means, worst, whole = ([get(own, key) for own in each] for key in ("mean", "worst", "whole"))
    verdicts = [
        pages.at_least(min(means), 0.92, "92%"),
        pages.at_most(max(means), 0.98, "98%"),
        pages.at_least(min(worst), 0.8, "worst 80%"),
        pages.at_least(min(whole), 0.9, "whole 90%"),
    ]
    cells = [" / ".join(map(_percent, own)) for own in zip(means, worst, whole, strict=True)]
    return [kind, shape, *cells, ", ".join(verdicts)]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    sizes, widths, costs = [f"{rows:,} rows" for rows in RUNS], [], []
    for shape in SHAPES:
        ratios = [get(figures.get(f"independent-{shape}-{rows}", {}), "width") for rows in RUNS]
        widths.append([shape, *map(pages.times, ratios), pages.at_most(max(ratios), 1.6, "1.6×")])
    for name in ("chosen", "given"):
        own = figures[f"cost-{name}"]
        ratios = [get(own, band) / get(own) for band in COSTS]
        verdicts = [
            pages.at_most(r, n, f"{n}×") for r, n in zip(ratios, COSTS.values(), strict=True)
        ]
        costs.append([name, pages.duration(own), *map(pages.times, ratios), ", ".join(verdicts)])
    covered = [_coverage_row(figures, kind, shape) for kind in KINDS for shape in SHAPES]
    return pages.paragraphs(
        pages.table(["rows", "truth", *sizes, pages.TARGETS], covered),
        pages.table(["width over that of mgcv", *sizes, pages.TARGETS], widths),
        pages.table(["windows", "plain fit", *COSTS, pages.TARGETS], costs),
    )


TOPIC = Topic("bands", "bands.md", jobs, report)
