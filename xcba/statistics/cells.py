"""Tables of cells, and the hash that names each cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcba.arrays import Array, scramble
from xcba.files.memory import blank
from xcba.statistics.columns import Columns


def row_ids(values: Array) -> Array:
    """Name the cells of a table by their values, so that equal rows are one cell."""
    ids = np.zeros(values.shape[1], np.uint64)
    for layer in values:
        # Adding zero turns -0.0 into 0.0.
        ids = scramble(ids + np.uint64(1) + (layer.astype(np.float64) + 0.0).view(np.uint64))
    return ids


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells: their ids, layer values (layers, cells), weights and centres.

    `area` weights a cell in maps. `effort`, its area times its bias, weights it in the fit.
    """

    id: Array
    values: Array
    area: Array
    effort: Array
    x: Array
    y: Array

    def __len__(self) -> int:
        return len(self.id)

    @property
    def columns(self) -> Columns:
        """The values, ready for the kernels."""
        # In Python 3.11, all species would queue for a cached property's lock.
        if "_columns" not in self.__dict__:
            self.__dict__.setdefault("_columns", Columns(self.values))
        return self.__dict__["_columns"]

    def take(self, index: Array) -> "Cells":
        """Select cells by position."""
        rest = (self.area, self.effort, self.x, self.y)
        return Cells(self.id[index], self.columns.take(index), *(v[index] for v in rest))

    @staticmethod
    def concat(parts: Sequence["Cells"]) -> "Cells":
        """Put tables end to end."""
        if len(parts) == 1:
            return parts[0]
        tables = [part.values for part in parts]
        values = blank(
            (len(tables[0]), sum(map(len, parts))), np.result_type(*{t.dtype for t in tables})
        )
        ids, *rest = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("id", "area", "effort", "x", "y")
        )
        return Cells(ids, np.concatenate(tables, axis=1, out=values), *rest)

    @staticmethod
    def lowest(parts: Sequence["Cells"], count: int) -> "Cells":
        """Keep the `count` cells of lowest id, which are a uniform sample of them all."""
        cells = Cells.concat(parts)
        return cells.take(np.argsort(cells.id)[:count])

    @staticmethod
    def pruned(parts: Sequence["Cells"], count: int) -> tuple["Cells", ...]:
        """Drop from each table the cells that are not among the `count` lowest of all."""
        ids = np.concatenate([part.id for part in parts])
        if len(ids) <= count:
            return tuple(parts)
        ids.partition(count - 1)
        return tuple(part.take(np.flatnonzero(part.id <= ids[count - 1])) for part in parts)
