"""Turn a command's arguments into the layers, records, summaries and models that they name."""

import glob
import os
import re
from argparse import Namespace
from collections.abc import Hashable, Iterable, Sequence

import pandas as pd
import xarray as xr

from xcba.api.loading import load
from xcba.api.model import Model
from xcba.api.modelset import ModelSet
from xcba.api.summary import Summary
from xcba.cli.arguments import AREAS, SCAN, number_or_text
from xcba.errors import XcbaError, failures, listing, warn
from xcba.files.paths import Location
from xcba.layers.nodata import Nodata
from xcba.layers.opening import open_layers
from xcba.records.reading import Reader
from xcba.records.species import name_columns, several_species, species_rows
from xcba.records.values import as_table
from xcba.records.vectors import read_vector
from xcba.scan.effort import TargetGroup, target_group
from xcba.scan.rules import hull, near, zones
from xcba.store.archive import is_saved

TABLES = (".csv", ".tsv", ".txt", ".swd", ".xlsx", ".parquet")


def place(args: Namespace, path: str) -> Location:
    """Locate a path or a URL."""
    return Location.of(path, args.storage_options)


def named(text: str) -> tuple[str | None, str]:
    """Split ``NAME=PATTERN``. A path such as ``year=2020/rain.tif`` stays whole if it is there."""
    found = re.fullmatch(r"(\w[\w.-]*)=(.+)", text)
    if found is None or os.path.lexists(text) or any(glob.iglob(text)):
        return None, text
    return found[1], found[2]


def is_folder(args: Namespace, path: str) -> bool:
    """Say whether a name stands for a folder, which need not exist."""
    where = place(args, path)
    there = where.local and os.path.isdir(where.url)
    return not where.suffix or (where.suffix != ".zarr" and (there or path.endswith(("/", os.sep))))


def given(args: Namespace, names: Iterable[str]) -> dict:
    """Collect the flags that were given as keywords, so that the library's defaults hold."""
    found = {name: value for name in names if (value := getattr(args, name, None)) is not None}
    # Lists of names may have commas between them, as well as spaces.
    lists = {k: v for k, v in found.items() if isinstance(v, list) and isinstance(v[0], str)}
    return found | {name: ",".join(words).split(",") for name, words in lists.items()}


def refuse(args: Namespace, names: Iterable[str], why: str) -> None:
    """Refuse flags that would have no effect. One that is off or zero gets a warning."""
    flags = {f"--{name.replace('_', '-')}": v for name, v in given(args, names).items()}
    if used := [flag for flag, value in flags.items() if value]:
        raise XcbaError(f"{listing(used)} cannot be used {why}")
    if flags:
        warn(f"{listing(flags)} has no effect {why}")


def _saved(args: Namespace, path: str) -> Summary | Model | ModelSet:
    if is_folder(args, path) and not is_saved(place(args, path)):
        raise XcbaError(f"{place(args, path)} is not a saved file. Name that before the layers.")
    return load(path, storage_options=args.storage_options)


def saved_summary(args: Namespace, path: str) -> Summary:
    """Load a summary, or that of a model."""
    found = _saved(args, path)
    return found if isinstance(found, Summary) else found.summary


def saved_model(args: Namespace) -> Model | ModelSet:
    """Load the command's model."""
    found = _saved(args, args.model)
    if isinstance(found, Summary):
        where = place(args, args.model)
        raise XcbaError(f"{where} is a summary, not a model. Run 'xcba fit' on it first.")
    return found


def nodata(args: Namespace) -> Nodata:
    """Read ``--nodata``."""
    values: dict[str, float | None] = {}
    for name, _, text in (item.rpartition("=") for item in args.nodata or ()):
        value = None if text.lower() == "none" else number_or_text(text)
        if isinstance(value, str):
            raise XcbaError(f"--nodata takes a number or 'none', not {text!r}.")
        values[name] = value
    if "" in values and len(values) > 1:
        raise XcbaError("Give --nodata one value for all layers, or LAYER=VALUE for each.")
    return values.get("", values or None)


