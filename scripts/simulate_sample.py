"""Write the simulated sample of the paper's section 4, for the jobs configs/paper_*.toml."""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

N_AXES = 6
X_VARIANCE = 0.6
NOISE_VARIANCE = 0.7
BLOCK_ROWS = 1_000_000


def simulate(n_rows: int, random: np.random.Generator) -> pa.Table:
    """Columns x1..x6, and y1..y6, where yd is the response to the first d axes."""
    x = random.normal(0, X_VARIANCE**0.5, (N_AXES, n_rows))
    total = x.cumsum(axis=0)
    y = total + np.exp(-16 * total**2) + random.normal(0, NOISE_VARIANCE**0.5, n_rows)
    names = [f"{letter}{axis + 1}" for letter in "xy" for axis in range(N_AXES)]
    return pa.table([*x, *y], names=names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int)
    parser.add_argument("out", type=Path, help="a Parquet file that doesn't exist yet")
    arguments = parser.parse_args()
    if arguments.rows < 1:
        parser.error("rows must be at least 1")
    if arguments.out.exists():
        parser.error(f"{arguments.out} exists: remove it or choose another name")

    random = np.random.default_rng(0)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    schema = simulate(0, random).schema
    with pyarrow.parquet.ParquetWriter(arguments.out, schema, use_dictionary=False) as writer:
        for start in range(0, arguments.rows, BLOCK_ROWS):
            writer.write_table(simulate(min(BLOCK_ROWS, arguments.rows - start), random))


if __name__ == "__main__":
    main()
