"""The saved format: a zip of one JSON manifest and the bytes of its arrays. See docs/format.md."""

import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from xcba.errors import XcbaError
from xcba.files.paths import Location, Options, PathLike, open_archive, reading
from xcba.files.replacing import replacing
from xcba.fit.estimate import Estimate
from xcba.layers.blocks import failures
from xcba.statistics.learners import Trees
from xcba.store.schema import ENTRIES, FORMAT, upgrade
from xcba.store.targets import refuse_data
from xcba.version import __version__

_NAMES = {cls: name for name, (cls, _) in ENTRIES.items()}
_CONTENT = {"Summary": (), "Model": ("estimate", "species"), "ModelSet": ("estimates", "failed")}
_KINDS = "biufMm"


def save(kind: str, content: Mapping[str, Any], path: PathLike, options: Options) -> None:
    """Write dataclasses, tables and arrays. An earlier file stays whole until this one is."""
    for estimate in (content.get("estimate"), *content.get("estimates", {}).values()):
        if estimate is not None:
            _check_savable(estimate)
    place = Location.of(path, options)
    refuse_data(place)
    with (
        failures(f"save {place}"),
        replacing(place) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open("arrays.bin", "w", force_zip64=True) as stream:
            packed, objects = _packed(content, stream)
        manifest = {"format": FORMAT, "xcba": __version__, "kind": kind, "content": packed}
        archive.writestr("manifest.json", json.dumps(manifest | {"objects": objects}))


def _check_savable(estimate: Estimate) -> None:
    for member, _ in estimate.members:
        _check_savable(member)
    if not all(isinstance(learner.probability, Trees) for learner in estimate.learners):
        raise XcbaError(
            f"A model of {estimate.settings[0].method} cannot be saved, because only pickle could "
            "hold it, and a pickle runs code when it is loaded. Save model.summary and refit from "
            "that, or use method='forest', 'ensemble', or scikit-learn's random forest."
        )


def is_saved(place: Location) -> bool:
    """Say whether a path seems to be a saved file, and not layers or a table."""
    if place.suffix == ".xcba":
        return True
    if not place.local or not zipfile.is_zipfile(place.url):
        return False
    with zipfile.ZipFile(place.url) as archive:
        return "manifest.json" in archive.namelist()


def load(path: PathLike, options: Options) -> tuple[str, dict[str, Any]]:
    """Read what `save` wrote. Only the schema's entries can be built."""
    place = Location.of(path, options)
    with failures(f"load {place}"), reading(place) as stream:
        try:
            with open_archive(stream, place) as archive:
                manifest = json.loads(archive.read("manifest.json"))
                if manifest["format"] > FORMAT:
                    raise XcbaError(
                        f"{place} has format version {manifest['format']}, from a newer xcba. This "
                        f"one ({__version__}) reads up to version {FORMAT}. Upgrade xcba."
                    )
                data = archive.read("arrays.bin")
            manifest = upgrade(manifest)
            objects: list[object] = []
            for entry in manifest["objects"]:
                objects.append(_built(objects, data, entry))
            kind, content = manifest["kind"], _unpack(objects, manifest["content"])
            if lacking := {"training_data", *_CONTENT[kind]} - set(content):
                raise KeyError(*lacking)
            return kind, content
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
        ) as error:
            raise XcbaError(
                f"{place} is damaged, or was not saved by xcba ({type(error).__name__}: {error}). "
                "Copy it again, or save it anew."
            ) from error


def _packed(content: object, stream: IO[bytes]) -> tuple[object, list[dict]]:
    """Pack the content, and list each object once, after those that it refers to."""
    objects: list[dict] = []
    numbers: dict[int, tuple[int, object]] = {}
    position = 0

    def pack(value: Any) -> object:
        nonlocal position
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple | list):
            return [pack(item) for item in value]
        if isinstance(value, Mapping):
            return {"pairs": [[pack(k), pack(v)] for k, v in value.items()]}
        if id(value) in numbers:
            return {"ref": numbers[id(value)][0]}
        if name := _NAMES.get(type(value)):
            fields = {key: pack(getattr(value, a)) for key, a in ENTRIES[name][1].items()}
            objects.append({"type": name, "fields": fields})
        elif isinstance(value, pd.DataFrame):
            objects.append(_table(value, pack))
        else:
            array = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
            shape = {"dtype": array.dtype.str, "shape": value.shape, "at": position}
            objects.append({"type": "array", **shape})
            position += stream.write(array.reshape(-1).view(np.uint8).data)
        # Holding the value keeps its id from being used again.
        numbers[id(value)] = len(objects) - 1, value
        return {"ref": len(objects) - 1}

    return pack(content), objects


def _table(table: pd.DataFrame, pack: Callable[[object], object]) -> dict:
    names = [name if isinstance(name, int) else str(name) for name in table.columns]
    columns = [table.index.to_flat_index(), *(column for _, column in table.items())]
    packed = {"names": names, "columns": [_column(column, pack) for column in columns]}
    if said := table.attrs.get("columns"):
        packed["roles"] = said
    return {"type": "table", "index": pack(table.index.name), **packed}


def _column(column: pd.Series | pd.Index, pack: Callable[[object], object]) -> dict:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in _KINDS:
        return {"values": pack(column.to_numpy())}
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.array.codes, column.dtype.categories
    else:
        plain = [v if v is None or np.isscalar(v) or pd.isna(v) is True else str(v) for v in column]
        codes, labels = pd.factorize(np.array(plain, object))
    texts = [v.item() if isinstance(v, np.number | np.bool_) else v for v in labels]
    texts = [v if isinstance(v, int | float | str) else str(v) for v in texts]
    known = isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype | pd.DatetimeTZDtype)
    dtype = str(column.dtype) if known or column.dtype.kind in "biuf" else "object"
    return {"codes": pack(codes.astype(np.int32)), "labels": texts, "dtype": dtype}


def _unpack(objects: list[Any], value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(objects, item) for item in value)
    if not isinstance(value, dict):
        return value
    if "ref" in value:
        return objects[value["ref"]]
    return {_unpack(objects, k): _unpack(objects, v) for k, v in value["pairs"]}


def _built(objects: list[Any], data: bytes, entry: dict) -> object:
    built: Any
    if entry["type"] == "array":
        dtype, shape = np.dtype(entry["dtype"]), entry["shape"]
        if dtype.itemsize < 0:
            raise ValueError("a text's length has overflowed")
        built = np.frombuffer(data, dtype, int(np.prod(shape)), entry["at"])
        built = built.reshape(shape).copy()
    elif entry["type"] == "table":
        index, *columns = (_series(objects, column) for column in entry["columns"])
        built = pd.DataFrame(dict(zip(entry["names"], columns, strict=True)))
        built.index = pd.Index(index).rename(entry["index"])
        built.attrs = {"columns": str(entry["roles"])} if "roles" in entry else {}
    else:
        cls, attributes = ENTRIES[entry["type"]]
        built = cls(**{attributes[k]: _unpack(objects, v) for k, v in entry["fields"].items()})
    return built


def _series(objects: list[Any], column: dict) -> pd.Series:
    if "values" in column:
        return pd.Series(_unpack(objects, column["values"]))
    codes, labels = _unpack(objects, column["codes"]), column["labels"]
    if column["dtype"] == "category":
        return pd.Series(pd.Categorical.from_codes(codes, labels))
    values = pd.Series(np.array([*labels, None], object)[codes], dtype=object)
    # Before pandas 3, "str" would turn a missing value into the word None.
    return values.infer_objects() if column["dtype"] == "str" else values.astype(column["dtype"])