def layers(
    args: Namespace, paths: Sequence[str] | None = None, chunks: int | None = None
) -> xr.Dataset:
    """Open the command's layers, or others in the same way."""
    options = {"like": args.like, "crs": args.layers_crs, "storage_options": args.storage_options}
    source: dict = {}
    for name, path in map(named, paths or args.layers):
        source.setdefault(name, []).append(path)
    return open_layers(source, nodata=nodata(args), chunks=chunks, **options)


def species(args: Namespace, records: pd.DataFrame) -> str | bool | None:
    """Fit each name apart, as Maxent does."""
    if args.pool or args.species:
        return not args.pool and args.species
    column = several_species(records)
    return column if column is None or isinstance(column, str) else True


def records(args: Namespace, path: str, rows: int | None = None) -> pd.DataFrame:
    """Read records, with the columns that flags name."""
    columns = given(args, ("species", "time", "observed", "folds")).values()
    needed = [name for name in columns if isinstance(name, str)]
    reader = Reader(args.x, args.y, needed=needed, announce=False, rows=rows)
    return reader.read(path, args.crs, args.storage_options)


def scan_keywords(args: Namespace) -> dict:
    """Give the keywords of ``ds.cba.summarize``."""
    keywords = given(args, (*SCAN, "progress", "storage_options"))
    keywords |= _target_group(args) | _areas(args)
    if args.records:
        table = records(args, args.records)
        keywords |= {"presence": table, "species": species(args, table), "x": None, "y": None}
    return keywords


def _areas(args: Namespace) -> dict:
    if args.ranges:
        return {"mask": _ranges(place(args, args.ranges))}
    rules = {"near": near, "hull": hull, "zones": zones}
    masks = [rules[name](value) for name, value in given(args, rules).items()]
    return {"mask": masks[0]} if masks else {}


def _ranges(where: Location) -> dict[Hashable, object]:
    """Split a file of polygons by the species' names in it."""
    with failures(f"read the ranges from {where}"):
        shapes = read_vector(where)
    columns = name_columns(pd.DataFrame(shapes.drop(columns=shapes.geometry.name)))
    if not columns:
        raise XcbaError(
            f"{where} has no column of species among {listing(shapes.columns)}. Name one 'species'."
        )
    return {name: shapes.iloc[rows] for name, rows in species_rows(shapes[columns[0]]).items()}


def _target_group(args: Namespace) -> dict[str, TargetGroup]:
    if not args.target_group:
        refuse(args, ["share"], "without --target-group.")
        return {}
    return {"bias": target_group(args.bias, **given(args, ["share"]))}


def has_grid(args: Namespace) -> bool:
    """Say whether the command was given layers, not a saved summary or a table."""
    first = place(args, args.layers[0])
    return first.suffix not in TABLES and not is_saved(first)


def summary_without_grid(args: Namespace) -> Summary:
    """Load a saved summary, or read samples with data."""
    if is_saved(place(args, args.layers[0])):
        # The seed also deals folds, and a saved summary can give up layers.
        fixed = [name for name in SCAN if name not in ("variables", "seed" * ("folds" in args))]
        refuse(
            args,
            ("records", "target_group", "share", *AREAS, *fixed),
            "without layers. Name the layers first.",
        )
        return saved_summary(args, args.layers[0])
    if len(args.layers) > 1 or not args.records:
        raise XcbaError(
            "Name the layers, or one background table, and then the records with --records."
        )
    usable = ("variables", "categorical", "species", "observed", "effort")
    fixed = [name for name in SCAN if name not in (*usable, "seed" * ("folds" in args))]
    refuse(args, (*fixed, *AREAS), "with samples with data. Leave them out.")
    background, table = (as_table(p, args.storage_options) for p in (args.layers[0], args.records))
    keywords = given(args, usable)
    keywords |= _target_group(args)
    keywords["species"] = species(args, table)
    return Summary.from_tables(background, table, **keywords)
