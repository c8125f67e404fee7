"""Fetch a GeoTIFF's tiles or strips apart from decoding them.

GDAL does both at once, so it cannot ask ahead, and opening the file for each block costs as much
as inflating it. It still reads the header's meaning, and any file that is not laid out as usual.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product, repeat

import numpy as np
from deflate import DeflateError, zlib_decompress

from xcba.arrays import Array
from xcba.files import tags as t
from xcba.files.gdal import open_bytes
from xcba.files.memory import blank
from xcba.files.paths import Location
from xcba.files.ranges import fetch

# The start and stop of the rows, and of the columns.
Window = tuple[tuple[int, int], tuple[int, int]]
_Piece = bytes | memoryview
_DEFLATE = (8, 32946)
# No compression, and PackBits.
_UNCHECKED = (1, 32773)
# Codecs whose pieces need no other tags: those, LZW, LZMA and zstd.
_CODECS = (*_DEFLATE, *_UNCHECKED, 5, 34925, 50000)
# Bytes between two pieces that are fetched rather than asked for apart.
_GAP = 2**12
# Strips are inflated about this many bytes at a time, which stay in cache until they are placed.
_HOT = 2**18
_WIDE = 256


@dataclass(frozen=True, eq=False)
class Tiff:
    """A TIFF's first image. `offsets` and `sizes` are by plane, row of tiles and tile.

    A strip is a tile of the whole width. `samples` counts the bands that share a tile. The
    file holds a mask if it is `masked`, and its own place on the ground if it is `placed`.
    """

    place: Location
    tags: t.Tags
    shape: tuple[int, int]
    tile: tuple[int, int]
    samples: int
    dtype: np.dtype
    masked: bool
    placed: bool
    offsets: Array
    sizes: Array

    @staticmethod
    def of(place: Location, images: Sequence[t.Tags]) -> "Tiff | None":
        """Describe the first of a file's images, if its layout is a common one."""
        tags, one = images[0], partial(t.number, images[0])
        numbers = {tag: values for tag, values in tags.items() if values.dtype.kind == "u"}
        shape, bands, tiled = (one(t.HEIGHT), one(t.WIDTH)), one(t.SAMPLES, 1), t.TILE_WIDTH in tags
        tile = (min(one(t.STRIP_ROWS, shape[0]), shape[0]), shape[1])
        tile = (one(t.TILE_HEIGHT), one(t.TILE_WIDTH)) if tiled else tile
        kind = f"{' uif'[one(t.FORMAT, 1)]}{one(t.BITS) / 8:g}" if one(t.FORMAT, 1) < 4 else ""
        if (
            kind not in ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")
            or one(t.COMPRESSION, 1) not in _CODECS
            or one(t.PHOTOMETRIC) > 3
            or one(t.FILL_ORDER, 1) != 1
            # A mask may lie among those, unseen.
            or any(t.INNER_IMAGES in image for image in images)
            or not all((*shape, *tile, bands))
        ):
            return None
        planes = bands if one(t.PLANAR, 1) == 2 else 1
        counts = (planes, -(-shape[0] // tile[0]), -(-shape[1] // tile[1]))
        names = (t.TILE_OFFSETS, t.TILE_SIZES) if tiled else (t.STRIP_OFFSETS, t.STRIP_SIZES)
        if any(len(numbers.get(name, ())) != counts[0] * counts[1] * counts[2] for name in names):
            return None
        kept = {t.COMPRESSION: one(t.COMPRESSION, 1), t.PREDICTOR: one(t.PREDICTOR, 1)}
        kept |= {t.BITS: one(t.BITS), t.FORMAT: one(t.FORMAT, 1), t.SAMPLES: bands // planes}
        kept |= (
            {t.TILE_HEIGHT: tile[0], t.TILE_WIDTH: tile[1]} if tiled else {t.STRIP_ROWS: tile[0]}
        )
        own = {tag: np.array([value], "<u4") for tag, value in kept.items()}
        if t.NODATA in tags and tags[t.NODATA].dtype.kind == "S":
            own[t.NODATA] = tags[t.NODATA]
        marks = (t.KIND, t.PHOTOMETRIC, t.BITS, t.HEIGHT, t.WIDTH)
        masked = any([t.number(image, m) for m in marks] == [4, 4, 1, *shape] for image in images)
        placed = t.MATRIX in tags or {t.SCALE, t.TIE_POINT} <= tags.keys()
        tables = (numbers[name].reshape(counts) for name in names)
        return Tiff(
            place, own, shape, tile, bands // planes, np.dtype(f"<{kind}"), masked, placed, *tables
        )

    @property
    def form(self) -> tuple:
        """The shape, the tile's shape, the type and the number of bands."""
        return self.shape, self.tile, self.dtype.name, self.samples * len(self.offsets)

    @property
    def checks_itself(self) -> bool:
        """Whether bytes from the wrong offset would fail to decode."""
        return self.tags[t.COMPRESSION][0] not in _UNCHECKED

    def fetch(self, bands: Sequence[int], window: Window) -> Callable[[], Array]:
        """Fetch a window of bands that share their tiles. Calling the result decodes it."""
        plane = bands[0] - 1 if len(self.offsets) > 1 else 0
        down, across = (
            slice(start // n, -(-stop // n))
            for (start, stop), n in zip(window, self.tile, strict=True)
        )
        offsets, sizes = (v[plane, down, across].ravel() for v in (self.offsets, self.sizes))
        pieces = _pieces(self.place, offsets.astype(np.int64), sizes.astype(np.int64))
        # The pieces make an image of their own, which starts at the first one's corner.
        top, left = down.start * self.tile[0], across.start * self.tile[1]
        height = min(down.stop * self.tile[0], self.shape[0]) - top
        width = min(across.stop * self.tile[1], self.shape[1]) - left
        inner = (window[0][0] - top, window[0][1] - top), (window[1][0] - left, window[1][1] - left)
        samples = [band - 1 - plane for band in bands]
        return partial(replace(self, shape=(height, width))._decode, pieces, samples, inner)

    def _decode(self, pieces: list[_Piece], samples: list[int], window: Window) -> Array:
        out = blank((len(samples), *(stop - start for start, stop in window)), self.dtype)
        # GDAL is the quicker at undoing a predictor, and at placing many small tiles.
        plain = self.tags[t.COMPRESSION][0] in _DEFLATE and self.tags[t.PREDICTOR][0] == 1
        plain &= self.tile[1] >= min(self.shape[1], _WIDE)
        # GDAL reads some streams that break the rules, and says what is wrong with others.
        with suppress(DeflateError):
            if plain and all(pieces):
                for corner, cells in self._inflated(pieces):
                    _place(cells, corner, samples, window, out)
                return out
        with open_bytes(self._assembled(pieces), self.place) as raster:
            return raster.read([sample + 1 for sample in samples], window=window, out=out)

    def _inflated(self, pieces: list[_Piece]) -> Iterator[tuple[tuple[int, int], Array]]:
        """Give each tile or group of strips as (rows, columns, samples), after its corner."""
        (rows, columns), across = self.tile, -(-self.shape[1] // self.tile[1])
        line = columns * self.samples * self.dtype.itemsize
        group = 1 if across > 1 else max(_HOT // (rows * line), 1)
        for down, over in product(range(0, len(pieces) // across, group), range(across)):
            first, row = down * across + over, down * rows
            parts = list(map(zlib_decompress, pieces[first : first + group], repeat(rows * line)))
            needed = min(len(parts) * rows, self.shape[0] - row) * line
            data = parts[0] if len(parts) == 1 else bytearray().join(parts)
            if len(data) < needed or len(data) - len(parts[-1]) != (len(parts) - 1) * rows * line:
                raise DeflateError("a tile is too short")
            cells = np.frombuffer(data, self.dtype, needed // self.dtype.itemsize)
            yield (row, over * columns), cells.reshape(-1, columns, self.samples)

    def _assembled(self, pieces: list[_Piece]) -> bytes:
        tags = {t.HEIGHT: [self.shape[0]], t.WIDTH: [self.shape[1]], t.PHOTOMETRIC: [1]}
        if self.samples > 1:
            tags[t.EXTRA_SAMPLES] = [0] * (self.samples - 1)
        own = self.tags | {tag: np.array(values, "<u4") for tag, values in tags.items()}
        # rasterio warns of a raster that has no place.
        own |= {t.SCALE: np.array([2, 2, 0], "<f8"), t.TIE_POINT: np.zeros(6, "<f8")}
        return t.assembled(own, pieces)


def _place(
    cells: Array, corner: tuple[int, int], samples: list[int], window: Window, out: Array
) -> None:
    """Copy what lies within a window to the array that holds it."""
    inner, outer = [], []
    for at, size, (first, last) in zip(corner, cells.shape, window, strict=False):
        start, stop = max(at, first), min(at + size, last)
        inner.append(slice(start - at, stop - at))
        outer.append(slice(start - first, stop - first))
    for band, sample in zip(out, samples, strict=True):
        band[*outer] = cells[..., sample][*inner]


def _pieces(place: Location, offsets: Array, sizes: Array) -> list[_Piece]:
    """Fetch stretches of a file. Those that lie side by side come in one request."""
    order = np.argsort(offsets, kind="stable")
    order = order[sizes[order] > 0]
    starts, stops = offsets[order], offsets[order] + sizes[order]
    apart = np.flatnonzero(starts[1:] > np.maximum.accumulate(stops)[:-1] + _GAP) + 1
    runs = [slice(a, b) for a, b in pairwise([0, *apart.tolist(), len(order)]) if b > a]
    requests = [("", int(starts[run.start]), int(stops[run].max())) for run in runs]
    pieces: list[_Piece] = [b""] * len(offsets)
    for run, (_, start, stop), data in zip(runs, requests, fetch(place, requests), strict=True):
        if data is None:
            raise FileNotFoundError("it is no longer there")
        if len(data) != stop - start:
            raise OSError("it ends before its tiles do")
        view, spans = memoryview(data), (starts[run] - start, stops[run] - start)
        for k, a, b in zip(order[run].tolist(), *(v.tolist() for v in spans), strict=True):
            pieces[k] = view[a:b]
    return pieces
