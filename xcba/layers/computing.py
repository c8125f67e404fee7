"""Progress for lazy layers and maps that users compute themselves, with ``.compute()`` or a plot.

No code of xcba's runs in the caller's thread then, so it takes a callback of Dask's. A cluster
calls none, and has its dashboard.
"""

import threading
from collections.abc import Mapping
from contextlib import ExitStack
from weakref import WeakValueDictionary

from dask.callbacks import Callback

from xcba.layers.progress import is_watched, progress_bar, tick, within_a_call

_CHANNEL = "computing"


class _Computing(Callback):
    """Counts the tasks of the main thread's graphs, if some are xcba's."""

    def __init__(self) -> None:
        super().__init__()
        # The sets that this was put in. While Dask computes, another stands in for its own.
        self.among: WeakValueDictionary[int, set] = WeakValueDictionary()
        self._open: list[tuple[Mapping, ExitStack]] = []

    def _start_state(self, graph: Mapping, state: Mapping) -> None:
        aside = threading.current_thread() != threading.main_thread() or within_a_call()
        # Any other callback is likely to be the user's own bar.
        rivals = any(len(callbacks() or ()) > 1 for callbacks in self.among.valuerefs())
        if aside or rivals or not any("xcba-" in str(key) for key in graph):
            return
        stack, tasks = ExitStack(), len(state["ready"]) + len(state["waiting"])
        self._open.append((state, stack))
        stack.enter_context(progress_bar(_CHANNEL, "Computing", tasks, None, "task"))

    def _posttask(
        self, _key: object, _result: object, _graph: Mapping, state: Mapping, _worker: object
    ) -> None:
        if self._shows(state):
            tick(_CHANNEL)

    def _finish(self, _graph: Mapping, state: Mapping, failed: bool) -> None:
        if self._shows(state):
            # A bar that hears of no error fills up.
            self._open.pop()[1].__exit__(
                *(InterruptedError, InterruptedError(), None) if failed else (None, None, None)
            )

    def _shows(self, state: Mapping) -> bool:
        return any(state is own for own, _ in self._open)


_computing = _Computing()


def watch_computing() -> None:
    """Have Dask report to xcba from now on, if somebody is looking."""
    if is_watched():
        _computing.register()
        _computing.among[id(Callback.active)] = Callback.active
