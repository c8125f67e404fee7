"""The directories of a little-endian TIFF or BigTIFF: reading them, and writing a small one."""

import struct
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import numpy as np

from xcba.arrays import Array

Tags = dict[int, Array]
KIND, WIDTH, HEIGHT, BITS, COMPRESSION, PHOTOMETRIC, FILL_ORDER = 254, 256, 257, 258, 259, 262, 266
STRIP_OFFSETS, SAMPLES, STRIP_ROWS, STRIP_SIZES, PLANAR, PREDICTOR = 273, 277, 278, 279, 284, 317
TILE_WIDTH, TILE_HEIGHT, TILE_OFFSETS, TILE_SIZES = 322, 323, 324, 325
EXTRA_SAMPLES, FORMAT, SCALE, TIE_POINT, NODATA = 338, 339, 33550, 33922, 42113
INNER_IMAGES, MATRIX = 330, 34264
# TIFF's numbers for types. Fractions and signed numbers are only stepped over.
_TYPES = {2: "S1", 3: "<u2", 4: "<u4", 12: "<f8", 16: "<u8"}
_OTHERS = {1: 1, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 13: 4, 17: 8, 18: 8}
_CODES = {np.dtype(kind): code for code, kind in _TYPES.items()}
_BIG = b"II+\0\x08\0\0\0"
_MOST_DIRECTORIES = 100


def directories(read: Callable[[int, int], bytes]) -> Iterator[Tags]:
    """Give the tags of the image, then of its overviews and masks.

    `read` takes a start and a length. Whatever is not such a file raises ValueError.
    """

    def exactly(start: int, size: int) -> bytes:
        if len(data := read(start, size)) != size:
            raise ValueError("a TIFF's directory is cut short")
        return data

    big = (start := exactly(0, 16)).startswith(_BIG)
    if not big and not start.startswith(b"II*\0"):
        raise ValueError("not a little-endian TIFF")
    counter, word, entry = (8, 8, "<HHQ8s") if big else (2, 4, "<HHI4s")
    at = int.from_bytes(start[word : 2 * word], "little")
    for _ in range(_MOST_DIRECTORIES):
        tags: Tags = {}
        count = int.from_bytes(exactly(at, counter), "little")
        table = exactly(at + counter, count * struct.calcsize(entry) + word)
        for tag, code, length, value in struct.iter_unpack(entry, table[:-word]):
            kind = np.dtype(_TYPES.get(code) or f"V{_OTHERS.get(code, 1)}")
            if (size := length * kind.itemsize) > word:
                value = exactly(int.from_bytes(value, "little"), size)
            tags.setdefault(tag, np.frombuffer(value, kind, length))
        yield tags
        if not (at := int.from_bytes(table[-word:], "little")):
            return
    raise ValueError("a TIFF's directories do not end")


def number(tags: Tags, tag: int, default: int = 0) -> int:
    """Give a tag's one whole number, or 0 if it holds anything else. Bands may repeat it."""
    values = tags.get(tag, np.array([default], np.uint64))
    same = values.dtype.kind == "u" and len(values) and (values == values[0]).all()
    return int(values[0]) if same else 0


def assembled(tags: Tags, pieces: Sequence[bytes | memoryview]) -> bytes:
    """Make a BigTIFF of some stored tiles or strips. An empty one is one that was never written."""
    sizes = np.array([len(piece) for piece in pieces], "<u8")
    *starts, end = accumulate(map(len, pieces), initial=16)
    tables = (TILE_OFFSETS, TILE_SIZES) if TILE_WIDTH in tags else (STRIP_OFFSETS, STRIP_SIZES)
    tags = tags | {tables[0]: np.array(starts, "<u8") * (sizes > 0), tables[1]: sizes}
    entries, values = [], b""
    for tag, array in sorted(tags.items()):
        value = array.tobytes()
        if len(value) > 8:
            value, values = struct.pack("<Q", end + len(values)), values + value
        entries.append(struct.pack("<HHQ8s", tag, _CODES[array.dtype], len(array), value))
    at, count = struct.pack("<Q", end + len(values)), struct.pack("<Q", len(entries))
    return b"".join([_BIG, at, *pieces, values, count, *entries, bytes(8)])
