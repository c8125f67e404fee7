"""Layers as the kernels take them."""

from collections.abc import Iterable, Iterator

import numpy as np

from xcba.arrays import HUGE, Array, as_float, present
from xcba.files.memory import blank

_NONE = np.empty((0, 0))


class Columns:
    """Flat float layers of one length, with their addresses. It keeps the memory alive."""

    def __init__(self, layers: Iterable[Array]) -> None:
        if isinstance(layers, np.ndarray) and layers.ndim == 2:
            # One address does for a whole table, which counts when species number thousands.
            table = as_float(layers)
            self.arrays: Array | list[Array] = table
            self.size = table.shape[1]
            self.address = table.ctypes.data + self.size * table.itemsize * np.arange(len(table))
            self.wide = np.full(len(table), table.itemsize == 8)
            return
        self.arrays = [as_float(layer).reshape(-1) for layer in layers]
        if len({len(array) for array in self.arrays}) > 1:
            raise ValueError("layers differ in length")
        self.size = len(self.arrays[0])
        self.address = np.array([array.ctypes.data for array in self.arrays], np.int64)
        self.wide = np.array([array.itemsize == 8 for array in self.arrays])

    def __reduce__(self) -> tuple:
        # Addresses mean nothing in another process.
        return Columns, (self.arrays,)

    def part(self, start: int, stop: int) -> "Columns":
        """Give a stretch of the cells, without copying them."""
        return Columns(array[start:stop] for array in self.arrays)

    def whole(self, count: int, among: Array | None = None) -> Iterator[tuple[Array, "Columns"]]:
        """Give the cells where no layer is missing, up to `count` at a time, with their positions.

        `among` flags the cells that are wanted, if not all.
        """
        # Most layers share their gaps, so the rest are looked at once they are in cache.
        flags = present(self.arrays[0])
        cells = np.flatnonzero(flags if among is None else flags & among)
        for start in range(0, len(cells), count):
            table = self.take(at := cells[start : start + count])
            with np.errstate(over="ignore", invalid="ignore"):
                doubtful = not table.ravel() @ table.ravel() < HUGE
            if doubtful:
                filled = present(table).all(axis=0)
                at, table = at[filled], table.compress(filled, axis=1)
            if len(at):
                yield at, Columns(table)

    def take(self, index: Array) -> Array:
        """Gather some cells, as (layers, cells)."""
        from xcba.kernels import draw

        index = np.array(index, np.int64)
        # A negative position is huge without its sign.
        if len(index) and index.view(np.uint64).max() >= self.size:
            raise IndexError("a cell lies outside the block")
        wide, runs = self.wide.any(), np.empty(len(index) + 1, np.int64)
        out = blank((len(self.wide), len(index)), np.float64 if wide else np.float32)
        draw.gather(self.address, self.wide, index, runs, out.ctypes.data, out if wide else _NONE)
        return out
