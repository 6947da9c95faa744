"""A number that tells some rows from others, whatever their order and their chunks."""

import numpy as np
import pandas as pd

from fsu_dask.inputs.labels import WORD
from fsu_dask.stages.sample.chunks import Chunk

_BATCH = 2**15  # rows, which stay in the cache
_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


def checksum_of(chunk: Chunk) -> int:
    """The sum of a hash of each row. Those of several chunks add up, modulo `WORD`."""
    names = None
    if chunk.labels is not None:
        names = pd.util.hash_array(np.array([str(name) for name in chunk.labels.names], object))
    total, columns, counts = 0, chunk.weighing.of_one_copy(chunk.columns), chunk.counts
    for first in range(0, len(chunk.columns[0]), _BATCH):
        rows = slice(first, first + _BATCH)
        words = [column[rows].view(np.uint64) for column in columns]
        if names is not None and chunk.labels is not None:
            words.append(names[chunk.labels.codes[rows]])
        hashes = np.full(len(words[0]), _ODD)
        for word in (*words, np.full(1, _ODD)):
            hashes ^= word
            hashes ^= hashes >> np.uint64(32)  # a round float differs only in its highest bits
            hashes *= _ODD
        if counts is not None:
            hashes *= counts[rows].astype(np.uint64)
        total += int(hashes.sum())
    return total % WORD
