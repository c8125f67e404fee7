"""Kernels that walk a block's layers in tiles small enough to stay in cache.

Layers arrive as addresses, with a flag for float64 (else float32): see `xcba.statistics.columns`.
"""

import numpy as np

from xcba.arrays import HUGE, Array
from xcba.kernels.jit import kernel
from xcba.kernels.simd import (
    LANES,
    doubles,
    element,
    fma,
    magnitude,
    pick,
    prefetch,
    singles,
    splat,
    store,
    total,
)

TILE = 1024
# Cells that are kept or left out together: a cache line of float32.
_LINE = 16
# Cells of a tile whose products are summed at a time. Wide vectors need every row in the nearest
# cache; narrow ones need only four, and gain from longer loops.
_NEAR = 128 if LANES == 8 else 512
# Tiles between moves of the centre to the running mean.
_RECENTRE = 64
# Columns of products summed at a time. Machines with narrower vectors have half the registers.
_ACROSS = 4 if LANES == 8 else 2


def scratch(rows: int, length: int = TILE) -> Array:
    """Make a tile. Rows start on a cache line, and a spare line puts them in different sets."""
    length += 8
    buffer = np.empty(rows * length + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + rows * length].reshape(rows, length)


def extremes(layers: int) -> Array:
    """Make each lane's running minimum and maximum for each layer, and room for a trial of them."""
    ends = np.empty((2, layers, 2, LANES))
    ends[:, :, 0], ends[:, :, 1] = np.inf, -np.inf
    return ends


@kernel(inner=True)
def _stretch(
    address: int, wide: bool, start: int, n: int, tile: Array, row: int
) -> tuple[int | np.int64, bool]:
    """Locate n values in whole lines. A ragged end is copied to a row and padded with NaN."""
    if n % _LINE == 0:
        return address + start * (8 if wide else 4), wide
    for i in range(n + _LINE - n % _LINE):
        tile[row, i] = element(address, wide, start + i) if i < n else np.nan
    return np.int64(tile.ctypes.data) + row * tile.strides[0], True


@kernel(inner=True)
def _screen(source: int, wide: bool, n: int, roots: int) -> int:
    """Zero the roots where a layer is missing, and count those that are left."""
    zero, count = splat(0), splat(0)
    for i in range(0, n + -n % _LINE, LANES):
        value = doubles(source, i) if wide else singles(source, i)
        root = pick(magnitude(value), splat(HUGE), doubles(roots, i), zero)
        store(roots, i, root)
        count = count + pick(zero, root, splat(1), zero)
    return int(total(count))


