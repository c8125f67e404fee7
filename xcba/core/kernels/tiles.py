"""Kernels that walk a block's layers in tiles small enough to stay in cache.

Layers arrive as addresses, with a flag for float64 (else float32): see `xcba.core.columns`.
"""

import numpy as np
from numba import carray

from xcba.core import Array
from xcba.core.columns import HUGE
from xcba.core.features import CLASS, FALL, LINEAR, RISE, STEP
from xcba.core.kernels.jit import kernel, pointer

TILE = 256
# Tiles between moves of the centre to the running mean.
_RECENTRE = 64


def scratch(rows: int, length: int = TILE) -> Array:
    """Make a tile. Rows start on a cache line, and a spare line puts them in different sets."""
    length += 8
    buffer = np.zeros(rows * length + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + rows * length].reshape(rows, length)


@kernel(inner=True)
def _screen(address: int, wide: bool, start: int, n: int, valid: Array) -> int:
    """Clear `valid` where a layer is missing, and count what is left."""
    count = 0
    if wide:
        doubles = carray(pointer(address + 8 * start), n, np.float64)
        for i in range(n):
            valid[i] &= abs(doubles[i]) < HUGE
            count += valid[i]
    else:
        singles = carray(pointer(address + 4 * start), n, np.float32)
        for i in range(n):
            valid[i] &= abs(singles[i]) < np.float32(HUGE)
            count += valid[i]
    return count


@kernel(inner=True)
def _load(address: int, wide: bool, start: int, n: int, tile: Array, j: int) -> int:
    """Copy a stretch of one layer into row j of the tile, and count its missing values."""
    missing = 0
    if wide:
        doubles = carray(pointer(address + 8 * start), n, np.float64)
        for i in range(n):
            tile[j, i] = doubles[i]
            missing += not abs(doubles[i]) < HUGE
    else:
        singles = carray(pointer(address + 4 * start), n, np.float32)
        for i in range(n):
            tile[j, i] = singles[i]
            missing += not abs(singles[i]) < np.float32(HUGE)
    return missing


@kernel()
def fill(
    address: Array,
    wide: Array,
    start: int,
    weights: Array,
    valid: Array,
    centre: Array,
    low: Array,
    high: Array,
    tile: Array,
) -> int:
    """Fill a tile with √w (x - centre), a row a layer, then a row of √w. Return its valid cells.

    `weights` and `valid` cover the tile's cells only. Cells that are not valid become zero.
    The first valid cell ever seen sets the centre.
    """
    p, n = len(address), len(valid)
    count = 0
    for i in range(n):
        valid[i] = weights[i] > 0
        count += valid[i]
    for j in range(p):
        if count and _load(address[j], wide[j], start, n, tile, j):
            count = _screen(address[j], wide[j], start, n, valid)
    if not count:
        return 0
    first = 0
    while not valid[first]:
        first += 1
    for i in range(n):
        tile[p, i] = np.sqrt(weights[i]) if valid[i] else 0.0
    for j in range(p):
        stand_in = tile[j, first]
        if low[j] > high[j]:
            centre[j] = stand_in
        if count < n:
            for i in range(n):
                tile[j, i] = tile[j, i] if valid[i] else stand_in
        # A count vectorises where a running minimum does not, and few tiles widen the range.
        least, most, middle, beyond = low[j], high[j], centre[j], 0
        for i in range(n):
            beyond += (tile[j, i] < least) | (tile[j, i] > most)
        for i in range(n if beyond else 0):
            least = tile[j, i] if tile[j, i] < least else least
            most = tile[j, i] if tile[j, i] > most else most
        low[j], high[j] = least, most
        row, roots = tile[j], tile[p]
        for i in range(n):
            row[i] = (row[i] - middle) * roots[i]
    return count


