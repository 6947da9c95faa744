"""Where a job's bandwidths came from, in words."""

import numpy as np

from fsu_dask.stages.sample.job import Job
from fsu_dask.windows.windows import Windows

PER_ROW = "per row"
JOINT_CHOICE = "a box around the nearest rows, for the least leave-one-out error"
_IN_WORDS = {"plugin": "the plug-in's width", "cv": "the width of least error in cross-validation"}


def bandwidth_methods(job: Job) -> list[str]:
    if by_row := job.options.point_bandwidth:
        return [PER_ROW if by_row == "given" else by_row]
    shared = "neighbors" if job.options.neighbors else "matrix"
    return [axis.rule or (shared if axis.bandwidth is None else "given") for axis in job.requests]


def describe_bandwidths(job: Job, windows: Windows) -> list[str]:
    if windows.is_joint:
        return [JOINT_CHOICE] * len(windows.grids)
    texts, members = [], windows.members
    for k, (axis, method) in enumerate(zip(job.requests, bandwidth_methods(job), strict=True)):
        text = _IN_WORDS[method] if axis.adapts else method
        text = f"{axis.adjust:.3g} × {text}" if axis.adjust != 1 else text
        text += " for each set" * bool(windows.own and axis.rule)
        varies = any(own.at_points or np.ptp(own.grids[k].widths) for own in members)
        text += ", which varies along the axis" * (axis.adapts and varies)
        texts.append(text + ", on a stretched grid" * windows.grids[k].stretched)
    return texts
