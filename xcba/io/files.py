"""Paths and URLs, through fsspec."""

import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from xcba import limits
from xcba.errors import XcbaError, redact, require

PathLike = str | os.PathLike[str]
Options = Mapping[str, Any] | None
_CLOUD = {"s3": "s3fs", "http": "aiohttp", "https": "aiohttp"}


def is_path(value: object) -> bool:
    """Say whether a value names a file."""
    return isinstance(value, str | os.PathLike)


@dataclass(frozen=True)
class Place:
    """A local path or a URL. It prints without credentials."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(path: PathLike, options: Options = None) -> "Place":
        """Take a path as a user gives it."""
        if not is_path(path):
            raise XcbaError(f"Expected a path or a URL, not {type(path).__name__}.")
        url = os.fspath(path).removeprefix("file://")
        if "://" not in url:
            # Workers may run in another folder.
            return Place(os.path.abspath(os.path.expanduser(url)))
        return Place(url.rstrip("/"), dict(options or {}))

    def __repr__(self) -> str:
        return redact(self.url)

    @property
    def protocol(self) -> str:
        """The URL's scheme, or ``"file"``."""
        return self.url.split("://")[0] if "://" in self.url else "file"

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

        if self.protocol in _CLOUD:
            require(_CLOUD[self.protocol], "cloud", f"Reaching {self}")
        fs, path = fsspec.core.url_to_fs(self.url, **self.options)
        # Others write to object stores too, so a remembered listing cannot be trusted.
        fs.invalidate_cache()
        return fs, path

    def exists(self) -> bool:
        """Say whether anything is there."""
        fs, path = self.resolve()
        return bool(fs.exists(path))

    def beside(self, ending: str) -> "Place":
        """Add to the path."""
        return replace(self, url=self.url + ending)

    def refuse_existing(self, overwrite: bool) -> None:
        """Keep what is there, unless told otherwise."""
        if not overwrite and self.exists():
            raise XcbaError(f"{self} exists. Choose another name, or pass overwrite=True.")


@contextmanager
def reading(place: Place) -> Iterator[IO[bytes]]:
    """Open a file, or say why not."""
    fs, path = place.resolve()
    if place.local and not os.path.isfile(path):
        what = "is a folder, not a file" if os.path.isdir(path) else "does not exist"
        raise XcbaError(f"{place} {what}. Check the path.")
    with open(path, "rb") if place.local else fs.open(path, "rb") as stream:
        yield stream


@contextmanager
def replacing(place: Place) -> Iterator[str]:
    """Lend a local path to write, which takes the target's place only if all goes well."""
    import tempfile

    folder = Path(place.url).parent if place.local else Path(tempfile.gettempdir())
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{place.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        yield str(draft)
        if place.local:
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
            draft.replace(place.url)
        else:
            fs, path = place.resolve()
            fs.put_file(str(draft), path)
    finally:
        draft.unlink(missing_ok=True)


def open_archive(stream: IO[bytes], place: Place, most: int | None = None) -> zipfile.ZipFile:
    """Open a zip file, unless it would unpack to too much."""
    archive = zipfile.ZipFile(stream)
    size, most = sum(m.file_size for m in archive.infolist()), most or limits.UNPACKED_BYTES
    if size > most:
        raise XcbaError(
            f"{place} unpacks to {size / 2**30:.1f} GB, and the limit is {most / 2**30:.3g} GB. "
            "Split it, or keep only the rows and columns that you need."
        )
    return archive
