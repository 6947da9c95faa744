"""Adding a batch of points as straight-line code.

It first locates the whole batch, and then multiplies out four points at a time in registers. A
batch in which a guess fails is left as it is, for the loops in `adding.py`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.fours import FOUR, LANES, Carried, each, transposed
from fsu_dask.simd.lanes import prefetch_address
from fsu_dask.simd.straight import DOUBLE, INT, Emit, Straight, pointer, read, straight_code, write
from fsu_dask.simd.tiles import picked
from fsu_dask.stages.sums.fused_locating import BatchCode, BatchShape, locate_batch
from fsu_dask.stages.sums.locating import ON_LATTICE, Locator
from fsu_dask.stages.sums.recipe import Recipe
from fsu_dask.stages.sums.window_lattice import OUTSIDE

MISSED = -1
# Adding one value over and over errs the same way each time, so a cell hands its sums on to a
# compensated total after this many points.
FULL = 256.0
MOST_NUMBERS = 2**31  # of a locator, since guesses are kept in 32 bits
AHEAD = 24  # points whose cells are fetched before their turn
_MOST_CHANNELS = 64
# Compiling takes about as long as the loops do for this many points, whatever their channels.
_COMPILING = 8_000_000
_CACHE_LINE = 64
Products = Sequence[Sequence[int]]


def fused_code(
    recipe: Recipe, cells: Locator, columns: Columns, n_channels: int, size: int, prefetches: bool
) -> Straight:
    """For batches of this `size` of these `columns`, which are about to be added."""
    if recipe.envelopes is not None or n_channels > _MOST_CHANNELS:
        return Straight()
    is_packed = tuple(column.strides[0] == 8 for column in columns)
    shape = BatchShape(tuple(cells.axes[:, ON_LATTICE].tolist()), is_packed, n_channels, size)
    code = straight_code(shape, recipe.products.tobytes(), prefetches)
    if not code.address:
        writer = partial(_fused, shape, recipe.products.tolist(), prefetches)
        code.count(len(columns[0]) / _COMPILING, writer)
    return code


def _fused(shape: BatchShape, products: Products, prefetches: bool) -> tuple[Emit, int]:
    def emit(
        builder: Any, places: Any, first: Any, rows: Any, position: Any, records: Any, spare: Any,
        centres: Any, tensor: Any, *locator: Any,
    ) -> Any:  # fmt: skip
        """Returns `MISSED`, or how many positions of full cells it has put in `records`."""
        batch = BatchCode(builder, shape, places, first, rows, position, records)
        for axis in range(len(shape.on_lattice)):
            with builder.if_then(builder.not_(locate_batch(batch, axis, *locator)), likely=False):
                builder.ret(INT(MISSED))
        return _scatter(batch, products, prefetches, centres, tensor, spare)

    return emit, 8 + len(Locator._fields)


def _scatter(
    batch: BatchCode, products: Products, prefetches: bool, centres: Any, tensor: Any, spare: Any
) -> Any:
    """As `adding._scatter`. A point that is in no cell goes to the `spare` row."""
    b, n_axes, n_full = batch.builder, len(batch.shape.on_lattice), Carried(INT(0))
    others = range(n_axes, len(batch.shape.is_packed))
    columns = [(batch.column(k), batch.splat(centres, 8 * k)) for k in others]
    for point in range(AHEAD * prefetches):
        _prefetch(batch, tensor, INT(8 * point))
    with batch.fours(n_full) as at:
        for lane in range(LANES * prefetches):
            _prefetch(batch, tensor, b.add(at, INT(8 * (AHEAD + lane))))
        factors = [read(b, batch.row(axis), at, FOUR) for axis in range(n_axes)]
        factors += [b.fsub(column(at), centre) for column, centre in columns]
        stripes = _by_point(b, _multiplied_out(b, factors, products, batch.shape.n_channels))
        n_full.next = n_full.value
        for lane in range(LANES):
            position = read(b, b.add(batch.position, at), 8 * lane, INT)
            is_inside = b.icmp_unsigned("<", position, INT(OUTSIDE))
            cell = b.select(is_inside, b.add(tensor, b.mul(position, INT(8))), spare)
            for channel, addends in stripes:
                total = b.fadd(read(b, cell, 8 * channel, addends[lane].type), addends[lane])
                write(b, total, cell, 8 * channel)
            is_full = b.fcmp_ordered(">=", b.extract_element(total, INT(0)), DOUBLE(FULL))
            n_full.next = _noted(batch, is_full, position, n_full.next)
    return n_full.next


def _multiplied_out(
    builder: Any, factors: Sequence[Any], products: Products, n_channels: int
) -> list[Any]:
    """As `recipe.multiply_out`. A channel that no product fills stays zero."""
    rows = {0: each(1), **dict(enumerate(factors, n_channels))}
    for row, left, right in products:
        rows[row] = builder.fmul(rows[left], rows[right]) if left else rows[right]
    return [rows.get(channel, each(0)) for channel in range(n_channels)]


def _by_point(builder: Any, channels: Sequence[Any]) -> list[tuple[int, list[Any]]]:
    """Stripes of four, two or one channels: the first of each, and its vector for each point.

    That of channel 0, the count, comes last.
    """
    stripes, first = [], 0
    while first < len(channels):
        width = next(own for own in (4, 2, 1) if first + own <= len(channels))
        own = channels[first : first + width]
        if width == LANES:
            stripes.append((first, transposed(builder, own)))
        else:
            lanes = ([lane, LANES + lane][:width] for lane in range(LANES))
            stripes.append((first, [picked(builder, own[0], own[-1], at) for at in lanes]))
        first += width
    return stripes[::-1]


def _noted(batch: BatchCode, is_full: Any, position: Any, count: Any) -> Any:
    """The number of records, once a full cell has been added to them."""
    b, before = batch.builder, batch.builder.block
    with b.if_then(is_full, likely=False):
        write(b, position, batch.records, b.mul(count, INT(8)))
        more, noting = b.add(count, INT(1)), b.block
    after = b.phi(INT)
    after.add_incoming(count, before)
    after.add_incoming(more, noting)
    return after


def _prefetch(batch: BatchCode, tensor: Any, at: Any) -> None:
    b, last = batch.builder, 8 * (batch.shape.n_channels - 1)
    cell = b.add(tensor, b.mul(read(b, batch.position, at, INT), INT(8)))
    for offset in sorted({*range(0, last, _CACHE_LINE), last}):
        prefetch_address(b, pointer(b, cell, offset))
