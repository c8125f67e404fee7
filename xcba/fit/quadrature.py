"""Sums over every cell, from a sample whose weights are tilted to have the exact mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from xcba.arrays import Array
from xcba.files.memory import blank
from xcba.kernels.kinds import CLASS, LINEAR, QUADRATIC
from xcba.statistics.background import WeightedBackground
from xcba.statistics.cells import Cells
from xcba.statistics.features import Features, Scorer
from xcba.statistics.layers import layer_moments
from xcba.statistics.moments import Moments
from xcba.statistics.scores import Scores, systematic

# A species' own cells move the mean so little that this many sample cells can move it back.
_HEAD = 4096
_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The sample, then any presence cells that it lacks, with weights that sum to one."""

    parts: tuple[Cells, ...]
    weights: Array
    background: WeightedBackground

    @cached_property
    def leverage(self) -> Array:
        """How unusual each cell is."""
        scorer = leverage(self.background)
        return np.concatenate([scorer(part.columns) for part in self.parts])

    def score(self, features: Features, coef: Array) -> Array:
        """Evaluate Σ coef · feature in every cell."""
        used = coef != 0
        if not (features.kind[used] != LINEAR).any():
            return linear_scores([self], features.take(used), coef[used][None])[0].scores
        features, coef = features.take(used), coef[used]
        return np.concatenate([features.combine(part.columns, coef) for part in self.parts])

    def matrix(self, features: Features) -> Array:
        """Evaluate the features, as (features, cells)."""
        blocks = [features.matrix(part.columns) for part in self.parts]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)

    def average(self, features: Features, weights: Array) -> Array:
        """Sum weights · feature for each feature, without building the whole matrix."""
        shares = np.split(weights, [len(self.parts[0])])
        sums = (features.total(p.columns, w) for p, w in zip(self.parts, shares, strict=False))
        return sum(sums, np.zeros(len(features)))

    def moments(self, features: Features) -> Moments:
        """Take the features' moments."""
        shares = np.split(self.weights, [len(self.parts[0])])
        found = (features.moments(p.columns, w) for p, w in zip(self.parts, shares, strict=False))
        return reduce(Moments.merge, found)

    def draw(self, q: Array, size: int) -> tuple[tuple[Cells, ...], Array]:
        """Draw about `size` cells, with weights that stand for q.

        Unusual cells are favoured, and those where q is low keep a share.
        """
        if 2 * size > len(q):
            return self.parts, q
        chance = np.sqrt(q * self.weights)
        chance = (q + chance / chance.sum()) * self.leverage
        at, weights = systematic(chance, size)
        weights *= q[at]
        first, own = len(self.parts[0]), np.split(at, [np.searchsorted(at, len(self.parts[0]))])
        parts = zip(self.parts, (own[0], own[1] - first), strict=False)
        return tuple(part.take(index) for part, index in parts), weights

    def coarse(self, size: int, presences: Cells) -> "Quadrature":
        """Stand few cells in for these, and add the presences with next to no weight."""
        parts, weights = self.draw(self.weights, size)
        weights = np.append(weights, np.full(len(presences), 1e-3 / len(presences)))
        return Quadrature(
            (Cells.concat([*parts, presences]),), weights / weights.sum(), self.background
        )


