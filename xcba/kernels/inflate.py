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
    tile: tuple[int, int, int],
    height: int,
    corner: tuple[int, int],
    samples: Array,
    out: Array,
    scratch: Array,
) -> int:
    """Fill `out` from the cells at `corner` on. Give libdeflate's code for a fault, or 0.

    `libdeflate` holds the addresses of its zlib decompressor and of that one's state. `pieces` has
    each tile's address and size, by row and column, for an image of `height` rows. `tile` is the
    rows, the columns and a cell's bytes, and `scratch` has room for one. `out` is bytes by band,
    row, column and byte, and `samples` says where in a cell each band starts.
    """
    (function, state), (rows, columns, cell), size = libdeflate, tile, out.shape[3]
    first, spare, line = np.int64(out.ctypes.data), np.int64(scratch.ctypes.data), columns * cell
    # libdeflate notes a tile's length after the room for its cells.
    note = spare + scratch.nbytes - 8
    for down in range(pieces.shape[0]):
        for across in range(pieces.shape[1]):
            top, left = down * rows - corner[0], across * columns - corner[1]
            direct = left == 0 and line == out.strides[1] and cell == size
            direct &= top >= 0 and top + rows <= out.shape[1]
            target = first + top * line if direct else spare
            source, length = pieces[down, across, 0], pieces[down, across, 1]
            fault = call_c(function, (state, source, length, target, rows * line, note))
            if fault:
                return fault
            if scratch[-1] < min(rows, height - down * rows) * line:
                return _TOO_SHORT
            start, stop = max(left, 0), min(left + columns, out.shape[2])
            for band in range(0 if direct else len(samples)):
                for row in range(max(top, 0), min(top + rows, out.shape[1])):
                    _pick(
                        first + band * out.strides[0] + row * out.strides[1] + start * size,
                        spare + (row - top) * line + (start - left) * cell + samples[band],
                        stop - start,
                        size,
                        cell,
                    )
    return 0


@kernel(inner=True)
def _pick(target: int, source: int, count: int, size: int, step: int) -> None:
    """Copy values that lie `step` bytes apart. A copy of a constant size is one instruction."""
    if size == step:
        copy(target, source, count * size)
    elif size == 4:
        for i in range(count):
            copy(target + 4 * i, source + i * step, 4)
    elif size == 2:
        for i in range(count):
            copy(target + 2 * i, source + i * step, 2)
    else:
        for i in range(count):
            copy(target + size * i, source + i * step, size)
