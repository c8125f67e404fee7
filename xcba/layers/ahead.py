"""Keep many requests under way, and keep fetched blocks compressed until a core is free."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from dask.system import CPU_COUNT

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
    waiting = at_once(lambda fetch: fetch(), fetches, local=False)
    with at_work(in_turn=True):
        return tuple(waiting.pop(0)() for _ in fetches)


@contextmanager
def at_work(*, in_turn: bool = False) -> Iterator[None]:
    """Count a core as taken. Work on a block that is decoded already never waits for its turn."""
    freed, busy = _cores(os.getpid())
    with freed:
        if in_turn:
            freed.wait_for(lambda: len(busy) < CPU_COUNT)
        busy.append(None)
    try:
        yield
    finally:
        with freed:
            busy.pop()
            freed.notify()


@cache
def _cores(_process: int) -> tuple[threading.Condition, list[None]]:
    return threading.Condition(), []


@cache
def _requesters(_process: int) -> ThreadPoolExecutor:
    """Give threads that last, since GDAL keeps a connection for each. A fork inherits none."""
    return ThreadPoolExecutor(_IN_FLIGHT, "xcba-request")
