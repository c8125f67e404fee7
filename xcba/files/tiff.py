"""Fetch a GeoTIFF's tiles or strips apart from decoding them.

GDAL does both at once, so it cannot ask ahead, and opening the file for each block costs as much
as inflating it. It still reads the header's meaning, and any file that is not laid out as usual.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from xcba.arrays import Array
from xcba.files import tags as t
from xcba.files.paths import Location
from xcba.files.ranges import fetch

# The start and stop of the rows, and of the columns.
Window = tuple[tuple[int, int], tuple[int, int]]
_DEFLATE = (8, 32946)
# No compression, and PackBits.
_UNCHECKED = (1, 32773)
# Codecs whose pieces need no other tags: those, LZW, LZMA and zstd.
_CODECS = (*_DEFLATE, *_UNCHECKED, 5, 34925, 50000)
# Bytes between two pieces that are fetched rather than asked for apart.
_GAP = 2**12
_MEANING = (t.NODATA, t.METADATA, t.SCALE, t.TIE_POINT, t.MATRIX)


@dataclass(frozen=True, eq=False)
class Tiff:
    """A TIFF's first image. `offsets` and `sizes` are by plane, row of tiles and tile.

    A strip is a tile of the whole width. `samples` counts the bands that share a tile. The
    file holds a mask if it is `masked`, and its own place on the ground if it is `placed`.
    `meaning` is a checksum of the tags that say what its cells stand for, and where.
    """

    place: Location
    tags: t.Tags
    shape: tuple[int, int]
    tile: tuple[int, int]
    samples: int
    dtype: np.dtype
    masked: bool
    placed: bool
    meaning: int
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
        meaning = zlib.crc32(b"".join(tags[tag].tobytes() for tag in _MEANING if tag in tags))
        cells = shape, tile, bands // planes, np.dtype(f"<{kind}")
        tiff = Tiff(place, own, *cells, masked, placed, meaning, *tables)
        return tiff if tiff._sizes_hold else None

    @property
    def _sizes_hold(self) -> bool:
        """Whether the sizes can be right. Some writers' are not, and libtiff works those out."""
        sizes = self.sizes[self.offsets > 0]
        if self.tags[t.COMPRESSION][0] != 1:
            return bool(sizes.all())
        row = self.tile[1] * self.samples * self.dtype.itemsize
        last = (self.shape[0] - 1) % self.tile[0] + 1
        return bool(((sizes == row * self.tile[0]) | (sizes == row * last)).all())

    @property
    def form(self) -> tuple:
        """The shape, the tile's shape, the type, the number of bands, and that of planes."""
        planes = len(self.offsets)
        return self.shape, self.tile, self.dtype.name, self.samples * planes, planes

    @property
    def checks_itself(self) -> bool:
        """Whether bytes from the wrong offset would fail to decode."""
        return self.tags[t.COMPRESSION][0] not in _UNCHECKED

    @property
    def predictor(self) -> int:
        """How values were changed before compression: 1 for not at all."""
        return int(self.tags[t.PREDICTOR][0])

    @property
    def deflated(self) -> bool:
        """Whether tiles are zlib streams, under a predictor that suits their type."""
        known = (1, 2, 3) if self.dtype.kind == "f" else (1, 2)
        return self.tags[t.COMPRESSION][0] in _DEFLATE and self.predictor in known

    def fetch(self, bands: Sequence[int], window: Window) -> "Tiles":
        """Fetch a window of bands that share their tiles."""
        plane = bands[0] - 1 if len(self.offsets) > 1 else 0
        down, across = (
            slice(start // n, -(-stop // n))
            for (start, stop), n in zip(window, self.tile, strict=True)
        )
        offsets, sizes = (
            v[plane, down, across].astype(np.int64) for v in (self.offsets, self.sizes)
        )
        data, starts = _pieces(self.place, offsets.ravel(), sizes.ravel())
        top, left = down.start * self.tile[0], across.start * self.tile[1]
        height = min(down.stop * self.tile[0], self.shape[0]) - top
        width = min(across.stop * self.tile[1], self.shape[1]) - left
        inner = (window[0][0] - top, window[0][1] - top), (window[1][0] - left, window[1][1] - left)
        samples = [band - 1 - plane for band in bands]
        return Tiles(
            self, (height, width), data, starts.reshape(sizes.shape), sizes, samples, inner
        )


@dataclass(frozen=True, eq=False)
class Tiles:
    """Stored tiles, which make an image of their own. Some `samples` of its `window` are wanted.

    `starts` and `sizes` locate each tile in `data`, by row and column.
    """

    tiff: Tiff
    shape: tuple[int, int]
    data: bytes
    starts: Array
    sizes: Array
    samples: list[int]
    window: Window

    def as_file(self) -> bytes:
        """Make a TIFF of these tiles alone."""
        tags = {t.HEIGHT: [self.shape[0]], t.WIDTH: [self.shape[1]], t.PHOTOMETRIC: [1]}
        if self.tiff.samples > 1:
            tags[t.EXTRA_SAMPLES] = [0] * (self.tiff.samples - 1)
        own = self.tiff.tags | {tag: np.array(values, "<u4") for tag, values in tags.items()}
        # rasterio warns of a raster that has no place.
        own |= {t.SCALE: np.array([2, 2, 0], "<f8"), t.TIE_POINT: np.zeros(6, "<f8")}
        return t.assembled(own, self.data, self.starts.ravel(), self.sizes.ravel())


def _pieces(place: Location, offsets: Array, sizes: Array) -> tuple[bytes, Array]:
    """Fetch stretches of a file, and say where each starts. Neighbours come in one request."""
    if min(offsets.min(initial=0), sizes.min(initial=0), (offsets + sizes).min(initial=0)) < 0:
        raise OSError("it ends before its tiles do")
    order = np.argsort(offsets, kind="stable")
    order = order[sizes[order] > 0]
    starts, stops = offsets[order], offsets[order] + sizes[order]
    apart = np.flatnonzero(starts[1:] > np.maximum.accumulate(stops)[:-1] + _GAP) + 1
    runs = [slice(a, b) for a, b in pairwise([0, *apart.tolist(), len(order)]) if b > a]
    requests = [("", int(starts[run.start]), int(stops[run].max())) for run in runs]
    parts, within, held = [], np.zeros_like(offsets), 0
    for run, (_, start, stop), data in zip(runs, requests, fetch(place, requests), strict=True):
        if data is None:
            raise FileNotFoundError("it is no longer there")
        if len(data) != stop - start:
            raise OSError("it ends before its tiles do")
        parts.append(data)
        within[order[run]] = starts[run] - start + held
        held += len(data)
    return b"".join(parts), within
