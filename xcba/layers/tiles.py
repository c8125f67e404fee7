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
# Bytes past its cells that a tile may hold. Some writers fill out an image's last strip.
_PADDING = 2**26


def decode_tiles(tiles: Tiles) -> Array:
    """Give the window's cells, as (bands, rows, columns)."""
    shape = (len(tiles.samples), *(stop - start for start, stop in tiles.window))
    out = blank(shape, tiles.tiff.dtype)
    if tiles.tiff.only_deflated and out.size and tiles.sizes.all() and (library := _libdeflate()):
        if (fault := _inflate(library, tiles, out)) == _TOO_LONG:
            fault = _inflate(library, tiles := _trimmed(tiles), out)
        if not fault:
            return out
    # GDAL knows the other codecs, reads some streams that break the rules, and names any damage.
    with open_bytes(tiles.as_file(), tiles.tiff.place) as raster:
        return raster.read([sample + 1 for sample in tiles.samples], window=tiles.window, out=out)


def _inflate(library: ctypes.PyDLL, tiles: Tiles, out: Array) -> int:
    """Fill `out` in one call, since Python would wait for the GIL after every strip."""
    from xcba.kernels import inflate

    if len(tiles.samples) > tiles.tiff.samples or max(tiles.samples) >= tiles.tiff.samples:
        raise ValueError("its tiles do not hold these bands")
    tile = (*tiles.tiff.tile, tiles.tiff.samples * out.itemsize)
    starts = np.frombuffer(tiles.data, np.uint8).ctypes.data + tiles.starts
    scratch = blank((math.prod(tile) // 8 + 2,), np.int64)
    function = ctypes.cast(library.libdeflate_zlib_decompress, ctypes.c_void_p).value
    if not (state := library.libdeflate_alloc_decompressor()):
        raise MemoryError("Unable to allocate a decompressor")
    try:
        return inflate.tiles(
            (function, state),
            np.stack([starts, tiles.sizes], axis=-1),
            tile,
            tiles.shape[0],
            tuple(start for start, _ in tiles.window),
            np.array(tiles.samples) * out.itemsize,
            out.view(np.uint8).reshape(*out.shape, out.itemsize),
            scratch,
        )
    finally:
        library.libdeflate_free_decompressor(state)


def _trimmed(tiles: Tiles) -> Tiles:
    """Cut tiles down to size, if they are sound. GDAL would leave some of their cells unset."""
    room = math.prod(tiles.tiff.tile) * tiles.tiff.samples * tiles.tiff.dtype.itemsize
    pieces = []
    for start, size in zip(tiles.starts.flat, tiles.sizes.flat, strict=True):
        stream = zlib.decompressobj()
        cells = stream.decompress(tiles.data[start : start + size], room + _PADDING)
        if not stream.eof:
            raise ValueError("a tile does not end where it should")
        pieces.append(zlib.compress(cells[:room], 0))
    sizes = np.reshape([len(piece) for piece in pieces], tiles.sizes.shape)
    starts = sizes.cumsum().reshape(sizes.shape) - sizes
    return replace(tiles, data=b"".join(pieces), starts=starts, sizes=sizes)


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
