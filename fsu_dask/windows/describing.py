"""Where a job's bandwidths came from, in words."""

from fsu_dask.spec.rules import DEFAULT_RULE
from fsu_dask.stages.sample.job import Job
from fsu_dask.windows.windows import Windows

PER_ROW = "per row"
JOINT_CHOICE = "a box around the nearest rows, for the least leave-one-out error"


def bandwidth_methods(job: Job, windows: Windows) -> list[str]:
    if by_row := job.options.point_bandwidth:
        return [PER_ROW if by_row == "given" else by_row]
    shared = "neighbors" if job.options.neighbors else "matrix"
    return [
        "adapted"
        if windows.is_joint or (axis.adapts and (grid.factor != 1 or grid.widened))
        else axis.rule or (shared if axis.bandwidth is None else "given")
        for axis, grid in zip(job.requests, windows.grids, strict=True)
    ]


def describe_bandwidths(job: Job, windows: Windows) -> list[str]:
    """Each axis's text also says why a default left the rule."""
    if windows.is_joint:
        return [JOINT_CHOICE] * len(windows.grids)
    texts, where = [], "sparse or coarse" if job.table.responses else "between grid points"
    for method, grid in zip(bandwidth_methods(job, windows), windows.grids, strict=True):
        text = DEFAULT_RULE if method == "adapted" else method
        if grid.factor != 1:
            text = f"{grid.factor:.3g} × {text} for a lower leave-one-out error"
        text += f", wider where data is {where}" * (grid.widened and method == "adapted")
        texts.append(text + ", on a grid stretched in the tails" * grid.stretched)
    return texts
