"""Work in memory on all cores."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from dask.system import CPU_COUNT

from xcba.errors import XcbaError
from xcba.layers.progress import as_silent_as_here
from xcba.statistics.threads import serial_blas

T = TypeVar("T")
U = TypeVar("U")
_thread = threading.local()


def in_parallel(
    function: Callable[[T], U], each: Iterable[T], threads: int = CPU_COUNT
) -> list[U | XcbaError]:
    """Call a function on each item, in threads. An item's own error takes its result's place."""

    def call(item: T) -> U | XcbaError:
        _thread.busy = nested or len(items) > 1
        try:
            return function(item)
        except XcbaError as error:
            return error
        finally:
            _thread.busy = nested

    # Folds within species would otherwise start as many threads again for each.
    items, nested = list(each), getattr(_thread, "busy", False)
    with serial_blas():
        if nested or (threads := min(len(items), threads, CPU_COUNT)) <= 1:
            return list(map(call, items))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(as_silent_as_here(call), items))


def all_in_parallel(
    function: Callable[[T], U], items: Iterable[T], threads: int = CPU_COUNT
) -> list[U]:
    """Call a function on each item, in threads, and raise the first error."""
    results: list[U] = []
    for result in in_parallel(function, items, threads):
        if isinstance(result, XcbaError):
            raise result
        results.append(result)
    return results
