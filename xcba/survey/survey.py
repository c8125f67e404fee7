"""What one pass leaves in memory."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from xcba.core import Array
from xcba.core.background import Ground
from xcba.core.cells import Cells
from xcba.cube.grid import Lattice

KEPT, DUPLICATE = "kept", "duplicate"
OFF_GRID, NODATA, MASKED = "off the grid", "on nodata", "outside the mask"


@dataclass(frozen=True, eq=False)
class Origin:
    """How a cube was scanned.

    `steps` label its time steps, and `tiles` are the unmasked grids that it was merged from.
    `bias` is None, "raster" or "target group". `chosen` says that ``variables=`` picked the layers.
    """

    lattice: Lattice
    steps: Array | None
    tiles: tuple[Lattice, ...]
    area: bool
    deduplicate: bool
    sample_size: int
    seed: int
    masked: bool
    bias: str | None
    chosen: bool
    nodata: dict[str, float | None]
    snap: float | str | None = None


@dataclass(frozen=True, eq=False)
class Survey:
    """A background, and records with what became of each.

    `cell` gives each record's place in `cells`, or -1, and `rim` flags those on the grid's outer
    edge. `species` names a column of `records`. `labels` name the classes of text layers.
    `origin` is None for tables.
    """

    ground: Ground
    origin: Origin | None
    records: pd.DataFrame
    cells: Cells
    cell: Array
    rim: Array
    species: str | None
    labels: dict[str, tuple[str, ...]]

    @property
    def names(self) -> tuple[str, ...]:
        """The layers' names."""
        return self.ground.region.tally.names

    @cached_property
    def kept(self) -> Array:
        """Flags for the records that are used."""
        return (self.records["status"] == KEPT).to_numpy(bool)

    @cached_property
    def groups(self) -> dict[Hashable, Array]:
        """The rows of each species."""
        return species_rows(self.records[self.species])

    def presences(self, name: Hashable | None = None) -> Cells:
        """Give the cell of each kept record, of one species or of all."""
        rows = slice(None) if name is None else self.groups[name]
        return self.cells.take(self.cell[rows][self.kept[rows]])

    def only(self, name: Hashable) -> "Survey":
        """Keep one species."""
        rows = self.groups[name]
        cell = self.cell[rows]
        used = np.unique(cell[cell >= 0])
        return replace(
            self,
            records=self.records.iloc[rows],
            cells=self.cells.take(used),
            cell=np.where(cell >= 0, np.searchsorted(used, cell), -1),
            rim=self.rim[rows],
            species=None,
        )

    def table(self, values: Array, index: pd.Index | None = None) -> pd.DataFrame:
        """Label a (layers, cells) array."""
        frame = pd.DataFrame(values.T.astype(np.float64), index, list(self.names))
        for name, labels in self.labels.items():
            frame[name] = pd.Categorical.from_codes(frame[name].astype(int), labels)
        return frame

    def dropped(self) -> dict[str, int]:
        """Count the records that were not kept, by reason."""
        counts = self.records["status"].value_counts()
        return {str(why): int(n) for why, n in counts.items() if why != KEPT and n}


def species_codes(column: pd.Series) -> tuple[Array, list[Hashable]]:
    """Give each record's species as a number, or -1, and the names in order."""
    codes, raw = pd.factorize(column)
    # A pasted name may hold a no-break space, or two spaces.
    values = [" ".join(v.split()) if isinstance(v, str) else _plain(v) for v in raw.tolist()]
    names = sorted(set(values) - {""}, key=lambda v: (isinstance(v, str), v))
    number = {name: i for i, name in enumerate(names)}
    return np.array([*(number.get(v, -1) for v in values), -1])[codes], names


def _plain(value: object) -> object:
    """Undo what a blank cell does to a column of whole numbers."""
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int) else str(value)


def species_rows(column: pd.Series) -> dict[Hashable, Array]:
    """List the rows of each species."""
    codes, names = species_codes(column)
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(len(names) + 1))
    return {name: order[starts[i] : starts[i + 1]] for i, name in enumerate(names)}
