"""Run a step on each block of some arrays, and merge the results in a tree."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import Alias, Task
from numpy.typing import DTypeLike

from xcba.arrays import Array
from xcba.errors import failures
from xcba.layers.ahead import BLOCKS_AHEAD, fetched_together
from xcba.layers.computing import watch_computing
from xcba.layers.cores import all_cores, at_work, own_threads, shared_out
from xcba.layers.progress import progress_bar, tick
from xcba.statistics.threads import serial_blas

Index = tuple[int, ...]
T = TypeVar("T")
# What is done with one block of each array, and how the results are combined.
Step = Callable[[Index, Sequence[Array]], T]
Merge = Callable[[list[T]], T]
# Gets what a block is made from, and gives a function that makes it.
_Fetch = Callable[[Index], Callable[[], object]]
# That, and one of the three labels below.
_Source = tuple[_Fetch, str]
_FAN_IN = 8
# Blocks come from a disk, or from a network: still compressed, or decoded as they arrive.
_LOCAL, _AHEAD, _REMOTE = "xcba-layers", "xcba-fetch", "xcba-remote"


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each block starts along each dimension."""

    edges: tuple[Array, ...]

    @staticmethod
    def of(chunks: Sequence[Sequence[int]]) -> "Layout":
        """Lay out Dask chunks."""
        return Layout(tuple(np.cumsum([0, *sizes]) for sizes in chunks))

    @property
    def shape(self) -> Index:
        """The number of blocks along each dimension."""
        return tuple(len(edges) - 1 for edges in self.edges)

    def slices(self, index: Index) -> tuple[slice, ...]:
        """Give the part of the array that a block covers."""
        return tuple(
            slice(int(e[i]), int(e[i + 1])) for e, i in zip(self.edges, index, strict=True)
        )

    def holding(self, positions: Array) -> Array:
        """Give the flat number of the block that holds each position."""
        index = [
            np.searchsorted(e, p, "right") - 1 for e, p in zip(self.edges, positions, strict=True)
        ]
        return np.ravel_multi_index(index, self.shape)


class _Box(Generic[T]):
    """Keeps Dask from looking inside an object. `source` says how an array's blocks are made."""

    def __init__(self, content: T, source: _Source | None = None) -> None:
        self.content, self.source = content, source


def once(content: object, token: str, source: _Source | None = None) -> Delayed:
    """Put an object in the graph under one key. Tasks receive it as ``.content``."""
    name = f"xcba-plan-{token}"
    return Delayed(name, HighLevelGraph.from_collections(name, {name: _Box(content, source)}))


def per_block(
    step: Step,
    arrays: Sequence[da.Array],
    label: str,
    *,
    dtype: DTypeLike,
    chunks: Sequence[Sequence[int]] | None = None,
    new_axis: int | Sequence[int] | None = None,
    waits: bool = False,
    fetch: _Fetch | None = None,
) -> da.Array:
    """Map a step lazily. Dask fuses it with the arrays' reads.

    With no arrays, `chunks` give the shape. A step that `waits`, on a network or to write,
    does not count as taking a core. `fetch` is the same step with the waiting apart from the work.
    """
    watch_computing()
    token = tokenize(step)
    name = f"{label}-{tokenize(token, [a.name for a in arrays], dtype, chunks, new_axis)}"
    meta = np.empty((0,) * len(chunks or arrays[0].chunks), dtype)
    source = (partial(_now, step), _REMOTE) if waits else (partial(_later, step), _LOCAL)
    plan = once(step, token, None if arrays else (fetch, _AHEAD) if fetch else source)
    together, inputs = _read_together(arrays)
    options = {"name": name, "meta": meta, "chunks": chunks, "new_axis": new_axis}
    return da.map_blocks(_call if waits else _work, plan, together, *inputs, **options)


def _now(step: Step, index: Index) -> Callable[[], object]:
    block = step(index, ())
    return lambda: block


def _later(step: Step, index: Index) -> Callable[[], object]:
    return partial(step, index, ())


def _read_together(arrays: Sequence[da.Array]) -> tuple[str, Sequence[da.Array]]:
    """Swap the arrays that xcba reads for one, whose block is a tuple of theirs.

    One task can then have all its requests in flight at once, and Dask has a twentieth of the
    graph to work through. The text has a "+" for each array that was swapped.
    """
    sources = [_source(a.dask, a.name) if a.chunks == arrays[0].chunks else None for a in arrays]
    own = {i: source for i, source in enumerate(sources) if source}
    if len(own) < 2:
        return "-" * len(arrays), arrays
    token, chunks = tokenize([arrays[i].name for i in own]), arrays[0].chunks
    meta, plan = np.empty((0,) * len(chunks), object), once(list(own.values()), token)
    kinds = {kind for _, kind in own.values()}
    # Each block that is fetched ahead would hold the other arrays too: more than a mask and a bias.
    if _AHEAD in kinds and len(arrays) > len(own) + 2:
        kinds.add(_REMOTE)
    label = next(kind for kind in (_REMOTE, _AHEAD, _LOCAL) if kind in kinds)
    read = da.map_blocks(_read, plan, name=f"{label}-{token}", meta=meta, chunks=chunks)
    others = [array for i, array in enumerate(arrays) if i not in own]
    return "".join("+" if source else "-" for source in sources), [read, *others]


