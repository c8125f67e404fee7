"""Lay a Cloud Optimized GeoTIFF out in a file: its directories, then tiles from coarse to fine."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import IO

import numpy as np

from xcba.files import tags as t

# Tells GDAL that the file is a COG, and that it may fetch tiles without reading their tables.
_PROMISES = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_NOTICE = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%b\0" % (len(_PROMISES), _PROMISES)
# The tags that an overview repeats.
_SHARED = (
    *(t.BITS, t.COMPRESSION, t.PHOTOMETRIC, t.SAMPLES, t.PLANAR, t.PREDICTOR, t.TILE_WIDTH),
    *(t.TILE_HEIGHT, t.EXTRA_SAMPLES, t.FORMAT, t.NODATA),
)
# Past this many bytes before compression, offsets of 32 bits may not do.
_CLASSIC_BYTES = 2**31


def lay_out(
    stream: IO[bytes], tags: t.Tags, shapes: Sequence[tuple[int, int]], tiles: Iterable[bytes]
) -> None:
    """Write an image with these `tags`, and its overviews, whose `shapes` follow its own.

    The compressed `tiles` are those of the smallest overview first, row by row.
    """
    side = t.number(tags, t.TILE_WIDTH)
    counts = [math.prod(-(-size // side) for size in shape) for shape in shapes]
    cell = t.number(tags, t.SAMPLES) * t.number(tags, t.BITS) // 8
    big = sum(counts) * side**2 * cell > _CLASSIC_BYTES
    overview = {tag: tags[tag] for tag in _SHARED if tag in tags} | {t.KIND: np.ones(1, "<u4")}
    images = [
        (overview if level else tags)
        | {t.HEIGHT: np.array([height], "<u4"), t.WIDTH: np.array([width], "<u4")}
        | {t.TILE_OFFSETS: np.zeros(count, "<u8" if big else "<u4")}
        | {t.TILE_SIZES: np.zeros(count, "<u8" if big else "<u4")}
        for level, ((height, width), count) in enumerate(zip(shapes, counts, strict=True))
    ]
    stream.write(_header(images, big))
    waiting = iter(tiles)
    for image, count in zip(images[::-1], counts[::-1], strict=True):
        for k, tile in zip(range(count), islice(waiting, count), strict=True):
            stream.write(len(tile).to_bytes(4, "little"))
            image[t.TILE_OFFSETS][k], image[t.TILE_SIZES][k] = stream.tell(), len(tile)
            stream.writelines([tile, tile[-4:]])
    stream.seek(0)
    stream.write(_header(images, big))


def _header(images: Sequence[t.Tags], big: bool) -> bytes:
    """Give all that comes before the tiles. Its length does not depend on where they lie."""
    header = t.opening(len(t.opening(0, big=big) + _NOTICE), big=big) + _NOTICE
    for image in images:
        header += t.directory(image, len(header), big=big, last=image is images[-1])
    return header
