"""Inflate a TIFF's tiles straight into a block."""

import numpy as np

from xcba.arrays import Array
from xcba.kernels.jit import kernel
from xcba.kernels.simd import call_c, copy

_TOO_SHORT = 2


@kernel()
def tiles(
    libdeflate: tuple[int, int],
    pieces: Array,
    predictor: int | None,
    height: int,
    corner: tuple[int, int],
    samples: Array,
    out: Array,
    scratch: Array,
    note: Array,
) -> int:
    """Fill `out` from the cells at `corner` on. Give libdeflate's code for a fault, or 0.

    `libdeflate` holds the addresses of its zlib decompressor and of that one's state, and `note`
    is where it writes a length. `pieces` has each tile's address and size, by row and column, for
    an image of `height` rows. Empty ones are passed over. `out` holds the `samples` as unsigned
    integers. `scratch` is of that type: a tile and one more row, by row, column and sample.
    """
    (function, state), rows, (columns, count) = libdeflate, len(scratch) - 1, scratch.shape[1:]
    first, spare, line = (
        np.int64(out.ctypes.data),
        np.int64(scratch.ctypes.data),
        scratch.strides[0],
    )
    lines, length = scratch.reshape(rows + 1, columns * count), np.int64(note.ctypes.data)
    for down in range(pieces.shape[0]):
        for across in range(pieces.shape[1]):
            top, left = down * rows - corner[0], across * columns - corner[1]
            direct = predictor is None and count == 1 and left == 0 and columns == out.shape[2]
            direct &= top >= 0 and top + rows <= out.shape[1]
            target = first + top * line if direct else spare
            source, size = pieces[down, across, 0], pieces[down, across, 1]
            if not size:
                continue
            fault = call_c(function, (state, source, size, target, rows * line, length))
            if fault:
                return fault
            if note[0] < min(rows, height - down * rows) * line:
                return _TOO_SHORT
            start, stop = max(left, 0), min(left + columns, out.shape[2])
            for row in range(max(top, 0), 0 if direct else min(top + rows, out.shape[1])):
                values = lines[row - top]
                # For None, Numba leaves this out, and compiles sooner.
                if predictor is not None:
                    if predictor == 2:
                        _add_up(values, count)
                    else:
                        values = _floats(values.view(np.uint8), count, lines[rows])
                for band in range(len(samples)):
                    at = (start - left) * count + samples[band]
                    _pick(values[at:], count, out[band, row, start:stop])
    return 0


@kernel(inner=True)
def _add_up(values: Array, step: int) -> None:
    """Turn differences from the value `step` before into values, modulo their type's range."""
    for first in range(step):
        total = np.uint64(0)
        for i in range(first, len(values), step):
            total += values[np.uint64(i)]
            values[np.uint64(i)] = total


@kernel(inner=True)
def _floats(stored: Array, step: int, out: Array) -> Array:
    """Undo predictor 3: differences of a row's bytes, which were sorted by significance."""
    _add_up(stored, step)
    for start in range(0, len(stored), len(out)):
        plane = stored[start : start + len(out)]
        for i in range(len(out)):
            out[i] = out[i] << np.uint8(8) | plane[i]
    return out


@kernel(inner=True)
def _pick(values: Array, step: int, out: Array) -> None:
    if step == 1:
        copy(np.int64(out.ctypes.data), np.int64(values.ctypes.data), out.nbytes)
    else:
        for i in range(len(out)):
            out[i] = values[np.uint64(i * step)]
