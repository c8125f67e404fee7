"""Cross-validation on what the pass left in memory."""

from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from xcba.core import Array
from xcba.core.background import Background, Ground
from xcba.core.cells import Cells, scramble
from xcba.core.estimate import fit
from xcba.core.fitted import Fitted
from xcba.core.quadrature import quadrature
from xcba.core.settings import Settings
from xcba.core.spread import Spread
from xcba.errors import XcbaError
from xcba.evaluate.metrics import Threshold, measure

Blocks = float | bool | None
# With blocks=True, the records' longer side is cut into this many blocks for each fold.
_ACROSS = 1.6


@dataclass(frozen=True, eq=False)
class Fold:
    """What to fit on, and the presences and background to test on."""

    ground: Ground
    training: Cells
    held: Cells
    background: Cells

    def score(self, settings: Settings, threshold: Threshold = "p10") -> dict[str, float]:
        """Fit, and measure on what was held out."""
        fitted = Fitted(self.ground, self.training, fit(self.ground, self.training, settings))
        scorer, area = fitted.estimate.scorer, self.background.area
        others = Spread(scorer(self.background.columns, clamp=True), area / area.sum())
        found = measure(fitted, scorer(self.held.columns, clamp=True), others, threshold)
        return found | {"converged": fitted.estimate.converged}


def split(ground: Ground, presences: Cells, folds: int, blocks: Blocks, seed: int) -> list[Fold]:
    """Deal out the presences by cell, or by spatial block together with the background."""
    if not isinstance(folds, Integral) or folds < 2:
        raise XcbaError(f"folds must be a whole number, two or more, not {folds!r}.")
    effort = ground.joined(presences).effort
    nodes = quadrature(effort, presences)
    cells = replace(Cells.concat(nodes.parts), area=nodes.weights, effort=nodes.weights)
    if blocks is None or blocks is False:
        own, theirs = _deal(presences.id, presences.id[:0], folds, seed, "cells")[0], None
    else:
        own, theirs = _deal(*_block_ids(presences, cells, folds, blocks), folds, seed, "blocks")
    made = []
    for k in range(folds):
        training, held = (presences.take(np.flatnonzero(flags)) for flags in (own != k, own == k))
        if theirs is None:
            made.append(Fold(ground, training, held, cells))
            continue
        rest, inside = (cells.take(np.flatnonzero(flags)) for flags in (theirs != k, theirs == k))
        if not len(rest) or not len(inside):
            raise XcbaError("A fold has no background. Use smaller blocks, or fewer folds.")
        part = Background.of(effort.tally.names, effort.tally.categorical, rest, "area", open=False)
        made.append(Fold(Ground(part, part), training, held, inside))
    return made


def _block_ids(presences: Cells, cells: Cells, folds: int, blocks: float) -> tuple[Array, Array]:
    if np.isnan(presences.x + presences.y).any() or np.isnan(cells.x + cells.y).any():
        raise XcbaError("Spatial blocks need coordinates. Give both tables x and y columns.")
    if blocks is True:
        blocks = max(np.ptp(presences.x), np.ptp(presences.y)) / (_ACROSS * folds)
    if not isinstance(blocks, Real) or not float(blocks) > 0:
        raise XcbaError(f"blocks must be True, or a side in the grid's units, not {blocks!r}.")

    def ids(of: Cells) -> Array:
        row, column = (np.floor(v / blocks).astype(np.int64) for v in (of.y, of.x))
        return ((row << 32) + column).view(np.uint64)

    return ids(presences), ids(cells)


def _deal(own: Array, others: Array, folds: int, seed: int, what: str) -> tuple[Array, Array]:
    """Give units to folds in random order, each to the fold with the fewest presences so far."""
    units, inverse, counts = np.unique(own, return_inverse=True, return_counts=True)
    if len(units) < folds:
        raise XcbaError(
            f"The records lie in {len(units)} {what}, too few for {folds} folds. Use fewer folds"
            + (", or smaller blocks." if what == "blocks" else ".")
        )
    order = np.random.default_rng(seed).permutation(len(units))
    fold, totals = np.empty(len(units), int), np.zeros(folds)
    for unit in order[np.argsort(-counts[order], kind="stable")]:
        fold[unit] = totals.argmin()
        totals[fold[unit]] += counts[unit]
    at = np.searchsorted(units, others).clip(max=len(units) - 1)
    empty = (scramble(others + np.uint64(seed % 2**63)) % np.uint64(folds)).astype(int)
    return fold[inverse], np.where(units[at] == others, fold[at], empty)
