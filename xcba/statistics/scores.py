"""The distribution of a model's score over the cells: all that normalising a map needs."""

import math
from dataclasses import dataclass

import numpy as np

from xcba.arrays import Array

_BINS, _REACH = 8192, 16.0
# Scores enough for a first guess at the scale.
_SKETCH = 8192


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
    def _ready(self) -> tuple[Array, Array, float]:
        """The arrays as the kernel takes them, and the top score."""
        # In Python 3.11, all species would queue for a cached property's lock.
        if "_held" not in self.__dict__:
            arrays = (
                np.require(a, np.float64, ["C", "A", "W"]) for a in (self.scores, self.weights)
            )
            top = float(self.scores.max()) if self.top is None else self.top
            self.__dict__["_held"] = *arrays, top
        return self.__dict__["_held"]

    def at(self, t: float) -> tuple[float, ...]:
        """Give K(t), its first three derivatives, and Kish's effective size, for t ≥ 0."""
        return self._expansion(t)[:5]

    def _expansion(self, t: float) -> tuple[float, ...]:
        """Give the same, and then the slope of the effective size's logarithm."""
        from xcba.kernels import sums

        scores, weights, top = self._ready
        total, first, second, third, squares, drift = sums.tilted(
            scores, weights, top, float(t), np.empty(3 * sums.TILE)
        )
        mean = first / total
        variance = second / total - mean**2
        return (
            t * top + math.log(total),
            top + mean,
            variance,
            third / total - mean * (3 * variance + mean**2),
            total**2 / squares,
            2 * (mean - drift / squares),
        )

    def log_total(self, t: float) -> float:
        """Give K(t) = log Σ w exp(t·score)."""
        return self.at(t)[0]

    def mean(self, t: float) -> float:
        """Give the mean score under weights w exp(t·score)."""
        return self.at(t)[1]

    def effective(self, t: float) -> float:
        """Count the equal weights that those are worth."""
        return self.at(t)[4]

    def matched(self, target: float) -> tuple[float, float, float] | None:
        """Find a t ≥ 0 whose tilted mean is the target. Give it, K(t) and the effective size."""
        if target - (top := self._ready[2]) > -1e-12 * (1 + abs(target)):
            return None
        t, low, high = 1.0, 0.0, np.inf
        if len(self.scores) > 4 * _SKETCH:
            sketch = Scores(self.scores[:_SKETCH], self.weights[:_SKETCH])
            t = (sketch.matched(target) or [t])[0]
        for _ in range(200):
            level, mean, variance, third, effective, slope = self._expansion(t)
            low, high = (t, high) if mean < target else (low, t)
            step = (target - mean) / variance if variance > 0 else np.inf
            if abs(step) < 3e-3 * t and abs(step * third) < 0.01 * variance:
                step *= 1 - step * third / (2 * variance)
                level += step * (mean + step * (variance + step * third / 3) / 2)
                return t + step, level, effective * math.exp(step * slope)
            # Newton's step for 1/(top - mean), which is near linear in t, whatever the tail.
            step *= (top - mean) / (top - target)
            t = t + step if low < t + step < high else min((low + high) / 2, 4 * t)
        return None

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
