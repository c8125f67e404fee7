"""Spell a place and fsspec's storage options as GDAL's virtual file systems take them."""

import ctypes
import os
import re
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from xcba.errors import XcbaError, listing
from xcba.files.paths import Location, Options

_VSI = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
# GDAL would wait for ever on a connection that has stalled.
_TIMEOUTS = {
    "GDAL_HTTP_CONNECTTIMEOUT": "30",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
_NAMES = {
    "s3": {
        "key": "AWS_ACCESS_KEY_ID",
        "secret": "AWS_SECRET_ACCESS_KEY",
        "token": "AWS_SESSION_TOKEN",
        "aws_access_key_id": "AWS_ACCESS_KEY_ID",
        "aws_secret_access_key": "AWS_SECRET_ACCESS_KEY",
        "aws_session_token": "AWS_SESSION_TOKEN",
        "profile": "AWS_PROFILE",
        "region_name": "AWS_REGION",
    },
    "az": {
        "account_name": "AZURE_STORAGE_ACCOUNT",
        "account_key": "AZURE_STORAGE_ACCESS_KEY",
        "sas_token": "AZURE_STORAGE_SAS_TOKEN",
        "connection_string": "AZURE_STORAGE_CONNECTION_STRING",
    },
}
_UNSIGNED = {"s3": "AWS_NO_SIGN_REQUEST", "gs": "GS_NO_SIGN_REQUEST", "az": "AZURE_NO_SIGN_REQUEST"}


def timeouts() -> dict[str, str]:
    """Give GDAL's limits on waiting, as the environment sets them or else by default."""
    return {name: os.environ.get(name) or value for name, value in _TIMEOUTS.items()}


@cache
def gdal_library() -> ctypes.CDLL | None:
    """Reach the functions of rasterio's GDAL that it does not offer. Windows hides them."""
    from rasterio import _base

    library = ctypes.CDLL(_base.__file__)
    return library if hasattr(library, "VSISetPathSpecificOption") else None


@cache
def _sharers(_process: int) -> tuple[threading.Lock, Counter[bytes]]:
    return threading.Lock(), Counter()


@contextmanager
def in_every_thread(place: Location) -> Iterator[None]:
    """Give a file's options to all threads for a while. A VRT's go to its whole bucket or host.

    rasterio sets them for one thread. On Linux, GDAL reads remote NetCDF in another, and takes
    zeros for whatever that one is refused.
    """
    library, options = gdal_library(), gdal_options(place)
    if library is None or not options:
        yield
        return
    path = gdal_path(place)
    if place.suffix == ".vrt":
        path = "/".join(path.split("/")[: 5 if place.web else 3]) + "/"
    prefix, (lock, users) = path.encode(), _sharers(os.getpid())
    with lock:
        users[prefix] += 1
        for name, value in options.items():
            library.VSISetPathSpecificOption(prefix, name.encode(), str(value).encode())
    try:
        yield
    finally:
        with lock:
            users[prefix] -= 1
            if not users[prefix]:
                del users[prefix]
                library.VSIClearPathSpecificOptions(prefix)


def gdal_path(place: Location) -> str:
    """Spell a place as GDAL does."""
    if place.local:
        return place.url
    if place.protocol in _VSI:
        bucket, slash, key = place.url.partition("://")[2].partition("/")
        return _VSI[place.protocol] + bucket.partition("@")[0] + slash + key
    # GDAL's messages quote what follows the last slash, which must not be a signature's tail.
    query = f"?{place.query.replace('/', '%2F')}" if place.query else ""
    # curl ends a password at its first "@".
    address = re.sub(r"(?<=://)[^/]*(?=@)", lambda user: user[0].replace("@", "%40"), place.address)
    return f"/vsicurl/{address}{query}".replace(" ", "%20")


def from_gdal(path: str, options: Options = None) -> Location:
    """Give the place that GDAL means by a path."""
    for protocol, prefix in _VSI.items():
        if path.startswith(prefix):
            return Location.of(f"{protocol}://{path.removeprefix(prefix)}", options)
    return Location.of(path.removeprefix("/vsicurl/"), options)


def gdal_options(place: Location) -> dict[str, str]:
    """Translate fsspec's storage options into GDAL's."""
    options, protocol = dict(place.options), place.protocol
    options |= options.pop("client_kwargs", {})
    names = _NAMES.get(protocol, {})
    config = {name: value for key, name in names.items() if (value := options.pop(key, None))}
    if headers := options.pop("headers", None):
        # Without a line end, GDAL would split a lone header at its commas.
        config["GDAL_HTTP_HEADERS"] = "".join(f"{k}: {v}\r\n" for k, v in headers.items())
    if protocol == "s3":
        config |= _take_s3(options)
    elif protocol == "gs" and options.get("token") == "anon":
        options["anon"] = options.pop("token")
    elif protocol == "az" and (host := place.url.split("/")[2].partition("@")[2]):
        config["AZURE_STORAGE_ACCOUNT"] = host.partition(".")[0]
    if protocol in _UNSIGNED and options.pop("anon", False):
        config[_UNSIGNED[protocol]] = "YES"
    for only_fsspec in ("skip_instance_cache", "use_listings_cache"):
        options.pop(only_fsspec, None)
    if options:
        raise XcbaError(
            f"GDAL reads {place}, and has no match for storage_options {listing(options)}. Leave "
            "them out, and set GDAL's own environment variables."
        )
    return config


def _take_s3(options: dict[str, object]) -> dict[str, str]:
    """Take out the options that only S3 has. The endpoint is chosen as botocore chooses it."""
    config: dict[str, str] = {}
    endpoint = options.pop("endpoint_url", None)
    if os.environ.get("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "").lower() != "true":
        endpoint = endpoint or os.getenv("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL")
    if endpoint:
        scheme, _, host = str(endpoint).rstrip("/").rpartition("://")
        config |= {"AWS_S3_ENDPOINT": host, "AWS_VIRTUAL_HOSTING": "FALSE"}
        config["AWS_HTTPS"] = "NO" if scheme == "http" else "YES"
    if options.pop("requester_pays", False):
        config["AWS_REQUEST_PAYER"] = "requester"
    options.pop("config_kwargs", None)
    return config
