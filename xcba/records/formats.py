"""Open a file of records, whatever its format, as a header and batches of rows."""

import gzip
import io
import os
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, cast

import pandas as pd

from xcba import limits
from xcba.errors import XcbaError, listing, require
from xcba.files.paths import Location, open_archive, reading
from xcba.records.darwin import read_archive
from xcba.records.delimited import HEADER_ROWS, first_encoding, read_rows
from xcba.records.table import Table
from xcba.records.vectors import kml_members, read_placemarks, read_points

VECTOR = (".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gml", ".gpx")
_TEXT = (".csv", ".tsv", ".txt", ".tab")
IsHeader = Callable[[list[str]], bool]


@contextmanager
def open_table(
    place: Location,
    is_header: IsHeader,
    encoding: str | None,
    wanted: Collection[str] = (),
    rows: int | None = None,
) -> Iterator[Table | pd.DataFrame]:
    """Give a `Table`, or a DataFrame for formats that have types of their own.

    `wanted` are columns that the caller names, and `rows` says that no more are needed.
    """

    def delimited(data: IO[bytes], size: int) -> Table:
        text = stack.enter_context(io.TextIOWrapper(data, encoding or first_encoding(_head(data))))
        header, delimiter, lines = read_rows(text, is_header, str(place))
        return Table(_unique(header), lines, size, delimiter)

    with reading(place) as stream, ExitStack() as stack:
        size = stream.seek(0, os.SEEK_END)
        most = limits.UNPACKED_KML_BYTES if place.suffix == ".kml" else limits.RECORD_FILE_BYTES
        if size > most:
            raise XcbaError(
                f"{place} is {size / 2**30:.1f} GB, and the limit for records is "
                f"{most / 2**30:.3g} GB. Split it, or keep fewer columns."
            )
        magic = _head(stream)[:4]
        if magic == b"\xd0\xcf\x11\xe0":
            raise XcbaError(f"{place} is an old or locked workbook. Save it as .xlsx or CSV.")
        if magic == b"PAR1":
            yield _parquet(stream, rows)
        elif place.suffix == ".kml":
            yield read_placemarks([stream.read()], place, rows)
        elif place.suffix in VECTOR:
            yield read_points(place, rows)
        elif magic == b"PK\x03\x04":
            archive = stack.enter_context(open_archive(stream, place))
            names = archive.namelist()
            tabular = place.suffix != ".kmz" and any(n.lower().endswith(_TEXT) for n in names)
            if "xl/workbook.xml" in names:
                open_archive(stream, place, limits.UNPACKED_SPREADSHEET_BYTES)
                yield _workbook(stream, is_header, stack)
            elif any(name.lower().endswith(".shp") for name in names):
                yield read_points(place, rows)
            elif not tabular and (documents := kml_members(archive)):
                open_archive(stream, place, limits.UNPACKED_KML_BYTES)
                yield read_placemarks([archive.read(name) for name in documents], place, rows)
            elif isinstance(core := read_archive(archive, str(place), encoding, wanted), Table):
                yield Table(_unique(core.header), core.rows, core.size)
            else:
                member = archive.getinfo(core or _member(archive, place))
                inner = stack.enter_context(archive.open(member))
                yield delimited(inner, member.file_size)
        elif magic[:2] == b"\x1f\x8b":
            # gzip does not state a size beyond 4 GB, and tables shrink about fivefold.
            yield delimited(cast(IO[bytes], _Unpacked(stream, place)), 5 * size)
        else:
            yield delimited(stream, size)


class _Unpacked(gzip.GzipFile):
    def __init__(self, stream: IO[bytes], place: Location) -> None:
        super().__init__(fileobj=stream, mode="rb")
        self.place, self.count = place, 0

    def read1(self, size: int = -1) -> bytes:
        data = super().read1(size)
        self.count += len(data)
        if self.count > limits.UNPACKED_BYTES:
            most = limits.UNPACKED_BYTES / 2**30
            raise XcbaError(f"{self.place} unpacks to over {most:.3g} GB, the limit. Split it.")
        return data


def _head(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(4096)
    stream.seek(0)
    return head


def _unique(header: Sequence[object]) -> list[str]:
    names: dict[str, None] = {}
    for number, cell in enumerate(header, 1):
        name = ("" if cell is None else str(cell)).strip() or f"column_{number}"
        names[f"{name}_{number}" if name in names else name] = None
    return list(names)


def _member(archive: zipfile.ZipFile, place: Location) -> str:
    """Choose the table in an archive: GBIF's occurrences, or the only one."""
    paths = [PurePosixPath(name) for name in archive.namelist() if "__MACOSX" not in name]
    tables = [path for path in paths if path.suffix.lower() in _TEXT]
    if chosen := [path for path in paths if path.name == "occurrence.txt"]:
        return str(chosen[0])
    tables = [
        path
        for path in tables
        if path.stem.lower() not in ("readme", "license", "citations", "rights")
    ]
    if len(tables) != 1:
        raise XcbaError(
            f"{place} holds {listing(tables) or 'no table'}, where one CSV file is needed. "
            "Unpack it and name the file."
        )
    return str(tables[0])


def _parquet(stream: IO[bytes], rows: int | None) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    if b"geo" in (parquet.read_schema(stream).metadata or {}):
        return require("geopandas", "vector", "Reading GeoParquet").read_parquet(stream)
    if rows and (batch := next(parquet.ParquetFile(stream).iter_batches(rows), None)):
        return batch.to_pandas()
    return pd.read_parquet(stream)


def _workbook(stream: IO[bytes], is_header: IsHeader, stack: ExitStack) -> Table:
    """Take the one sheet that has coordinates."""
    openpyxl = require("openpyxl", "excel", "Reading a workbook")
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    stack.callback(book.close)
    found: dict[str, Table] = {}
    first: list[str] = []
    for sheet in book.worksheets:
        # Some writers state a wrong size, which would cut the rows short.
        sheet.reset_dimensions()
        rows = sheet.iter_rows(values_only=True)
        for row in islice(rows, HEADER_ROWS):
            header = _unique(row)
            first = first or header
            if is_header(header):
                found[sheet.title] = Table(header, _padded(rows, len(header)), 0)
                break
    if len(found) > 1:
        raise XcbaError(
            f"Sheets {listing(found)} all hold coordinates. Pass the one that you want as "
            "pandas.read_excel(path, sheet_name=...)."
        )
    return next(iter(found.values()), Table(first, iter(()), 0))


def _padded(rows: Iterator[Sequence[object]], width: int) -> Iterator[Sequence[object]]:
    for row in rows:
        if any(cell is not None and str(cell).strip() for cell in row):
            yield (*row, *[None] * (width - len(row)))