@kernel(inner=True, fastmath=True)
def _products(tile: Array, n: int, gram: Array) -> None:
    """Add the lower triangle of tile · tileᵀ, four rows by four so that sums stay in registers."""
    for a in range(0, len(tile), 4):
        for b in range(0, a + 1, 4):
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0.0
            s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
            for i in range(n):
                a0, a1, a2, a3 = tile[a, i], tile[a + 1, i], tile[a + 2, i], tile[a + 3, i]
                b0, b1, b2, b3 = tile[b, i], tile[b + 1, i], tile[b + 2, i], tile[b + 3, i]
                s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
                s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
                s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
                s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
            sums = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
            for k in range(16):
                gram[a + k // 4, b + k % 4] += sums[k]


@kernel()
def recentre(gram: Array, centre: Array) -> None:
    """Move the centre to the running mean, so that later sums lose no digits."""
    p = len(centre)
    total = gram[p, p]
    if total <= 0:
        return
    for j in range(p):
        moved = centre[j] + gram[p, j] / total
        shift = moved - centre[j]
        centre[j] = moved
        gram[j, j] += shift * (shift * total - 2 * gram[p, j])
        for k in range(j):
            gram[j, k] -= shift * gram[p, k]
        for k in range(j + 1, p):
            gram[k, j] -= shift * gram[p, k]
        gram[p, j] -= shift * total


@kernel()
def accumulate(
    address: Array,
    wide: Array,
    weights: Array,
    valid: Array,
    centre: Array,
    low: Array,
    high: Array,
    tile: Array,
    gram: Array,
) -> int:
    """Sum a block's weighted products about `centre`, and return its number of valid cells.

    `weights` has a row for each row of the block. It is as long as the row, or one long.
    """
    total, used = 0, 0
    rows, each = weights.shape
    width = len(valid) // rows
    uniform = np.empty(TILE)
    for row in range(rows):
        for i in range(TILE):
            uniform[i] = weights[row, 0]
        for column in range(0, width, TILE):
            n, start = min(TILE, width - column), row * width + column
            part = uniform[:n] if each == 1 else weights[row, column : column + n]
            count = fill(
                address, wide, start, part, valid[start : start + n], centre, low, high, tile
            )
            if count:
                _products(tile, n, gram)
                if used % _RECENTRE == 0:
                    recentre(gram, centre)
                total, used = total + count, used + 1
    return total


@kernel()
def evaluate(
    address: Array,
    wide: Array,
    frame: Array,
    terms: Array,
    knot: Array,
    coef: Array,
    constant: float,
    tile: Array,
    out: Array,
) -> None:
    """Add each term to its row of `out`, which is NaN where any layer is missing.

    `frame` holds each layer's centre and the limits to clamp it to. A row of `terms` holds a
    kind, two layers and a row of `out`; terms come in the order of their rows.
    """
    p, size = len(address), out.shape[1]
    total = tile[p]
    valid = np.empty(TILE, np.bool_)
    for start in range(0, size, TILE):
        n = count = min(TILE, size - start)
        for i in range(n):
            valid[i] = True
        for j in range(p):
            if count and _load(address[j], wide[j], start, n, tile, j):
                count = _screen(address[j], wide[j], start, n, valid)
            centre, low, high = frame[0, j], frame[1, j], frame[2, j]
            for i in range(n if count else 0):
                value = tile[j, i]
                value = low if value < low else value
                tile[j, i] = (high if value > high else value) - centre
        t = 0
        for row in range(len(out)):
            for i in range(n):
                total[i] = constant
            while count and t < len(terms) and terms[t, 3] == row:
                kind, a, b, k, c = terms[t, 0], terms[t, 1], terms[t, 2], knot[t], coef[t]
                x, y = tile[a], tile[b]
                if kind == LINEAR:
                    for i in range(n):
                        total[i] += c * x[i]
                elif kind == RISE:
                    for i in range(n):
                        total[i] += c * max(x[i] - k, 0.0)
                elif kind == FALL:
                    for i in range(n):
                        total[i] += c * max(k - x[i], 0.0)
                elif kind == STEP:
                    for i in range(n):
                        total[i] += c if x[i] > k else 0.0
                elif kind == CLASS:
                    for i in range(n):
                        total[i] += c if x[i] == k else 0.0
                else:
                    for i in range(n):
                        total[i] += c * x[i] * y[i]
                t += 1
            target = out[row, start : start + n]
            for i in range(n):
                target[i] = total[i] if valid[i] else np.nan
