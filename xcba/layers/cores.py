"""A pass's threads, and the cores at work: a block waits for one, or borrows idle ones."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

from dask.system import CPU_COUNT

T = TypeVar("T")
_caller = threading.local()


@dataclass
class _Cores:
    """`taken` has an entry for each core at work, and `lent` for each call that may use all."""

    helpers: ThreadPoolExecutor
    freed: threading.Condition = field(default_factory=threading.Condition)
    taken: list[None] = field(default_factory=list)
    lent: list[None] = field(default_factory=list)


@cache
def _cores(_process: int) -> _Cores:
    return _Cores(ThreadPoolExecutor(CPU_COUNT, "xcba-helper"))


def own_threads(count: int) -> ThreadPoolExecutor:
    """Give the calling thread a pool that lasts. In a forked child, Dask's would never answer."""
    pools = vars(_caller).setdefault("pools", {})
    if (key := (os.getpid(), count)) not in pools:
        pools[key] = ThreadPoolExecutor(count, "xcba-pass")
    return pools[key]


@contextmanager
def at_work(*, in_turn: bool = False) -> Iterator[None]:
    """Count a core as taken. Work on a block that is decoded already never waits for its turn."""
    cores = _cores(os.getpid())
    with cores.freed:
        if in_turn:
            cores.freed.wait_for(lambda: len(cores.taken) < CPU_COUNT)
        cores.taken.append(None)
    try:
        yield
    finally:
        with cores.freed:
            cores.taken.pop()
            cores.freed.notify()


@contextmanager
def all_cores() -> Iterator[None]:
    """Let blocks borrow idle cores. Otherwise a task keeps to the thread that it was given."""
    (lent := _cores(os.getpid()).lent).append(None)
    try:
        yield
    finally:
        lent.pop()


def shared_out(makers: Iterable[Callable[[], T]], *, in_turn: bool = False) -> tuple[T, ...]:
    """Make a block's layers on one core, and on any that is idle.

    Cores are idle at the end of a pass, and all through one that has fewer blocks than cores.
    """
    cores, waiting = _cores(os.getpid()), deque(enumerate(makers))
    made: dict[int, T] = {}
    helpers: list[Future[None]] = []

    def make_next() -> None:
        with cores.freed:
            if not waiting:
                return
            number, make = waiting.popleft()
        made[number] = make()

    def assist() -> None:
        with at_work():
            while waiting and len(cores.taken) <= CPU_COUNT:
                make_next()

    try:
        with at_work(in_turn=in_turn):
            while waiting:
                idle = min(CPU_COUNT - len(cores.taken), len(waiting) - 1) if cores.lent else 0
                helpers += [cores.helpers.submit(assist) for _ in range(idle)]
                make_next()
    finally:
        with cores.freed:
            waiting.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return tuple(made.pop(number) for number in range(len(made)))
