"""Decode the tiles or strips that were fetched from a GeoTIFF."""

import ctypes
import math
import zlib
from dataclasses import replace
from functools import cache

import numpy as np

from xcba.arrays import Array
from xcba.files.gdal import open_bytes
from xcba.files.memory import blank
from xcba.files.tiff import Tiles

# libdeflate's code for a stream that holds more than there is room for.
_TOO_LONG = 3
# Bytes that such a stream may hold past an image's end.
_PADDING = 2**26


def decode_tiles(tiles: Tiles) -> Array:
    """Give the window's cells, as (bands, rows, columns)."""
    shape = (len(tiles.samples), *(stop - start for start, stop in tiles.window))
    out = blank(shape, tiles.tiff.dtype)
    if not (tiles.tiff.deflated and out.size and (library := _libdeflate())):
        return _by_gdal(tiles, out)
    if not tiles.sizes.all():
        # GDAL knows what a tile that was never written holds.
        _by_gdal(replace(tiles, data=b"", sizes=np.zeros_like(tiles.sizes)), out)
    # A faulty tile is not handed on to GDAL, which does not always reach its checksum.
    fault = _inflate(library, tiles, out)
    if fault == _TOO_LONG and tiles.tiff.tile == tiles.tiff.shape:
        fault = _inflate(library, _trimmed(tiles), out)
    if fault:
        raise ValueError("a tile or strip is damaged")
    return out


def _by_gdal(tiles: Tiles, out: Array) -> Array:
    with open_bytes(tiles.as_file(), tiles.tiff.place) as raster:
        return raster.read([sample + 1 for sample in tiles.samples], window=tiles.window, out=out)


def _inflate(library: ctypes.PyDLL, tiles: Tiles, out: Array) -> int:
    """Fill `out` in one call, since Python would wait for the GIL after every strip."""
    from xcba.kernels import inflate

    if len(tiles.samples) > tiles.tiff.samples or max(tiles.samples) >= tiles.tiff.samples:
        raise ValueError("its tiles do not hold these bands")
    (rows, columns), bits = tiles.tiff.tile, out.view(f"u{out.itemsize}")
    starts = np.frombuffer(tiles.data, np.uint8).ctypes.data + tiles.starts
    function = ctypes.cast(library.libdeflate_zlib_decompress, ctypes.c_void_p).value
    if not (state := library.libdeflate_alloc_decompressor()):
        raise MemoryError("Unable to allocate a decompressor")
    try:
        return inflate.tiles(
            (function, state),
            np.stack([starts, tiles.sizes], axis=-1),
            None if tiles.tiff.predictor == 1 else tiles.tiff.predictor,
            tiles.shape[0],
            tuple(start for start, _ in tiles.window),
            np.array(tiles.samples),
            bits,
            blank((rows + 1, columns, tiles.tiff.samples), bits.dtype),
            np.zeros(1, np.int64),
        )
    finally:
        library.libdeflate_free_decompressor(state)


def _trimmed(tiles: Tiles) -> Tiles:
    """Cut an image's only strip down to its rows. Some writers fill it out with more."""
    room = math.prod(tiles.shape) * tiles.tiff.samples * tiles.tiff.dtype.itemsize
    stream = zlib.decompressobj()
    cells = stream.decompress(tiles.data, room + _PADDING)
    data = zlib.compress(cells[:room], 0) if stream.eof else tiles.data
    return replace(tiles, data=data, sizes=np.full((1, 1), len(data)))


@cache
def _libdeflate() -> ctypes.PyDLL | None:
    """Reach the C library within `deflate`. Some builds hide it, and GDAL then does its work."""
    from deflate import _deflate

    # Unlike CDLL, this keeps the GIL, which two short calls would only have to wait for again.
    library = ctypes.PyDLL(_deflate.__file__)
    if not hasattr(library, "libdeflate_zlib_decompress"):
        return None
    library.libdeflate_alloc_decompressor.restype = ctypes.c_void_p
    library.libdeflate_free_decompressor.argtypes = [ctypes.c_void_p]
    library.libdeflate_free_decompressor.restype = None
    return library
