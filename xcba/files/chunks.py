"""Read and write a Zarr array's chunks in the caller's own thread.

zarr-python sends each chunk through an event loop and copies it twice, which takes as long as
decompressing it. It still reads the metadata, and any array that is not laid out as usual.
"""

import math
import os
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from xcba.arrays import Array
from xcba.files.codecs import ABSENT, ChunkCodec, codec_of, shard, verified
from xcba.files.memory import blank
from xcba.files.paths import Location
from xcba.files.ranges import Request, fetch
from xcba.files.replacing import flush

if TYPE_CHECKING:
    import zarr
    from zarr.core.metadata import ArrayMetadata

Index = tuple[int, ...]
_Chunk = tuple[Index, bytes | memoryview | None]


@dataclass(frozen=True, eq=False)
class ChunkFiles:
    """The files of one array. `per_shard` counts a shard's chunks, and is empty without shards."""

    folder: Location
    metadata: "ArrayMetadata"
    codec: ChunkCodec
    per_shard: Index

    @staticmethod
    def of(array: "zarr.Array", folder: Location) -> "ChunkFiles | None":
        """Describe the array in a folder, if its layout is a common one."""
        if (codec := codec_of(array)) is None:
            return None
        counts = np.floor_divide(array.shards, array.chunks).tolist() if array.shards else ()
        return ChunkFiles(folder.as_folder(), array.metadata, codec, tuple(counts))

    def read(self, window: Sequence[range]) -> Array:
        """Read a box of cells. A chunk that is not there holds the fill value."""
        return self._decode(window, self._stored(window))

    def fetch(self, window: Sequence[range]) -> Callable[[], Array]:
        """Fetch a box of cells. Calling the result decodes it."""
        return partial(self._decode, window, list(self._stored(window)))

    def _stored(self, window: Sequence[range]) -> Iterator[_Chunk]:
        sizes = self.codec.shape
        spans = [range(w.start // n, -(-w.stop // n)) for w, n in zip(window, sizes, strict=True)]
        wanted = list(product(*spans))
        return self._in_shards(wanted) if self.per_shard else self._in_files(wanted)

    def _decode(self, window: Sequence[range], found: Iterable[_Chunk]) -> Array:
        sizes, shape, out = self.codec.shape, tuple(map(len, window)), None
        whole = all(len(w) == n and not w.start % n for w, n in zip(window, sizes, strict=True))
        for index, data in found:
            if data is not None and whole:
                return self.codec.decode(data)
            out = blank(shape, self.codec.dtype) if out is None else out
            inner, outer = [], []
            for i, n, w in zip(index, sizes, window, strict=True):
                start, stop = max(i * n, w.start), min(i * n + n, w.stop)
                inner.append(slice(start - i * n, stop - i * n))
                outer.append(slice(start - w.start, stop - w.start))
            fill = 0 if self.metadata.fill_value is None else self.metadata.fill_value
            out[tuple(outer)] = fill if data is None else self.codec.decode(data)[tuple(inner)]
        return np.empty(shape, self.codec.dtype) if out is None else out

    def write(self, index: Index, values: Array) -> None:
        """Store a chunk or a shard. Its file is whole, or not there."""
        fill, sizes = self.metadata.fill_value, self.codec.shape
        if self.per_shard:
            parts = (
                values[tuple(slice(i * n, i * n + n) for i, n in zip(at, sizes, strict=True))]
                for at in np.ndindex(self.per_shard)
            )
            data = shard([self.codec.encode(part, fill) if part.size else None for part in parts])
        else:
            data = self.codec.encode(values, fill)
        place = self.folder / self.metadata.encode_chunk_key(index)
        if not place.local:
            fs, path = place.resolve()
            fs.pipe_file(path, data)
            return
        os.makedirs(os.path.dirname(place.url), exist_ok=True)
        with open(draft := f"{place.url}.{uuid.uuid4().hex}.partial", "wb") as stream:
            stream.write(data)
        flush(draft)
        os.replace(draft, place.url)

    def _in_files(self, wanted: Sequence[Index]) -> Iterator[tuple[Index, bytes | None]]:
        # Without a start, s3fs would first ask for each file's size.
        requests = [(self.metadata.encode_chunk_key(index), 0, None) for index in wanted]
        return zip(wanted, self._fetch(requests), strict=True)

    def _in_shards(self, wanted: Sequence[Index]) -> Iterator[tuple[Index, memoryview | None]]:
        shards: dict[str, list[Index]] = defaultdict(list)
        for index in wanted:
            outer = tuple(i // n for i, n in zip(index, self.per_shard, strict=True))
            shards[self.metadata.encode_chunk_key(outer)].append(index)
        tails = self._fetch([(key, -16 * math.prod(self.per_shard) - 4, None) for key in shards])
        # Chunks that lie side by side in a shard are fetched as one run.
        runs: list[tuple[str, int, int]] = []
        members: list[list[tuple[Index, int, int]]] = []
        for (key, indexes), tail in zip(shards.items(), tails, strict=True):
            if tail is None:
                yield from ((index, None) for index in indexes)
                continue
            table = np.frombuffer(verified(tail), np.uint64).reshape(*self.per_shard, 2)
            places = table[tuple(np.mod(indexes, self.per_shard).T)].tolist()
            for (start, size), index in sorted(zip(places, indexes, strict=True)):
                if start == size == ABSENT:
                    yield index, None
                    continue
                if not runs or runs[-1][::2] != (key, start):
                    runs.append((key, start, start))
                    members.append([])
                runs[-1] = key, runs[-1][1], start + size
                members[-1].append((index, start - runs[-1][1], size))
        for (key, start, stop), data, held in zip(runs, self._fetch(runs), members, strict=True):
            if data is None or len(data) != stop - start:
                raise OSError(f"shard {key} does not hold what its index lists")
            yield from ((index, memoryview(data)[at : at + size]) for index, at, size in held)

    def _fetch(self, requests: Sequence[Request]) -> Iterator[bytes | None]:
        return fetch(self.folder, [(f"/{key}", start, stop) for key, start, stop in requests])
