"""Shrink a map for its overviews, and ready its tiles for compression."""

import numpy as np

from xcba.arrays import Array
from xcba.kernels.jit import kernel


@kernel()
def shrink(
    values: Array, down: tuple[Array, Array], across: tuple[Array, Array], sums: Array, out: Array
) -> None:
    """Take weighted means of the cells that are not NaN, in each band.

    `down` and `across` give each new row or column some old ones, and their weights. A weight may
    be zero. `sums` is room for two of the old rows.
    """
    (rows, row_weights), (columns, column_weights) = down, across
    totals, weights = sums[0], sums[1]
    for band in range(out.shape[0]):
        for i in range(out.shape[1]):
            for j in range(len(totals)):
                totals[j] = weights[j] = 0
            for k in range(rows.shape[1]):
                share, row = row_weights[i, k], values[band, rows[i, k]]
                for j in range(len(row) if share else 0):
                    value = np.float64(row[j])
                    known = value == value
                    kept, counted = (value, share) if known else (0.0, 0.0)
                    totals[j] += share * kept
                    weights[j] += counted
            for j in range(out.shape[2]):
                total = weight = 0.0
                for k in range(columns.shape[1]):
                    share, at = column_weights[j, k], np.uint64(columns[j, k])
                    if share:
                        total += share * totals[at]
                        weight += share * weights[at]
                mean = total / weight if weight else np.nan
                out[band, i, j] = mean


@kernel()
def predict_floats(bits: Array, samples: int, planes: Array, out: Array) -> None:
    """Apply TIFF's predictor 3 to rows of floats, given as unsigned integers.

    A row's bytes are sorted by significance, and each loses the one a cell before it. `planes` is
    room for a row, as (bytes of a value, values).
    """
    flat = planes.reshape(planes.size)
    for i in range(len(bits)):
        row, target = bits[i], out[i]
        for k in range(len(planes)):
            plane, shift = planes[k], np.uint8(8 * (len(planes) - 1 - k))
            for j in range(len(row)):
                plane[j] = row[j] >> shift
        for j in range(samples):
            target[j] = flat[j]
        later, rest = flat[samples:], target[samples:]
        for j in range(len(rest)):
            rest[j] = later[j] - flat[j]
