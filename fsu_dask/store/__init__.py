"""Results on disk and on object stores: written whole or not at all."""

from fsu_dask.store.reading import open_result
from fsu_dask.store.saving import save
from fsu_dask.store.target import check_target

__all__ = ["check_target", "open_result", "save"]
