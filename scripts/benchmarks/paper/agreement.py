"""One-axis local linear fits at the sample points, against the authors' library."""

import math
from pathlib import Path

import numpy as np

import fsu_dask as fsu
from benchmarks import pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.stopt import stopt_builder
from benchmarks.workloads import PAPER_ROWS, PAPER_SHARE, paper_sample

TARGET = 1e-6


def difference(rows: int) -> Figures:
    x, y = paper_sample(rows, 1)
    peer = stopt_builder(x, PAPER_SHARE)().getAllSimulations(y)
    count = math.floor(PAPER_SHARE * rows) + 1  # what StOpt's windows hold
    ds = fsu.regress(x, y, neighbors=count, spacing="quantile", grid=rows, extrapolate=True)
    fitted = fsu.interpolate(ds, x).estimate.values
    return {"difference": np.abs(fitted - np.ravel(peer)).max()}


def jobs(quick: bool) -> list[Job]:
    sizes = (20_000,) if quick else (20_000, 160_000, PAPER_ROWS)
    return [Job(str(rows), difference, {"rows": rows}, is_peer=True) for rows in sizes]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    rows = []
    for name, job in figures.items():
        value = pages.get(job, "difference")
        verdict = pages.at_most(value, TARGET, pages.error(TARGET))
        rows.append([f"{int(name):,}", job.get("absent") or pages.error(value), verdict])
    return pages.table(["N", "largest difference over all N points", pages.TARGET], rows)


TOPIC = Topic("agreement", "paper.md", jobs, report)
