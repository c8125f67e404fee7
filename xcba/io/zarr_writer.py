"""Write a map to Zarr, so that it never looks finished before it is.

Chunks go to ``<target>.partial``, a store whose root metadata is held back in
``unfinished.json``. A chunk that exists is complete, which is all that resuming needs to know.
"""

import json
import os
import shutil
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xcba.core import Array
from xcba.cube.blocks import Index, Layout, reduce_blocks
from xcba.errors import XcbaError
from xcba.io.files import Place
from xcba.io.sources import attempt

_ROOTS = ("zarr.json", ".zgroup", ".zarray")
_MARKER = "unfinished.json"


@dataclass(frozen=True, eq=False)
class _Store:
    """A reduction that stores each block."""

    array: Any
    place: Place
    layout: Layout
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token

    def step(self, index: Index, blocks: Sequence[Array]) -> None:
        def put(_retry: bool) -> None:
            self.array[self.layout.slices(index)] = blocks[0]

        attempt(self.place, put, "write")

    def merge(self, parts: list[None]) -> None:
        return None


def write_zarr(
    data: xr.DataArray,
    target: Place,
    *,
    overwrite: bool,
    resume: bool,
    chunks: tuple[int, ...],
    progress: bool | None,
) -> None:
    """Store a map. Each Dask block is one chunk, or one shard of smaller `chunks`."""
    import zarr

    name, staging = str(data.name), target.beside(".partial")
    fs, path = staging.resolve()
    coords = {key: coord.values.tolist() for key, coord in data.coords.items() if coord.ndim}
    token = tokenize(data.data.name, name, chunks, coords)
    marker = (
        json.loads(fs.cat_file(f"{path}/{_MARKER}")) if fs.exists(f"{path}/{_MARKER}") else None
    )
    if resume and marker is None and _root(target).get("attributes", {}).get("xcba_map") == token:
        return
    _check_target(target, overwrite, resuming=resume and marker is not None)
    if resume and marker is not None and marker["token"] != token:
        raise XcbaError(
            f"The unfinished map in {staging} comes from another model, cube or chunking. Write "
            "that one to finish it, or leave resume= out to start again."
        )
    if not resume or marker is None:
        marker = _begin(data, staging, chunks, token, _free_separator(target))

    array = zarr.open_array(f"{staging.url}/{name}", mode="r+", zarr_format=3, **staging.keywords)
    # A chunk of sea must exist too, or it would look unwritten.
    array = array.with_config({"write_empty_chunks": True})
    every = list(product(*map(range, data.data.numblocks)))

    def unwritten() -> list[Index]:
        fs.invalidate_cache()
        present = set(fs.find(f"{path}/{name}"))
        return [
            i for i in every if f"{path}/{name}/{array.metadata.encode_chunk_key(i)}" not in present
        ]

    if waiting := unwritten():
        store = _Store(array, staging, Layout.of(data.data.chunks), tokenize(token, staging.url))
        source = data.encoding["source"]
        reduce_blocks(
            store, [data.data], label="Writing", source=source, progress=progress, chosen=waiting
        )
    if lost := unwritten():
        raise XcbaError(
            f"{len(lost):,} chunks did not reach {staging}, so the workers do not share this "
            "disk. Write to a URL or a shared folder, or to a .tif, which goes through the client."
        )
    root = json.dumps(marker["root"]).encode()
    (_rename if target.local else _copy)(staging, target, root)


def _root(place: Place) -> dict:
    fs, path = place.resolve()
    return json.loads(fs.cat_file(f"{path}/zarr.json")) if fs.exists(f"{path}/zarr.json") else {}


def _check_target(target: Place, overwrite: bool, *, resuming: bool) -> None:
    if target.local and not target.exists() and (earlier := target.beside(".replaced")).exists():
        # A write died between its two renames.
        os.rename(earlier.url, target.url)
    fs, path = target.resolve()
    if any(fs.exists(f"{path}/{root}") for root in _ROOTS):
        target.refuse_existing(overwrite)
    elif fs.exists(path) and not (resuming and not target.local):
        target.refuse_existing(overwrite)
        if fs.find(path) and not (
            not target.local and target.beside(f".partial/{_MARKER}").exists()
        ):
            raise XcbaError(
                f"{target} is not a Zarr store, so it is left alone. Choose another name."
            )


def _free_separator(target: Place) -> str:
    """Name chunks unlike the earlier map's, where the two must share a prefix for a moment."""
    if target.local or not _root(target):
        return "/"
    fs, path = target.resolve()
    return "." if any("/c/" in key[len(path) :] for key in fs.find(path)) else "/"


def _begin(
    data: xr.DataArray, staging: Place, chunks: tuple[int, ...], token: str, separator: str
) -> dict:
    """Write the coordinates and the array's metadata, and take away the root's."""
    fs, path = staging.resolve()
    if fs.exists(path):
        fs.rm(path, recursive=True)
    dataset = data.to_dataset().drop_encoding().assign_attrs(xcba_map=token)
    keys = {"chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}}}
    encoding: dict[Any, dict[str, Any]] = {name: dict(keys) for name in dataset.variables}
    encoding[data.name] |= {"chunks": chunks, "fill_value": np.nan}
    if chunks != data.data.chunksize:
        sizes = zip(data.data.chunksize, chunks, strict=True)
        encoding[data.name]["shards"] = tuple(-(-block // c) * c for block, c in sizes)
    # Only the shape matters here, and one block spares xarray a graph of them all.
    blank = da.empty(data.shape, dtype=data.dtype, chunks=-1)
    shell = dataset.assign({data.name: data.copy(data=blank).drop_encoding()})
    with warnings.catch_warnings():
        # xarray reads consolidated metadata, and other readers pass over it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        shell.to_zarr(
            staging.url,
            mode="w-",
            compute=False,
            zarr_format=3,
            encoding=encoding,
            safe_chunks=False,
            **staging.keywords,
        )
    marker = {"token": token, "root": _root(staging)}
    fs.rm_file(f"{path}/zarr.json")
    fs.pipe_file(f"{path}/{_MARKER}", json.dumps(marker).encode())
    return marker


def _rename(staging: Place, target: Place, root: bytes) -> None:
    fs, path = staging.resolve()
    # Zarr's own drafts of chunks, left by a writer that was killed.
    for draft in fs.find(path):
        if draft.endswith(".partial"):
            os.remove(draft)
    fs.pipe_file(f"{path}/zarr.json", root)
    earlier = target.beside(".replaced")
    if earlier.exists():
        shutil.rmtree(earlier.url)
    if replaces := target.exists():
        os.rename(target.url, earlier.url)
    os.rename(staging.url, target.url)
    os.remove(os.path.join(target.url, _MARKER))
    if replaces:
        shutil.rmtree(earlier.url)


def _copy(staging: Place, target: Place, root: bytes) -> None:
    """Object stores cannot rename: copy the chunks in beside the old, then switch the metadata."""
    (fs, source), path = staging.resolve(), target.resolve()[1]
    keys = [key[len(source) :] for key in fs.find(source) if not key.endswith(_MARKER)]
    for metadata in (False, True):
        batch = [key for key in keys if key.endswith("zarr.json") == metadata]
        fs.copy([source + key for key in batch], [path + key for key in batch])
    fs.pipe_file(f"{path}/zarr.json", root)
    fs.invalidate_cache()
    if stale := set(fs.find(path)) - {path + key for key in [*keys, "/zarr.json"]}:
        fs.rm(sorted(stale))
    fs.rm_file(f"{source}/{_MARKER}")
    fs.rm(source, recursive=True)
