"""The directories of a little-endian TIFF or BigTIFF: reading and writing them."""

import struct
from collections.abc import Callable, Iterator

import numpy as np

from xcba.arrays import Array

Tags = dict[int, Array]
KIND, WIDTH, HEIGHT, BITS, COMPRESSION, PHOTOMETRIC, FILL_ORDER = 254, 256, 257, 258, 259, 262, 266
STRIP_OFFSETS, SAMPLES, STRIP_ROWS, STRIP_SIZES, PLANAR, PREDICTOR = 273, 277, 278, 279, 284, 317
TILE_WIDTH, TILE_HEIGHT, TILE_OFFSETS, TILE_SIZES = 322, 323, 324, 325
EXTRA_SAMPLES, FORMAT, SCALE, TIE_POINT, NODATA = 338, 339, 33550, 33922, 42113
INNER_IMAGES, MATRIX, METADATA = 330, 34264, 42112
# TIFF's numbers for types. Others, such as signed numbers, are only stepped over.
_TYPES = {1: "u1", 2: "S1", 3: "<u2", 4: "<u4", 5: "<u4,<u4", 12: "<f8", 16: "<u8"}
_OTHERS = {6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 13: 4, 17: 8, 18: 8}
_CODES = {np.dtype(kind): code for code, kind in _TYPES.items()}
_CLASSIC, _BIG = b"II*\0", b"II+\0\x08\0\0\0"
# For a TIFF and a BigTIFF: the bytes of a directory's count and of an offset, and an entry's form.
_FORMS = (2, 4, "<HHI4s"), (8, 8, "<HHQ8s")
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
    if not big and not start.startswith(_CLASSIC):
        raise ValueError("not a little-endian TIFF")
    counter, word, entry = _FORMS[big]
    at = int.from_bytes(start[word : 2 * word], "little")
    for _ in range(_MOST_DIRECTORIES):
        count = int.from_bytes(exactly(at, counter), "little")
        table = exactly(at + counter, count * struct.calcsize(entry) + word)
        yield _values(list(struct.iter_unpack(entry, table[:-word])), exactly)
        if not (at := int.from_bytes(table[-word:], "little")):
            return
    raise ValueError("a TIFF's directories do not end")


def _values(entries: list[tuple[int, int, int, bytes]], read: Callable[[int, int], bytes]) -> Tags:
    """Give a directory's values, of which the longer lie elsewhere in the file."""
    kinds = [np.dtype(_TYPES.get(code) or f"V{_OTHERS.get(code, 1)}") for _, code, _, _ in entries]
    apart = {
        k: (int.from_bytes(value, "little"), size)
        for k, (_, _, length, value) in enumerate(entries)
        if (size := length * kinds[k].itemsize) > len(value)
    }
    first = min((start for start, _ in apart.values()), default=0)
    span = max((start + size for start, size in apart.values()), default=0) - first
    if 0 < span <= 2 * sum(size for _, size in apart.values()):
        # A remote file's tables then come in one request.
        read(first, span)
    tags: Tags = {}
    for k, (tag, _, length, value) in enumerate(entries):
        data = read(*apart[k]) if k in apart else value
        tags.setdefault(tag, np.frombuffer(data, kinds[k], length))
    return tags


def number(tags: Tags, tag: int, default: int = 0) -> int:
    """Give a tag's one whole number, or 0 if it holds anything else. Bands may repeat it."""
    values = tags.get(tag, np.array([default], np.uint64))
    same = values.dtype.kind == "u" and len(values) and (values == values[0]).all()
    return int(values[0]) if same else 0


def assembled(tags: Tags, data: bytes, starts: Array, sizes: Array) -> bytes:
    """Make a BigTIFF of the tiles or strips in `data`. An empty one was never written."""
    tables = (TILE_OFFSETS, TILE_SIZES) if TILE_WIDTH in tags else (STRIP_OFFSETS, STRIP_SIZES)
    offsets, end = np.where(sizes > 0, starts + 16, 0), 16 + len(data)
    tags = tags | {tables[0]: offsets.astype("<u8"), tables[1]: sizes.astype("<u8")}
    return b"".join([opening(end, big=True), data, directory(tags, end, big=True)])


def opening(first: int, *, big: bool) -> bytes:
    """Give the bytes that a file starts with, which say where its first directory is."""
    return _BIG + struct.pack("<Q", first) if big else _CLASSIC + struct.pack("<I", first)


def directory(tags: Tags, at: int, *, big: bool, last: bool = True) -> bytes:
    """Give the bytes of a directory that starts `at` an offset. Any next one follows directly."""
    counter, word, entry = _FORMS[big]
    values, entries = b"", [len(tags).to_bytes(counter, "little")]
    end = at + counter + len(tags) * struct.calcsize(entry) + word
    for tag, array in sorted(tags.items()):
        if len(value := array.tobytes()) > word:
            # Whatever follows must start on an even byte.
            padded, value = value + bytes(len(value) % 2), end.to_bytes(word, "little")
            values, end = values + padded, end + len(padded)
        entries.append(struct.pack(entry, tag, _CODES[array.dtype], len(array), value))
    return b"".join([*entries, (0 if last else end).to_bytes(word, "little"), values])