@kernel(inner=True)
def _centre(
    source: int,
    wide: bool,
    live: int,
    length: int,
    middle: float,
    roots: int,
    row: int,
    ends: int,
    trial: int,
) -> bool:
    """Write √w (x - middle) of the live lines, and the widened range.

    Say whether no value that has a root is missing.
    """
    zero, size, centre = splat(0), splat(0), splat(middle)
    low, high = doubles(ends, 0), doubles(ends, LANES)
    stand_in, itemsize = low, 8 if wide else 4
    for line in range(length // _LINE):
        at, squares = source + int(element(live, True, line)) * itemsize, zero
        prefetch(at + TILE * itemsize)
        for k in range(_LINE // LANES):
            i, root = k * LANES, doubles(roots, line * _LINE + k * LANES)
            value = pick(zero, root, doubles(at, i) if wide else singles(at, i), stand_in)
            low, high = pick(value, low, value, low), pick(high, value, value, high)
            squares = fma(value, value, squares)
            store(row, line * _LINE + i, (value - centre) * root)
        size = size + squares
    store(trial, 0, low)
    store(trial, LANES, high)
    return total(size) < HUGE * HUGE


@kernel()
def fill(
    address: Array,
    wide: Array,
    start: int,
    n: int,
    valid: Array,
    centre: Array,
    ends: Array,
    tile: Array,
) -> tuple[int, int | np.int64]:
    """Fill a tile with √w (x - centre), a row a layer, then a row of √w.

    The tile's last row holds the n cells' √w, and the one before is scratch. Lines with no
    valid cell are left out, and other invalid cells become zero. Most layers share their gaps,
    so only the first is screened unless another turns out to differ.

    Return the number of valid cells, and the length filled.
    """
    p, first, stride = len(address), np.int64(tile.ctypes.data), tile.strides[0]
    roots, given = first + p * stride, first + (len(tile) - 1) * stride
    kept, trial = np.int64(ends.ctypes.data), ends.strides[0]
    fresh, count, length = ends[0, 0, 0, 0] == np.inf, 0, np.int64(0)
    for careful in range(int(fresh), 2):
        for j in range(p if careful else 1):
            source, double = _stretch(address[j], wide[j], start, n, tile, j)
            count = _screen(source, double, n, given)
            if not count:
                return 0, 0
        whole, at, length = True, 0, np.int64(0)
        for i in range(0, n, _LINE):
            weight = splat(0)
            for k in range(_LINE // LANES):
                root = doubles(given, i + k * LANES)
                store(roots, length + k * LANES, root)
                weight = weight + root
            tile[-2, length // _LINE] = i
            length += _LINE * (total(weight) > 0)
        while fresh and tile[-1, at] == 0:
            at += 1
        for j in range(p):
            own, row = kept + j * ends.strides[1], first + j * stride
            if fresh:
                # The first valid cell ever seen sets the centre and the range.
                centre[j] = element(address[j], wide[j], start + at)
                store(own, 0, splat(centre[j]))
                store(own, LANES, splat(centre[j]))
            source, double = _stretch(address[j], wide[j], start, n, tile, j)
            whole &= _centre(
                source, double, given - stride, length, centre[j], roots, row, own, own + trial
            )
        if whole:
            break
    for i in range(0, 2 * p * LANES, LANES):
        store(kept, i, doubles(kept + trial, i))
    for i in range(n):
        valid[np.uint64(start + i)] = element(given, True, i) > 0
    return count, length


@kernel(inner=True)
def _products(first: int, stride: int, start: int, stop: int, size: int, sums: int) -> None:
    """Add the lower triangle of tile · tileᵀ to `sums`, as many at a time as stay in registers.

    `sums` holds a vector for each entry, column by column.
    """
    step, column = stride // 8, 8 * LANES * size
    for a in range(0, size, 4):
        ours = first + a * stride
        _triangle(ours, step, start, stop, sums + a * (column + 8 * LANES), column)
        for b in range(0, a, _ACROSS):
            theirs, at = first + b * stride, sums + b * column + 8 * LANES * a
            s0, s1 = _taken(at), _taken(at + column)
            s2, s3 = (
                (_taken(at + 2 * column), _taken(at + 3 * column)) if _ACROSS == 4 else (s0, s1)
            )
            for i in range(start, stop, LANES):
                a0, a1 = doubles(ours, i), doubles(ours, i + step)
                a2, a3 = doubles(ours, i + 2 * step), doubles(ours, i + 3 * step)
                s0 = _add(doubles(theirs, i), a0, a1, a2, a3, s0)
                s1 = _add(doubles(theirs, i + step), a0, a1, a2, a3, s1)
                if _ACROSS == 4:
                    s2 = _add(doubles(theirs, i + 2 * step), a0, a1, a2, a3, s2)
                    s3 = _add(doubles(theirs, i + 3 * step), a0, a1, a2, a3, s3)
            _put(at, s0)
            _put(at + column, s1)
            if _ACROSS == 4:
                _put(at + 2 * column, s2)
                _put(at + 3 * column, s3)


@kernel(inner=True)
def _triangle(ours: int, step: int, start: int, stop: int, at: int, column: int) -> None:
    """Add the products of four rows with each other, each pair once."""
    s0, s1 = _taken(at), _taken(at + column)
    s2, s3 = _taken(at + 2 * column), _taken(at + 3 * column)
    for i in range(start, stop, LANES):
        a0, a1 = doubles(ours, i), doubles(ours, i + step)
        a2, a3 = doubles(ours, i + 2 * step), doubles(ours, i + 3 * step)
        s0 = _add(a0, a0, a1, a2, a3, s0)
        s1 = s1[0], fma(a1, a1, s1[1]), fma(a1, a2, s1[2]), fma(a1, a3, s1[3])
        s2 = s2[0], s2[1], fma(a2, a2, s2[2]), fma(a2, a3, s2[3])
        s3 = s3[0], s3[1], s3[2], fma(a3, a3, s3[3])
    _put(at, s0)
    _put(at + column, s1)
    _put(at + 2 * column, s2)
    _put(at + 3 * column, s3)


@kernel(inner=True)
def _add(x: float, a: float, b: float, c: float, d: float, sums: tuple) -> tuple:
    return fma(x, a, sums[0]), fma(x, b, sums[1]), fma(x, c, sums[2]), fma(x, d, sums[3])


@kernel(inner=True)
def _taken(at: int) -> tuple:
    return doubles(at, 0), doubles(at, LANES), doubles(at, 2 * LANES), doubles(at, 3 * LANES)


@kernel(inner=True)
def _put(at: int, sums: tuple) -> None:
    for k in range(4):
        store(at, k * LANES, sums[k])


@kernel(inner=True)
def _deposit(sums: int, gram: Array) -> None:
    """Move the lanes' sums into `gram`."""
    for b in range(len(gram)):
        for a in range(b, len(gram)):
            at = (b * len(gram) + a) * LANES
            gram[np.uint64(a), np.uint64(b)] += total(doubles(sums, at))
            store(sums, at, splat(0))


@kernel()
def recentre(gram: Array, centre: Array) -> None:
    """Move the centre to the running mean, so that later sums lose no digits."""
    p = len(centre)
    weight = gram[p, p]
    if weight <= 0:
        return
    for j in range(p):
        moved = centre[j] + gram[p, j] / weight
        shift = moved - centre[j]
        centre[j] = moved
        gram[j, j] += shift * (shift * weight - 2 * gram[p, j])
        for k in range(j):
            gram[j, k] -= shift * gram[p, k]
        for k in range(j + 1, p):
            gram[k, j] -= shift * gram[p, k]
        gram[p, j] -= shift * weight


@kernel()
def accumulate(
    address: Array,
    wide: Array,
    roots: Array,
    valid: Array,
    centre: Array,
    ends: Array,
    tile: Array,
    lanes: Array,
    gram: Array,
) -> int:
    """Sum a block's weighted products about `centre`, and return its number of valid cells.

    `roots` holds √w for each row of the block. It is as long as the row, or one long.
    `lanes` is zero, with room for a vector for each entry of `gram`.
    """
    cells, used, first = 0, 0, np.int64(tile.ctypes.data)
    (rows, each), sums = roots.shape, np.int64(lanes.ctypes.data)
    width, target = len(valid) // rows, first + (len(tile) - 1) * tile.strides[0]
    for row in range(rows):
        for column in range(0, width, TILE):
            n = min(TILE, width - column)
            source = np.int64(roots.ctypes.data)
            if each > 1:
                source = _stretch(source, each > 1, row * width + column, n, tile, len(tile) - 1)[0]
            for i in range(0, n + -n % _LINE, LANES):
                store(target, i, doubles(source, i) if each > 1 else splat(roots[row, 0]))
            count, length = fill(address, wide, row * width + column, n, valid, centre, ends, tile)
            if count:
                for i in range(0, length, _NEAR):
                    _products(first, tile.strides[0], i, min(i + _NEAR, length), len(gram), sums)
                cells, used = cells + count, used + 1
            last = row == rows - 1 and column + n == width
            if last or (count and used % _RECENTRE == 1):
                _deposit(sums, gram)
                recentre(gram, centre)
    return cells


@kernel()
def accumulate_parts(
    address: Array,
    wide: Array,
    roots: Array,
    edges: Array,
    valid: Array,
    centres: Array,
    ends: Array,
    tile: Array,
    lanes: Array,
    grams: Array,
    counts: Array,
) -> None:
    """Run `accumulate` on the cells between each two `edges`. `address` is overwritten."""
    for k in range(len(grams)):
        start, stop = edges[k], edges[k + 1]
        if stop > start:
            own, flags = roots[start:stop].reshape(1, stop - start), valid[start:stop]
            counts[k] = accumulate(
                address, wide, own, flags, centres[k], ends[k], tile, lanes, grams[k]
            )
        for j in range(len(address)):
            address[j] += (stop - start) * (8 if wide[j] else 4)
