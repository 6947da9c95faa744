"""Time fsu-dask beside its peers, and rewrite the tables in docs/."""

import sys

from benchmarks import (
    at_points,
    bands,
    beyond_memory,
    blurred,
    climatology,
    defaults,
    direct_peers,
    everyday,
    growth,
    large_csv,
    latency,
    many_cores,
    pairs,
    paper_job,
    parts,
    passes,
    quantiles,
    selectors,
    stages,
    truths,
    workers,
)
from benchmarks.harness import main

MODULES = [
    paper_job,
    everyday,
    blurred,
    direct_peers,
    growth,
    latency,
    stages,
    beyond_memory,
    many_cores,
    workers,
    climatology,
    large_csv,
    selectors,
    truths,
    defaults,
    at_points,
    parts,
    passes,
    pairs,
    bands,
    quantiles,
]

sys.exit(main("scripts/benchmark", __doc__, [module.TOPIC for module in MODULES]))
