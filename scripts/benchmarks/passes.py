"""Default jobs on compressed Zarr, against reading it once."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import fsu_dask as fsu
from benchmarks import pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn
from benchmarks.pages import get

if TYPE_CHECKING:
    from dask.array import Array

CHUNKS = 20
# The call, and the most that it may take, in readings.
CALLS = {
    "density": ("`density(x)`", 3),
    "fit": ("`regress(x[:, 0], x[:, 1])`", 3),
    "robust": ("the same with `robust=3`", 12),
}


def _path(rows: int) -> str:
    return str(Path(f"compressed-{rows}.zarr").resolve())


def write_sample(rows: int, **_: object) -> None:
    import dask.array as da

    if not Path(_path(rows)).exists():
        x = np.random.default_rng(0).standard_normal((rows, 2))
        x[:, 1] += np.sin(x[:, 0])
        da.from_array(x, chunks=(rows // CHUNKS, 2)).to_zarr(_path(rows))


def _call(name: str, x: "Array") -> Callable[[], object]:
    if name == "density":
        return lambda: fsu.density(x).compute()
    return lambda: fsu.regress(x[:, 0], x[:, 1], robust=3 * (name == "robust")).compute()


def against_a_reading(name: str, rows: int) -> Figures:
    import dask.array as da

    x, reads = da.from_zarr(_path(rows)), []

    def noted(block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        reads.append(block_id[0])
        return block

    _call(name, x.map_blocks(noted, meta=np.empty((0, 2))))()
    seconds, reading = best_in_turn(_call(name, x), lambda: x.sum().compute())
    return {"seconds": seconds, "reading": reading, "passes": reads.count(CHUNKS - 1), "rows": rows}


def jobs(quick: bool) -> list[Job]:
    rows = 2 * 10**5 if quick else 2 * 10**7
    return [
        Job(name, against_a_reading, {"name": name, "rows": rows}, prepare=write_sample)
        for name in CALLS
    ]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    rows = []
    for name, job in figures.items():
        (call, most), ratio = CALLS[name], get(job) / get(job, "reading")
        shown = pages.times(ratio)
        verdict = pages.Text(pages.at_most(ratio, most, f"{shown}, at most {most}×"), shown)
        times = pages.duration(job), pages.seconds(get(job, "reading"))
        rows.append([call, job.get("passes", ""), *times, verdict])
    return pages.table(["call", "passes", "time", "`x.sum().compute()`", "ratio"], rows)


TOPIC = Topic("passes", "scaling.md", jobs, report)
