"""A map's cells by tile while its GeoTIFF is made, and its overviews."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from xcba.arrays import Array
from xcba.files.memory import blank
from xcba.layers.parallel import all_in_parallel

# Bands, and the start and stop of the rows and of the columns.
_Box = tuple[Array, tuple[int, int], tuple[int, int]]
# Bands that are shrunk at a time.
_BANDS = 16


class Shelf:
    """Keeps arrays until they are wanted: in a scratch file if it has one, else in memory."""

    def __init__(self, scratch: IO[bytes] | None) -> None:
        self._scratch, self._lock = scratch, threading.Lock()

    def keep(self, values: Array) -> Array | int:
        """Give a ticket for an array."""
        if self._scratch is None:
            return values
        data = np.ascontiguousarray(values).data
        with self._lock:
            start = self._scratch.seek(0, 2)
            self._scratch.write(data)
        return start

    def take(self, ticket: Array | int, bands: Array, shape: list[int], dtype: np.dtype) -> Array:
        """Give back a run of an array's bands, each of which has this shape."""
        if not isinstance(ticket, int):
            return ticket[bands[0] : bands[-1] + 1]
        assert self._scratch is not None
        values = blank((len(bands), *shape), dtype)
        with self._lock:
            self._scratch.seek(ticket + int(bands[0]) * values[0].nbytes)
            if self._scratch.readinto(values.data) != values.nbytes:  # type: ignore[attr-defined]
                raise OSError("its scratch file is cut short")
        return values


class Level:
    """The map at one resolution, as (bands, rows, columns). A cell that was never put is NaN."""

    def __init__(
        self, shape: tuple[int, int, int], dtype: DTypeLike, tile: int, shelf: Shelf
    ) -> None:
        self.shape, self.dtype, self.tile, self._shelf = shape, np.dtype(dtype), tile, shelf
        self._pieces: defaultdict[tuple[int, int], list[tuple[_Box, Array | int]]]
        self._pieces = defaultdict(list)

    @property
    def corners(self) -> list[tuple[int, int]]:
        """Each tile's first row and column, in a file's order."""
        return list(product(range(0, self.shape[1], self.tile), range(0, self.shape[2], self.tile)))

    def put(self, bands: Array, top: int, left: int, values: Array) -> None:
        """Set a box of cells, once. Its `bands` ascend."""
        rows, columns = (top, top + values.shape[1]), (left, left + values.shape[2])
        for down, across in product(self._cut(rows), self._cut(columns)):
            part = values[:, _from(down, top), _from(across, left)]
            key = down[0] // self.tile, across[0] // self.tile
            self._pieces[key].append(((bands, down, across), self._shelf.keep(part)))

    def get(self, bands: range, rows: tuple[int, int], columns: tuple[int, int]) -> Array:
        """Give a box of cells, which may reach past the last row and column."""
        out = blank((len(bands), rows[1] - rows[0], columns[1] - columns[0]), self.dtype)
        out.fill(np.nan)
        for down, across in product(self._cut(rows), self._cut(columns)):
            key = down[0] // self.tile, across[0] // self.tile
            for (own, *spans), ticket in self._pieces.get(key, ()):
                inner = np.arange(*own.searchsorted([bands.start, bands.stop]))
                r, c = map(_overlap, spans, (down, across))
                if len(inner) and r[0] < r[1] and c[0] < c[1]:
                    piece = self._shelf.take(ticket, inner, [b - a for a, b in spans], self.dtype)
                    part = piece[:, _from(r, spans[0][0]), _from(c, spans[1][0])]
                    out[own[inner] - bands.start, _from(r, rows[0]), _from(c, columns[0])] = part
        return out

    def halved(self, *, nearest: bool) -> "Level":
        """Make the next overview, from means by area or from the `nearest` cells."""
        count, height, width = self.shape
        shape = (count, max(height // 2, 1), max(width // 2, 1))
        half = Level(shape, self.dtype, self.tile, self._shelf)
        groups = [range(k, min(k + _BANDS, count)) for k in range(0, count, _BANDS)]
        all_in_parallel(partial(self._shrink, half, nearest, groups), half.corners)
        return half

    def _shrink(
        self, half: "Level", nearest: bool, groups: list[range], corner: tuple[int, int]
    ) -> None:
        from xcba.kernels import images

        down, across = (
            _sources(np.arange(at, min(at + self.tile, new)), old, new, nearest)
            for at, old, new in zip(corner, self.shape[1:], half.shape[1:], strict=True)
        )
        rows, columns = ((int(at.min()), int(at.max()) + 1) for at, _ in (down, across))
        taps = (down[0] - rows[0], down[1]), (across[0] - columns[0], across[1])
        for bands in groups:
            values = self.get(bands, rows, columns)
            out = np.empty((len(bands), len(down[0]), len(across[0])), self.dtype)
            images.shrink(values, *taps, np.empty((2, values.shape[2])), out)
            half.put(np.array(bands), *corner, out)

    def _cut(self, span: tuple[int, int]) -> Iterator[tuple[int, int]]:
        """Split rows or columns where tiles meet."""
        for start in range(span[0] - span[0] % self.tile, span[1], self.tile):
            yield _overlap(span, (start, start + self.tile))


def _overlap(one: tuple[int, int], other: tuple[int, int]) -> tuple[int, int]:
    return max(one[0], other[0]), min(one[1], other[1])


def _from(span: tuple[int, int], origin: int) -> slice:
    return slice(span[0] - origin, span[1] - origin)


def _sources(wanted: Array, old: int, new: int, nearest: bool) -> tuple[Array, Array]:
    """Give the old cells under some new ones along an axis, and how much of each is covered."""
    start, stop = wanted[:, None] * old, (wanted[:, None] + 1) * old
    if nearest:
        return (2 * start + new) // (2 * new), np.ones(start.shape)
    cells = start // new + np.arange(2 + old % 2)
    covered = np.minimum(stop, (cells + 1) * new) - np.maximum(start, cells * new)
    return np.minimum(cells, old - 1), np.maximum(covered, 0) / new
