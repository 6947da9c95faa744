"""Runs in the system Python: call StOpt on stopt_sample.npz and print the figures."""

import json
import resource
import sys

import numpy as np
from StOptReg import LocalGridKernelRegression

from benchmarks.measure import best_of_three, own_peak_bytes


def main(task: str, share: float, memory_limit: int) -> None:
    # An allocation that fails is better than a machine that swaps.
    resource.setrlimit(resource.RLIMIT_AS, (memory_limit, memory_limit))
    sample = np.load("stopt_sample.npz")
    x, y = sample["x"], sample["y"]

    def build() -> LocalGridKernelRegression:
        return LocalGridKernelRegression(False, x, share, 1.0, True)

    if task == "time":
        seconds = best_of_three(lambda: build().getCoordBasisFunction(y))
        print(json.dumps({"seconds": seconds, "peak_bytes": own_peak_bytes()}))
    else:
        np.save("stopt_fitted.npy", build().getAllSimulations(y))
        print(json.dumps({"path": "stopt_fitted.npy"}))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
