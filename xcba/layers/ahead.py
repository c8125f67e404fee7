"""Keep many requests under way, and keep fetched blocks compressed until a core is free."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from xcba.layers.cores import shared_out

T = TypeVar("T")
U = TypeVar("U")
# How many remote reads a process has under way at once.
_IN_FLIGHT = 64
# Blocks that may be on their way, or waiting, while every core is at work.
BLOCKS_AHEAD = 3


def at_once(request: Callable[[U], T], items: Iterable[U], *, local: bool) -> list[T]:
    """Make a request for each item: in turn on a disk, and together where each would wait.

    The threads are shared, so a request that itself called this could wait for ever.
    """
    return list((map if local else _requesters(os.getpid()).map)(request, items))


def fetched_together(fetches: Sequence[Callable[[], Callable[[], T]]]) -> tuple[T, ...]:
    """Make all the fetches at once. Each gives a function that decodes what it got."""
    fetched = at_once(lambda fetch: fetch(), fetches, local=False)
    # Each layer's bytes are let go once it is decoded.
    return shared_out((fetched.pop(0) for _ in fetches), in_turn=True)


@cache
def _requesters(_process: int) -> ThreadPoolExecutor:
    """Give threads that last, since GDAL keeps a connection for each. A fork inherits none."""
    return ThreadPoolExecutor(_IN_FLIGHT, "xcba-request")
