"""Read stretches of files, on a disk or far away."""

import os
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from xcba.files import retries
from xcba.files.paths import Location
from xcba.files.vsi import timeouts

if TYPE_CHECKING:
    from aiohttp import ClientResponse

# What to add to a place's path, and the bytes wanted. A negative start counts from the end.
Request = tuple[str, int, int | None]
_SMALL = 2**16


def fetch(place: Location, requests: Sequence[Request]) -> Iterator[bytes | None]:
    """Give None for a file that is not there. Remote requests are made all at once."""
    if place.local:
        yield from (_read(place.url + ending, start, stop) for ending, start, stop in requests)
        return
    found: dict[int, bytes | None] = {}
    while waiting := [k for k in range(len(requests)) if k not in found]:
        faults: list[BaseException] = []
        for k, answer in zip(waiting, answers(place, [requests[k] for k in waiting]), strict=True):
            if isinstance(answer, FileNotFoundError):
                found[k] = None
            elif isinstance(answer, BaseException):
                faults.append(answer)
            else:
                found[k] = answer
        # While some get through, ask again for the rest alone: of many, one would always fail.
        for fault in faults:
            if len(faults) == len(waiting) or retries.lasting(fault):
                raise fault
        if faults:
            time.sleep(sum(retries.WAITS[:1]))
    yield from (found.pop(k) for k in range(len(requests)))


def answers(place: Location, requests: Sequence[Request]) -> list[bytes | BaseException]:
    """Make remote requests all at once, and give each one's bytes or its error."""
    if not requests:
        return []
    endings, starts, stops = zip(*requests, strict=True)
    fs, path = (_for_ranges(place) if place.web and None not in stops else place).resolve()
    paths = [path + ending for ending in endings]
    if len(paths) > 1:
        found = fs.cat_ranges(paths, list(starts), list(stops), on_error="return")
    else:
        # The usual case, which takes a fifth less processor time this way.
        try:
            found = [fs.cat_file(paths[0], start=starts[0], end=stops[0])]
        except Exception as error:
            found = [error]
    return found if None in stops else list(map(_within, found, starts, stops))


def _within(answer: bytes | BaseException, start: int, stop: int) -> bytes | BaseException:
    """Give what a file has of a range, if it starts past the end or the server sent it all."""
    if isinstance(answer, BaseException):
        return b"" if _status(answer) == 416 else answer
    return answer[start:stop] if len(answer) > stop - start else answer


def _status(error: BaseException) -> int | None:
    if answer := retries.s3_answer(error):
        return answer["ResponseMetadata"].get("HTTPStatusCode")
    return getattr(error, "status", None)


def _for_ranges(place: Location) -> Location:
    from aiohttp import ClientTimeout

    # A range of a file that is compressed on the way is not that range of the file.
    headers = {"Accept-Encoding": "identity", **place.options.get("headers", {})}
    options = {"headers": headers, "raise_for_status": _refuse_whole}
    if "timeout" not in {**place.options, **place.options.get("client_kwargs", {})}:
        names = ("GDAL_HTTP_CONNECTTIMEOUT", "GDAL_HTTP_LOW_SPEED_TIME")
        connect, read = (float(timeouts()[name]) for name in names)
        options["timeout"] = ClientTimeout(sock_connect=connect, sock_read=read)
    return Location(place.url, {**place.options, **options})


async def _refuse_whole(response: "ClientResponse") -> None:
    """Hang up on a server that answers a range with all of a file, unless that is small."""
    first, last = map(int, response.request_info.headers["Range"].partition("=")[2].split("-"))
    size, asked = response.content_length, last + 1 - first
    # From its length alone, it must be plain whether an answer is the part or the whole.
    clear = size is not None and size <= max(_SMALL, asked) and (not first or size > asked)
    if response.status == 200 and not clear:
        response.close()
        raise OSError("the server does not send parts of a file")


def _read(path: str, start: int, stop: int | None) -> bytes | None:
    try:
        with open(path, "rb") as stream:
            if start:
                stream.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
            return stream.read(-1 if stop is None else stop - start)
    except FileNotFoundError:
        return None
