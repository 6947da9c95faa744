"""`python -m fsu_dask` is the `fsu-dask` command."""

import sys

from fsu_dask.command import main

if __name__ == "__main__":
    sys.exit(main())
