"""A background: exact moments over every cell, and a sample that stands in for sums."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from xcba.arrays import Array
from xcba.kernels.kinds import CLASS, LINEAR
from xcba.statistics.cells import Cells
from xcba.statistics.features import Features
from xcba.statistics.layers import LayerMoments, layer_moments

T = TypeVar("T")
_building = threading.RLock()


@dataclass(frozen=True, eq=False)
class WeightedBackground:
    """The moments of some cells, and a sample of them in the order of their ids.

    `weighting` names the weight of `Cells` that applies. A table of background points is `open`:
    a species' own cells join it, as they do in Maxent. Features are centred on the mean, unless
    `centre` gives another value for each layer.
    """

    stats: LayerMoments
    sample: Cells
    weighting: str
    open: bool = False
    centre: Array | None = None

    @staticmethod
    def of(
        names: tuple[str, ...], categorical: Array, cells: Cells, weighting: str, *, open: bool
    ) -> "WeightedBackground":
        """Make a background that keeps every one of the cells with a positive weight."""
        found, valid = layer_moments(names, categorical, cells.columns, getattr(cells, weighting))
        kept = np.flatnonzero(valid)
        kept = kept[np.argsort(cells.id[kept], kind="stable")]
        return WeightedBackground(found, cells.take(kept), weighting, open)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k != "_store"}

    @property
    def complete(self) -> bool:
        """Whether the sample holds every cell."""
        return len(self.sample) == self.stats.moments.count

    @cached_property
    def base(self) -> Features:
        """The features whose moments are exact: linear ones, then classes."""
        moments, classes = self.stats.moments, self.stats.classes
        continuous = np.flatnonzero(~self.stats.categorical)
        frame = np.repeat([[0.0], [-np.inf], [np.inf]], len(self.stats.names), axis=1)
        for row, values in zip(frame, (moments.mean, moments.low, moments.high), strict=True):
            row[continuous] = values[: len(continuous)]
        if self.centre is not None:
            frame[0] = self.centre
        layer = np.concatenate([continuous, classes[:, 0].astype(int)])
        kind = np.repeat([LINEAR, CLASS], [len(continuous), len(classes)])
        knot = np.concatenate([np.zeros(len(continuous)), classes[:, 1]])
        return Features(kind, layer, layer, knot, *frame)

    @cached_property
    def base_mean(self) -> Array:
        """The mean of the base features. Linear ones are centred, so it is what rounding left."""
        return self.centred_mean(self.stats)

    @property
    def shares(self) -> Array:
        """Each class's share of the weight."""
        return self.base_mean[self.base.kind == CLASS]

    def centred_mean(self, other: LayerMoments) -> Array:
        """Give the mean of the base features over some of this background's cells."""
        moments = other.aligned(self.stats.classes)
        return (moments.centre - self.base.centre[self.base.first]) + moments.offset

    def weight(self, cells: Cells) -> Array:
        """Give the weight of each of the cells."""
        return getattr(cells, self.weighting)

    def lacking(self, cells: Cells) -> Cells:
        """Select the distinct cells of positive weight that the sample does not hold."""
        ids, first = np.unique(cells.id, return_index=True)
        at = np.minimum(self.sample.id.searchsorted(ids), len(self.sample) - 1)
        return cells.take(first[(self.sample.id[at] != ids) & (self.weight(cells)[first] > 0)])

    def joined(self, cells: Cells) -> "WeightedBackground":
        """Add a species' cells to an open background. Any other holds them already."""
        if not self.open:
            return self
        extra = self.lacking(cells)
        if not len(extra):
            return self
        everything = Cells.concat([self.sample, extra])
        layers = self.stats.names, self.stats.categorical
        found = WeightedBackground.of(*layers, everything, self.weighting, open=True)
        return replace(found, centre=self.centre)

    def merge(self, other: "WeightedBackground", sample_size: int) -> "WeightedBackground":
        """Combine with the background of other cells."""
        sample = Cells.lowest([self.sample, other.sample], sample_size)
        return replace(self, stats=self.stats.merge(other.stats), sample=sample)

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something once for all the species that share this background."""
        with _building:
            entry = self.__dict__.setdefault("_store", {}).setdefault(key, [threading.Lock()])
        with entry[0]:
            if len(entry) == 1:
                entry.append(build())
        return entry[1]


@dataclass(frozen=True, eq=False)
class Backgrounds:
    """A model's region, weighted by `effort` for the fit and by area (`region`) for maps.

    Without sampling bias the two are one object. A target group's region is its own cells, and
    `surroundings` then holds the study area that they lie in. A `group` that has only a `share` of
    the weight leaves the region whole. The last `effort_layers` layers explain where people looked.
    """

    effort: WeightedBackground
    region: WeightedBackground
    surroundings: WeightedBackground | None = None
    group: Cells | None = None
    share: float = 1.0
    effort_layers: int = 0

    @staticmethod
    def of_group(
        cells: Cells, surroundings: WeightedBackground, *, deduplicate: bool
    ) -> "Backgrounds":
        """Make a target group's backgrounds. The `effort` of its cells counts their records."""
        layers = surroundings.stats.names, surroundings.stats.categorical
        visited = replace(cells, effort=np.ones(len(cells))) if deduplicate else cells
        return Backgrounds(
            WeightedBackground.of(*layers, visited, "effort", open=True),
            WeightedBackground.of(*layers, cells, "area", open=True),
            surroundings,
        )

    @staticmethod
    def of_mixture(
        group: Cells, share: float, region: WeightedBackground, *, within: bool
    ) -> "Backgrounds":
        """Give a share of the weight to a group's cells, in proportion to their `effort`.

        A grid's region holds those cells (`within`), and a table's need not.
        """
        draft = Backgrounds(region, region, group=group, share=share)
        whole, sample, extra = region.stats, region.sample, draft.group_weights
        stats = whole.merge(layer_moments(whole.names, whole.categorical, group.columns, extra)[0])
        if within:
            stats = replace(stats, moments=replace(stats.moments, count=whole.moments.count))
            sample = sample.take(np.flatnonzero(~np.isin(sample.id, group.id)))
            # The rest of the sample stands for the rest of the region.
            factor = (whole.moments.weight - group.area.sum()) / (sample.area.sum() or 1)
            sample, extra = replace(sample, effort=sample.area * factor), extra + group.area
        cells = Cells.concat([sample, replace(group, effort=extra)])
        cells = cells.take(np.argsort(cells.id, kind="stable"))
        return replace(draft, effort=WeightedBackground(stats, cells, "effort", region.open))

    @property
    def group_weights(self) -> Array:
        """What the `group` adds to the weight that its cells have by their area."""
        assert self.group is not None
        total = self.region.stats.moments.weight * self.share / (1 - self.share)
        return self.group.effort * (total / (self.group.effort.sum() or 1))

    @property
    def habitat_layers(self) -> int:
        """The number of layers that maps use."""
        return len(self.region.stats.names) - self.effort_layers

    @property
    def biased(self) -> bool:
        """Whether the fit and the map weight cells differently."""
        return self.effort is not self.region

    @property
    def complete(self) -> bool:
        """Whether the samples hold every cell."""
        return self.effort.complete and self.region.complete

    @property
    def scanned(self) -> WeightedBackground:
        """The cells that the pass summed, by area."""
        return self.surroundings or self.region

    @property
    def outdated(self) -> bool:
        """Whether the region holds cells of no effort, as it does in files of format 1."""
        return self.effort.open != self.region.open or (
            self.group is None
            and self.effort.stats.moments.count != self.region.stats.moments.count
        )

    def joined(self, cells: Cells) -> "Backgrounds":
        """Return the backgrounds as one species sees it."""
        if not (self.region.open or self.effort.open):
            return self
        region = self.region.joined(cells)
        effort = self.effort.joined(cells) if self.biased else region
        return replace(self, effort=effort, region=region)
