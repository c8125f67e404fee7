"""Paths and URLs, through fsspec."""

import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeGuard
from urllib.parse import parse_qsl

from xcba import limits
from xcba.errors import XcbaError, failures, redact, require
from xcba.files.retries import T, retrying

PathLike = str | os.PathLike[str]
Options = Mapping[str, Any] | None
CLOUD = {"s3": "s3fs", "http": "aiohttp", "https": "aiohttp"}
_ALIASES = {"s3a": "s3", "gcs": "gs", "abfs": "az", "abfss": "az"}
_AWS = (
    *("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_PROFILE", "AWS_DEFAULT_PROFILE"),
    *("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_DEFAULT_REGION"),
)
_PLAIN = {"headers", "params", "raise_for_status", "timeout"}
_aws_seen: list[str | None] = []
_retired: list[object] = []
# GDAL's name for a part of an HDF5 file holds "://" too, but after a quoted path.
_SCHEME = re.compile(r'([^"]*?)://')


# Every read of a chunk asks for these two.
_shown = lru_cache(1024)(redact)


@lru_cache(1024)
def _protocol(url: str) -> str:
    scheme = found[1] if (found := _SCHEME.match(url)) else "file"
    return _ALIASES.get(scheme, scheme)


def is_path(value: object) -> TypeGuard[PathLike]:
    """Say whether a value names a file."""
    return isinstance(value, str | os.PathLike)


@dataclass(frozen=True)
class Location:
    """A local path or a URL. It prints without credentials."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(path: PathLike, options: Options = None) -> "Location":
        """Take a path as a user gives it."""
        if not is_path(path):
            raise XcbaError(f"Expected a path or a URL, not {type(path).__name__}.")
        url = os.fspath(path).removeprefix("file://")
        if not _SCHEME.match(url):
            # Workers may run in another folder.
            return Location(os.path.abspath(os.path.expanduser(url)))
        address, mark, query = url.partition("?")
        return Location(address.rstrip("/") + mark + query, dict(options or {}))

    def __repr__(self) -> str:
        return _shown(self.url).partition("?")[0] if self.query else _shown(self.url)

    @property
    def protocol(self) -> str:
        """The URL's scheme in its usual spelling, or ``"file"``."""
        return _protocol(self.url)

    @property
    def web(self) -> bool:
        """Whether this is on a web server, whose folders cannot be listed."""
        return self.protocol in ("http", "https")

    @property
    def query(self) -> str:
        """What follows the "?" of a web address, such as a signature."""
        return self.url.partition("?")[2] if self.web else ""

    @property
    def address(self) -> str:
        """The URL without its query."""
        return self.url.partition("?")[0] if self.web else self.url

    @property
    def local(self) -> bool:
        """Whether this is on this machine's disk."""
        return self.protocol == "file"

    @property
    def name(self) -> PurePosixPath:
        """The last part of the path."""
        path = Path(self.url).name if self.local else self.url.split("?")[0]
        return PurePosixPath(PurePosixPath(path).name)

    @property
    def suffix(self) -> str:
        """The extension, in lower case."""
        return self.name.suffix.lower()

    @property
    def keywords(self) -> dict[str, Any]:
        """The options as Zarr and xarray take them, which refuse any for a local path."""
        return {"storage_options": dict(self.options)} if self.options else {}

    def resolve(self) -> tuple[Any, str]:
        """Give the file system, and the path within it."""
        import fsspec

        if self.local:
            # fsspec would cut the path at "::", and reach another file.
            return fsspec.filesystem("file"), Path(self.url).as_posix()
        if self.protocol in CLOUD:
            require(CLOUD[self.protocol], "cloud", f"Reaching {self}")
        if self.web and self.options.keys() <= _PLAIN:
            # fsspec's search for chained protocols and their options would slow every request.
            return fsspec.filesystem(self.protocol, **self.options), self.url
        if self.protocol == "s3":
            _follow_environment()
        fs, path = fsspec.core.url_to_fs(self.url, **self.options)
        # Others write to object stores too, so a remembered listing cannot be trusted.
        fs.invalidate_cache()
        return fs, path

    def exists(self) -> bool:
        """Say whether anything is there."""
        if self.local:
            # fsspec would take any fault for absence.
            try:
                os.stat(self.url)
            except (FileNotFoundError, NotADirectoryError):
                return False
            return True
        fs, path = self.resolve()
        return bool(attempt(self, lambda _: fs.exists(path), "reach"))

    def beside(self, ending: str) -> "Location":
        """Add to the path, ahead of any query."""
        return replace(self, url=self.address + ending + self.url[len(self.address) :])

    def __truediv__(self, key: str) -> "Location":
        return self.beside(f"/{key}")

    def real(self) -> "Location":
        """Follow symbolic links."""
        return Location(os.path.realpath(self.url)) if self.local else self

    def as_folder(self) -> "Location":
        """Move a signature into the options, for a library that adds keys to the URL's end."""
        if not self.query:
            return self
        signature = dict(parse_qsl(self.query, keep_blank_values=True))
        params = signature | dict(self.options.get("params", {}))
        return Location(self.address, {**self.options, "params": params})

    def holds(self, other: "Location") -> bool:
        """Say whether the other is this very file or folder, or lies inside it."""
        if self.protocol != other.protocol:
            return False
        if self.local:
            inner = Path(other.real().url)
            present = (path for path in (inner, *inner.parents) if path.exists())
            return os.path.exists(self.url) and any(path.samefile(self.url) for path in present)
        outer, within = (f"{place.address.partition('://')[2]}/" for place in (self, other))
        return within.startswith(outer)

    def refuse_existing(self, overwrite: bool) -> None:
        """Keep what is there, unless told otherwise."""
        with failures(f"reach {self}"):
            taken = not overwrite and self.exists()
        if taken:
            raise XcbaError(f"{self} exists. Choose another name, or pass overwrite=True.")


def _follow_environment() -> None:
    """Make fsspec drop S3 clients that were made under another endpoint or other keys."""
    from s3fs import S3FileSystem

    if (now := list(map(os.environ.get, _AWS))) != _aws_seen:
        # Zarr's clients are asynchronous and never closed, so freeing one would print an error.
        _retired.extend(fs for fs in list(S3FileSystem._cache.values()) if fs.asynchronous)
        S3FileSystem.clear_instance_cache()
        _aws_seen[:] = now


@contextmanager
def reading(place: Location) -> Iterator[IO[bytes]]:
    """Open a file, or say why not."""
    fs, path = place.resolve()
    if place.local and not os.path.isfile(path):
        what = "is a folder, not a file" if os.path.isdir(path) else "does not exist"
        raise XcbaError(f"{place} {what}. Check the path.")
    with open(path, "rb") if place.local else fs.open(path, "rb") as stream:
        yield stream


def open_archive(stream: IO[bytes], place: Location, most: int | None = None) -> zipfile.ZipFile:
    """Open a zip file, unless it would unpack to too much."""
    archive = zipfile.ZipFile(stream)
    size, most = sum(m.file_size for m in archive.infolist()), most or limits.UNPACKED_BYTES
    if size > most:
        raise XcbaError(
            f"{place} unpacks to {size / 2**30:.1f} GB, and the limit is {most / 2**30:.3g} GB. "
            "Split it, or keep only the rows and columns that you need."
        )
    return archive


def attempt(place: Location, action: Callable[[bool], T], verb: str = "read") -> T:
    """Read or write, trying again if the place is remote. The action is told of a retry."""
    with failures(f"{verb} {place}"):
        return action(False) if place.local else retrying(action)
