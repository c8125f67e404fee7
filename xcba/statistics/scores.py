"""The distribution of a model's score over the cells: all that normalising a map needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xcba.arrays import Array

_BINS, _REACH = 8192, 16.0
# A scale t, with K(t) and the effective size there.
Match = tuple[float, float, float]


def tilt(scores: Array, weights: Array) -> tuple[float, Array]:
    """Give log Σ w exp(score), and the weights in proportion to w exp(score)."""
    top = scores.max()
    q = scores - top
    np.exp(q, out=q)
    q *= weights
    total = q.sum()
    q /= total
    return float(top + np.log(total)), q


@dataclass(frozen=True, eq=False)
class Scores:
    """Scores, with positive weights that sum to one. `top` is the greatest, if that is known."""

    scores: Array
    weights: Array
    top: float | None = None

    @property
    def _ready(self) -> tuple[int, int, int, float]:
        """The scores' address, the weights' and their number, and the top score."""
        # In Python 3.11, all species would queue for a cached property's lock.
        if "_held" not in self.__dict__:
            arrays = [np.ascontiguousarray(a, np.float64) for a in (self.scores, self.weights)]
            if arrays[0].shape != arrays[1].shape:
                raise ValueError("scores and weights differ in length")
            top = float(self.scores.max()) if self.top is None else self.top
            self.__dict__.setdefault("_held", (*arrays, top))
        scores, weights, top = self.__dict__["_held"]
        return scores.ctypes.data, weights.ctypes.data, len(scores), top

    def at(self, t: float) -> tuple[float, ...]:
        """Give K(t), its first three derivatives, and Kish's effective size, for t ≥ 0."""
        from xcba.kernels import sums

        return sums.tilted(*self._ready, float(t), np.empty(3 * sums.TILE))[:5]

    def log_total(self, t: float) -> float:
        """Give K(t) = log Σ w exp(t·score)."""
        return self.at(t)[0]

    def mean(self, t: float) -> float:
        """Give the mean score under weights w exp(t·score)."""
        return self.at(t)[1]

    def effective(self, t: float) -> float:
        """Count the equal weights that those are worth."""
        return self.at(t)[4]

    def tied_to(self, others: Array) -> "Scores":
        """Give back to scores the ties with `others` that rounding in bins has broken."""
        levels = np.unique(others)
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, self.scores)]
        tied = np.abs(nearest - self.scores) < 1e-7 * (1 + np.abs(nearest))
        return Scores(np.where(tied, nearest, self.scores), self.weights)

    def cumulative(self, t: float) -> Array:
        """Tabulate the percentage of the tilted weight at or below each score, as (2, points)."""
        order = np.argsort(self.scores)
        shares = tilt(t * self.scores, self.weights)[1]
        return np.stack([self.scores[order], 100 * np.cumsum(shares[order])])


def match_all(
    each: Sequence[Scores], targets: Sequence[float], t: float
) -> list[tuple[Match | None, float]]:
    """For each set of scores, find any scale ≥ 0 whose tilted mean is its target. Give also K(t).

    No scale matches a target of NaN.
    """
    from xcba.kernels import sums

    ready, out = [own._ready for own in each], np.full((len(each), 4), np.nan)
    held, tops = np.array([r[:3] for r in ready], np.int64), np.array([r[3] for r in ready], float)
    sums.matched(held, tops, np.array(targets, float), float(t), np.empty(3 * sums.TILE), out)
    return [(None if math.isnan(a) else (a, b, c), level) for a, b, c, level in out.tolist()]


def count_in_bins(scores: Array, weights: Array, centre: float, unit: float) -> Array:
    """Sum the weight in each bin, with its first and second moments about `centre`.

    Bins are narrow within some `unit`s of the centre, and widen without limit on either side.
    """
    from xcba.kernels import sums

    offset = scores - centre
    # This is arcsinh, by steps that NumPy vectorises.
    size = np.minimum(np.abs(offset) / unit, 1e8).astype(np.float32)
    counts = np.zeros((_BINS, 3))
    reach = np.log(size + np.sqrt(size * size + 1))
    weights = np.require(np.broadcast_to(weights, offset.shape), np.float64, ["C", "A", "W"])
    sums.binned(offset, reach, np.float32(_REACH), weights, counts)
    return counts.T


def from_bins(counts: Array, centre: float) -> Scores:
    """Stand two points in for each bin, with its weight, mean and variance."""
    weight, first, second = counts[:, counts[0] > 0]
    mean = first / weight
    sd = np.sqrt(np.maximum(second / weight - mean**2, 0))
    scores = centre + np.concatenate([mean - sd, mean + sd])
    return Scores(scores, np.tile(weight, 2) / (2 * weight.sum()))


def systematic(chance: Array, size: int) -> tuple[Array, Array]:
    """Draw up to `size` positions at even steps along the chances. Give each its inverse odds."""
    running = np.cumsum(chance)
    step = running[-1] / size
    at = np.searchsorted(running, (np.arange(size) + 0.5) * step)
    at = at[np.append(True, at[1:] != at[:-1])]
    return at, np.maximum(step / chance[at], 1)