def linear_scores(each: Sequence[Quadrature], features: Features, coef: Array) -> list[Scores]:
    """Score quadratures of one sample, each by its row of `coef`, and read the sample once.

    The features are all linear. They need no tile, as these cells have no gaps.
    """
    from xcba.kernels import sums, tiles

    layers, coef = features.first, np.ascontiguousarray(coef)
    centre, room = features.centre[layers], tiles.scratch(len(layers), 32)

    def write(cells: Cells, coef: Array, out: Array, top: Array) -> None:
        where = cells.columns.address[layers], cells.columns.wide[layers]
        sums.linear(*where, centre, coef, len(cells), room, out, top)

    sample = each[0].parts[0]
    table = blank((len(each), -(-max(len(own.weights) for own in each) // 8) * 8), float)
    tops = np.full((len(each), sums.LANES), -np.inf)
    write(sample, coef, table, tops)
    owners = [k for k, own in enumerate(each) if len(own.parts) > 1]
    # To score a few cells for every species costs less than to wait for the GIL after each.
    few = owners and sum(len(each[k].parts[1]) for k in owners) < len(sample) // 4
    for group in [owners] if few else [[k] for k in owners]:
        cells, start = Cells.concat([each[k].parts[1] for k in group]), 0
        write(cells, coef[group], scores := np.empty((len(group), len(cells))), tops[group])
        for k, row in zip(group, scores, strict=True):
            kept = row[start : (start := start + len(each[k].parts[1]))]
            table[k, len(sample) : len(sample) + len(kept)] = kept
            tops[k, 0] = max(tops[k, 0], kept.max())
    rows = zip(table, each, tops.max(axis=1).tolist(), strict=True)
    return [Scores(row[: len(own.weights)], own.weights, top) for row, own, top in rows]


def leverage(background: WeightedBackground) -> Scorer:
    """Score cells by one plus their mean squared distance from the layers' means, in their sd."""
    base, variance = background.base, np.diag(background.stats.moments.cov)
    squares = replace(base, kind=np.where(base.kind == CLASS, CLASS, QUADRATIC))
    coef = np.divide(1 / len(base), variance, out=np.zeros(len(base)), where=variance > 0)
    return Scorer(squares, coef, 1.0)


def calibrated(background: WeightedBackground) -> Array:
    """Give the sample weights that sum to one and reproduce the exact mean."""

    def build() -> Array:
        weights = background.weight(background.sample)
        weights = weights / weights.sum()
        if background.complete:
            return weights
        return _tilt(background, background.sample, weights, background.base_mean)

    return background.cached("calibrated", build)


def quadrature(background: WeightedBackground, presences: Cells) -> Quadrature:
    """Calibrate the sample together with the presence cells that it lacks."""
    sample, weights = background.sample, calibrated(background)
    if background.complete or not len(extra := background.lacking(presences)):
        return Quadrature((sample,), weights, background)

    own = background.weight(extra) / background.stats.moments.weight
    rest = 1 - own.sum()
    pull = background.base.total(extra.columns, own) - own.sum() * background.base_mean
    head, mean, inverse = background.cached("head", lambda: _head(background, weights))
    theta = inverse @ pull / -rest
    factor = background.base.combine(head.columns, theta, 1 - float(theta @ mean))
    joined = np.empty(len(sample) + len(extra))
    joined[len(sample) :] = own
    if factor.min() > 0.5:
        np.multiply(weights, rest, out=joined[: len(sample)])
        joined[: len(head)] *= factor
    else:
        target = background.base_mean - pull / rest
        joined[: len(sample)] = rest * _tilt(background, sample, weights, target)
    return Quadrature((sample, extra), joined, background)


def _head(background: WeightedBackground, weights: Array) -> tuple[Cells, Array, Array]:
    # Every class must be within reach, so a rare one calls for the whole sample.
    size = len(weights) if len(background.stats.classes) else min(_HEAD, len(weights))
    head = background.sample.take(np.arange(size))
    return head, *_response(background, head, weights[:size])


def _response(background: WeightedBackground, cells: Cells, weights: Array) -> tuple[Array, Array]:
    """Give the cells' mean, and the matrix that turns a change in Σ w f into a linear tilt."""
    whole = background.stats
    found, _ = layer_moments(whole.names, whole.categorical, cells.columns, weights)
    products = found.aligned(whole.classes).products
    spread = np.sqrt(np.diag(products).clip(min=0))
    unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    unit = np.outer(unit, unit)
    # This is the pseudo-inverse, at half the cost of NumPy's.
    sizes, vectors = np.linalg.eigh(products * unit)
    real = sizes > 1e-10 * sizes.max(initial=0)
    inverse = (vectors[:, real] / sizes[real]) @ vectors[:, real].T * unit
    return background.centred_mean(found), inverse


def _tilt(background: WeightedBackground, cells: Cells, weights: Array, target: Array) -> Array:
    """Multiply the weights by linear factors until their mean is the target.

    One factor is enough unless it would turn a weight negative. A sample too small to surround
    the target ends as near as it gets, with so few effective cells that the fit warns.
    """
    for _ in range(_ROUNDS):
        mean, inverse = _response(background, cells, weights)
        theta = inverse @ (target - mean)
        change = background.base.combine(cells.columns, theta, -theta @ mean)
        length = 0.9 / max(-change.min(), 0.9)
        weights = weights * (1 + length * change)
        if length == 1:
            break
    return weights / weights.sum()
