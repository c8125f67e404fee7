"""Fetch public files once, from pinned commits, and check them each time."""

import hashlib
import os
from functools import cache
from importlib.resources import files
from pathlib import Path

from xcba.errors import XcbaError, describe, require

_HOST = "https://raw.githubusercontent.com"
_FOLDERS = {
    "nceas": "rspatial/disdat/d0bbc328a46aaf5ba70793f4450dfdd8424abeef/inst/extdata",
    "japan": "Osamu-Komori/CBA_package/61b1e7c740592bd9084333696bc0c515c4a11ab8/data",
    "bradypus": "rspatial/predicts/942467d17bed8e9f3b96992c0a0cca414a8fe41f/inst/ex",
}


@cache
def checksums() -> dict[str, str]:
    """Give the SHA-256 of every file, by its path in the cache."""
    lines = files(__package__).joinpath("checksums.txt").read_text().splitlines()
    return {name: digest for digest, name in map(str.split, lines)}


def data_dir() -> Path:
    """Give the cache: ``XCBA_DATA_DIR``, or ``xcba`` in the user's cache folder."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "xcba"
    return Path(os.environ.get("XCBA_DATA_DIR") or default).expanduser()


def fetch(name: str) -> Path:
    """Give the path of a file such as ``"japan/Env2.rda"``, downloading it if need be."""
    path, digest = data_dir() / name, checksums()[name]
    if path.exists():
        if hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise XcbaError(
                f"{path} is not the published file. Delete it, and it is fetched again."
            )
        return path
    pooch = require("pooch", "datasets", f"Downloading {name}")
    url = f"{_HOST}/{_FOLDERS[path.parent.name]}/{path.name}"
    try:
        pooch.retrieve(
            url, digest, path.name, path.parent, downloader=pooch.HTTPDownloader(timeout=15)
        )
    except (OSError, ValueError) as error:
        raise XcbaError(
            f"Could not fetch {url}: {describe(error)}. Put the file at {path}, or set "
            "XCBA_DATA_DIR to a folder that has it."
        ) from error
    return path
