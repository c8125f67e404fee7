"""A survey from tables of values: Maxent's "samples with data"."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xcba import limits
from xcba.core import Array
from xcba.core.background import Background, Ground
from xcba.core.cells import Cells, row_ids
from xcba.core.columns import present
from xcba.cube.layers import names_of
from xcba.errors import XcbaError, check_choice, listing
from xcba.io.coordinates import decimal_mark, find_column, find_pair, need_column, numbers
from xcba.io.files import Options, is_path
from xcba.io.records import SPECIES_COLUMNS, Reader
from xcba.survey.ledger import Ledger, Species
from xcba.survey.survey import NODATA, Survey

Labels = Mapping[str, Sequence[str]]
# What the nameless first column of R's and pandas' files is called once read.
_ROW_NAMES = ("column_1", "Unnamed: 0")


def as_table(source: Any, options: Options = None) -> pd.DataFrame:
    """Take a DataFrame, an array or a file. In a file, -9999 is missing, as it is for Maxent."""
    if is_path(source):
        frame = Reader(everything=True).read(source, None, options)
        return frame.mask(frame.isin([-9999]))
    try:
        return pd.DataFrame(source).rename(columns=str)
    except (TypeError, ValueError) as error:
        raise XcbaError(
            f"Expected a table of values or its path, not {type(source).__name__}."
        ) from error


def layer_values(table: pd.DataFrame, names: Sequence[str], labels: Labels) -> Array:
    """Take the layers from a table, by name, as (layers, rows). Unknown text classes become -1."""
    if missing := [name for name in names if name not in table]:
        raise XcbaError(f"The table lacks the layers {listing(missing, 40)}. Add them as columns.")
    values = np.empty((len(names), len(table)))
    for row, name in zip(values, names, strict=True):
        column = table[name]
        if column.ndim > 1:
            raise XcbaError(f"The table has two columns named {name!r}. Drop one.")
        if name in labels:
            codes = pd.Index(labels[name]).get_indexer(column.astype(str))
            row[:] = np.where(column.isna(), np.nan, codes)
            continue
        texts = [] if column.dtype.kind in "biuf" else [v for v in column if isinstance(v, str)]
        row[:] = numbers(column, decimal_mark(texts, None) if "," in "".join(texts) else None)
        if column.dtype.kind not in "biuf" and (odd := column[np.isnan(row) & column.notna()]).size:
            raise XcbaError(
                f"Column {name!r} holds {odd.iloc[0]!r}, which is no number. Leave missing values "
                "blank, or fit with the column in categorical=."
            )
    return values


def from_tables(
    background: Any,
    presence: Any,
    variables: str | Iterable[str] | None,
    categorical: str | Iterable[str],
    species: Species,
    weights: Any,
    add_presences: bool,
) -> Survey:
    """Build the survey."""
    background, records = as_table(background), as_table(presence)
    named = find_column(records, *SPECIES_COLUMNS)
    if named is not None and set(records[named]) == {"background"}:
        raise XcbaError("Every presence is named 'background'. Give the background table first.")
    ledger, coded = Ledger(records, species), names_of(categorical)
    column = need_column(background, weights, "weights") if isinstance(weights, str) else None
    skip = [column, ledger.species, find_column(background, *SPECIES_COLUMNS), *_ROW_NAMES]
    names = tuple(
        names_of(variables) if variables is not None else _layers(background, skip, coded)
    )
    if not 0 < len(names) <= limits.FEATURES:
        raise XcbaError(
            f"The background has {len(names):,} layers, and needs from one to the limit of "
            f"{limits.FEATURES:,}. Choose numeric columns with variables=."
        )
    for name in coded:
        check_choice("layer in categorical=", name, names)
    labels = {}
    for name in coded:
        both = pd.concat(
            [t[name].dropna().astype(object) for t in (background, records) if name in t]
        )
        if np.isnan(numbers(both, None)).any():
            labels[name] = tuple(sorted(set(both.astype(str))))

    w = _weights(weights if column is None else background[column], len(background))
    cells = _cells(background, names, labels, w)
    region = Background.of(names, np.isin(names, coded), cells, "area", open=bool(add_presences))
    if not len(region.sample):
        empty = [n for n, row in zip(names, cells.values, strict=True) if not present(row).any()]
        raise XcbaError(
            "The background has no valid row: none has a weight and a value in every layer. "
            f"Empty layers: {listing(empty) or 'none'}."
        )
    found = _cells(records, names, labels, np.full(len(records), region.sample.area.mean()))
    ledger.drop(~present(found.values).all(axis=0), NODATA)
    ledger.report()
    cell = np.where(ledger.open, np.cumsum(ledger.open) - 1, -1)
    found, rim = found.take(np.flatnonzero(ledger.open)), np.zeros(len(records), bool)
    return Survey(
        Ground(region, region), None, ledger.close(), found, cell, rim, ledger.species, labels
    )


def _layers(table: pd.DataFrame, skip: list[Any], coded: list[str]) -> list[str]:
    names = [name for name in table if name not in skip]
    pair = find_pair(table)
    if pair and len(names) > 2:
        names = [name for name in names if name not in (pair.x, pair.y, *(pair.rival or ()))]
    if text := [
        n
        for n in names
        if n not in coded
        and np.isnan(numbers(table[n].dropna()[:50], None)).all()
        and table[n].notna().any()
    ]:
        raise XcbaError(
            f"The background's columns {listing(text)} are not numbers. Name them in categorical=, "
            "or choose the layers with variables=."
        )
    return names


def _weights(weights: Any, rows: int) -> Array:
    w = np.ones(rows) if weights is None else np.asarray(weights, np.float64)
    if w.shape != (rows,) or not (np.isfinite(w) & (w >= 0)).all():
        raise XcbaError(
            f"weights needs a finite number, zero or more, for each of {rows:,} background rows."
        )
    return w


def _cells(table: pd.DataFrame, names: Sequence[str], labels: Labels, weights: Array) -> Cells:
    values = layer_values(table, names, labels)
    x = y = np.full(len(table), np.nan)
    if pair := find_pair(table):
        x, y = numbers(table[pair.x], None), numbers(table[pair.y], None)
    return Cells(row_ids(values), values, weights, weights, x, y)