def _source(graph: HighLevelGraph, name: str) -> _Source | None:
    """Say how to make a block of an array that is as xcba made it, or cut from such a one."""
    below, *others = graph.dependencies[name] or [""]
    if others or not below:
        return None
    if below.startswith("xcba-plan-"):
        return graph.layers[below][below].source
    layer = graph.layers[name]
    if not name.startswith("getitem-") or not layer.is_materialized():
        return None
    cuts = dict(layer)
    plain = all(
        isinstance(cut, Task | Alias) and [key[0] for key in cut.dependencies] == [below]
        for cut in cuts.values()
    )
    source = _source(graph, below) if plain else None
    return source and (partial(_cut, cuts, name, source[0]), source[1])


def _cut(cuts: dict, name: str, fetch: _Fetch, index: Index) -> Callable[[], object]:
    task = cuts[name, *index]
    parts = {key: fetch(key[1:]) for key in task.dependencies}
    return lambda: task({key: make() for key, make in parts.items()})


def _read(box: _Box[list[_Source]], block_id: Index) -> tuple[object, ...]:
    if all(kind == _LOCAL for _, kind in box.content):
        return shared_out(fetch(block_id) for fetch, _ in box.content)
    return fetched_together([partial(fetch, block_id) for fetch, _ in box.content])


def _work(box: _Box[Step[T]], together: str, *inputs: Array, block_id: Index) -> T:
    with at_work():
        return _call(box, together, *inputs, block_id=block_id)


def _call(box: _Box[Step[T]], together: str, *inputs: Array, block_id: Index) -> T:
    if "+" in together:
        read, others = iter(inputs[0]), iter(inputs[1:])
        inputs = tuple(next(read if mark == "+" else others) for mark in together)
    return box.content(block_id, inputs)


def _step(step: Step[T], channel: str, index: Index, blocks: Sequence[Array]) -> T:
    with serial_blas():
        result = step(index, blocks)
    tick(channel)
    return result


def joined(parts: list[list[T]]) -> list[T]:
    """Merge lists by putting them end to end."""
    return [item for part in parts for item in part]


def _merge(box: _Box[Merge[T]], parts: list[T]) -> T:
    return box.content(parts)


def _wrap(result: object) -> Array:
    return np.array([_Box(result)], object)


def reduction_graph(
    step: Step[T],
    merge: Merge[T],
    arrays: Sequence[da.Array],
    chosen: Sequence[Index],
    channel: str,
    writes: bool = False,
) -> da.Array:
    """Build the tree over the chosen blocks. Its shape is fixed, so its result is too."""
    ones = tuple((1,) * n for n in arrays[0].numblocks)
    ticking = partial(_step, step, channel)
    steps = per_block(ticking, arrays, "xcba-block", dtype=object, chunks=ones, waits=writes)
    name = f"xcba-merge-{tokenize(steps.name, np.array(chosen))}"
    plan = once(merge, name)
    level: list[tuple] = [(steps.name, *index) for index in chosen]
    tasks: dict = {}
    while len(level) > 1:
        groups = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]
        level = [(name, 1 + len(tasks) + i) for i in range(len(groups))]
        tasks |= {key: (_merge, plan.key, group) for key, group in zip(level, groups, strict=True)}
    tasks[name, 0] = (_wrap, level[0])
    needs: list = [steps, plan]
    graph = HighLevelGraph.from_collections(name, tasks, needs)
    return da.Array(graph, name, ((1,),), meta=np.empty(0, object))


def reduce_blocks(
    step: Step[T],
    merge: Merge[T],
    arrays: Sequence[da.Array],
    *,
    label: str,
    source: str,
    progress: bool | None,
    chosen: Sequence[Index] | None = None,
    writes: bool = False,
) -> T:
    """Compute a reduction on the active scheduler, over all blocks or the `chosen` ones."""
    chosen = list(np.ndindex(arrays[0].numblocks)) if chosen is None else chosen
    channel = tokenize(label, [array.name for array in arrays])
    graph = reduction_graph(step, merge, arrays, chosen, channel, writes)
    with failures(f"read {source}"), progress_bar(channel, label, len(chosen), progress):
        return result_of(graph, writes).content


def result_of(graph: da.Array, writes: bool = False) -> _Box:
    """Compute a reduction's graph.

    Unless xcba reads the layers itself from a disk, Dask's default threads get one more, since
    one is often waiting on a network or on Zarr's event loop, and several more if their blocks
    wait compressed. Dask leaves tasks running when one fails, so those of a graph that `writes`
    are waited for.
    """
    chosen = dask.config.get("num_workers", None) or dask.config.get("pool", None)
    if chosen or get_scheduler(collections=[graph]) is not dask.threaded.get:
        return graph.compute()[0]
    kinds = {name.rpartition("-")[0] for name in graph.dask.layers} & {_LOCAL, _AHEAD, _REMOTE}
    threads = CPU_COUNT + (BLOCKS_AHEAD if kinds == {_AHEAD} else _LOCAL not in kinds)
    with all_cores():
        if not writes:
            return graph.compute(pool=own_threads(threads))[0]
        with ThreadPoolExecutor(threads) as pool:
            return graph.compute(pool=pool)[0]
