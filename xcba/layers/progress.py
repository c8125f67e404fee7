"""One line of progress: a bar where there are things to count, and else the time so far."""

import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

P = ParamSpec("P")
R = TypeVar("R")
_TOPIC = "xcba-progress"
# Seconds before a line that nobody asked for appears, and between its redrawings.
_DELAY, _BEAT = 1.0, 0.25
# The lines that are open, of which the last is drawn.
_bars: dict[str, "tqdm"] = {}
# When the caller's outermost step began, and whether it was told to be silent.
_outer: ContextVar[tuple[float, bool] | None] = ContextVar("outer", default=None)


def is_watched() -> bool:
    """Say whether standard error is a terminal or a notebook."""
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    # Standard error may be None, closed, or any object that can write.
    with suppress(AttributeError, ValueError):
        return notebook or sys.stderr.isatty()
    return False


def within_a_call() -> bool:
    """Say whether a step that shows its own progress, or was told not to, is under way."""
    return _outer.get() is not None


def as_silent_as_here(function: Callable[P, R]) -> Callable[P, R]:
    """Carry ``progress=False`` into other threads, which inherit nothing."""
    silent = (outer := _outer.get()) is not None and outer[1]

    def quiet(*args: P.args, **keywords: P.kwargs) -> R:
        with progress_bar("", "", None, False):
            return function(*args, **keywords)

    return quiet if silent else function


def tick(channel: str) -> None:
    """Report one finished block, from inside a task."""
    if (get_worker := getattr(sys.modules.get("distributed"), "get_worker", None)) is not None:
        with suppress(ValueError):
            get_worker().log_event(_TOPIC, channel)
            return
    _advance(channel)


@contextmanager
def progress_bar(
    channel: str, label: str, total: int | None, show: bool | None, unit: str = "block"
) -> Iterator[None]:
    """Show the ticks on a channel, or the time. By default, only in a terminal or a notebook.

    A step inside another borrows its line, and counts the delay from the outer one's start.
    """
    start, silent = (outer := _outer.get()) or (time.monotonic(), False)
    with ExitStack() as stack:
        stack.callback(_outer.reset, _outer.set((start, silent or show is False)))
        # Steps that run side by side in threads would fight over the line.
        aside = outer is None and _bars and threading.current_thread() != threading.main_thread()
        if not (is_watched() and not silent and not aside if show is None else show):
            yield
            return
        from tqdm import tqdm

        delay = 0 if show else max(start + _DELAY - time.monotonic(), 0)
        bar = tqdm(
            total=total,
            desc=label,
            unit=unit,
            delay=delay,
            position=0,
            miniters=0,
            leave=bool(show) or outer is None,
            bar_format="{desc}: {elapsed}" if total is None else None,
        )
        stack.enter_context(bar)
        if total is not None and not any(other.total for other in list(_bars.values())):
            _listen_to_workers(stack)
        _bars[channel] = bar
        stack.callback(_bars.pop, channel, None)
        done = threading.Event()
        (thread := threading.Thread(target=_redraw, args=(bar, done), daemon=True)).start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield
        # A cluster's last events may arrive after its result.
        with bar.get_lock():
            bar.mininterval = 0
            bar.update((total or 0) - bar.n)


def shows_progress(label: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Show that a long call is at work, unless it is given ``progress=False``."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def shown(*args: P.args, **keywords: P.kwargs) -> R:
            show = False if keywords.get("progress") is False else None
            with progress_bar(uuid.uuid4().hex, label, None, show):
                return function(*args, **keywords)

        return shown

    return decorate


def _redraw(bar: "tqdm", done: threading.Event) -> None:
    """Keep the clock running between ticks, which may be far apart."""
    while not done.wait(_BEAT):
        with bar.get_lock():
            if any(bar is last for last in list(_bars.values())[-1:]):
                bar.update(0)


def _listen_to_workers(stack: ExitStack) -> None:
    # Where `distributed` was never imported, there is no client.
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            client = distributed.get_client()
            client.subscribe_topic(_TOPIC, lambda event: _advance(event[1]))
            stack.callback(client.unsubscribe_topic, _TOPIC)


def _advance(channel: str) -> None:
    if (bar := _bars.get(channel)) is not None:
        with bar.get_lock():
            bar.update(int(bar.n < bar.total))
