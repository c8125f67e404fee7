"""Measures of how well scores tell presences from a background or from absences."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from xcba.core import Array
from xcba.core.fitted import Fitted
from xcba.core.spread import Spread
from xcba.errors import XcbaError, check_choice

THRESHOLDS = ("min_presence", "p10", "max_tss")
Threshold = str | float


def auc(presence: ArrayLike, background: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Give the area under the ROC curve: the chance that a presence outscores the background.

    Ties count a half.

    Parameters
    ----------
    presence, background : array_like
        Scores at presences, and at background points or absences.
    weights : array_like, optional
        A weight for each background score.

    Returns
    -------
    float
    """
    ours, theirs = (np.asarray(v, np.float64).ravel() for v in (presence, background))
    if not len(ours) or not len(theirs) or np.isnan(ours).any() or np.isnan(theirs).any():
        raise XcbaError("AUC needs at least one score on each side, and no NaN. Drop missing ones.")
    w = np.ones(len(theirs)) if weights is None else np.asarray(weights, np.float64).ravel()
    if w.shape != theirs.shape or not (w >= 0).all() or not w.sum() > 0:
        raise XcbaError("weights needs a number, zero or more, for each background score.")
    share = _Shares(theirs, w)
    return float((share.below(ours) + share.below(ours, "right")).mean() / 2)


class _Shares:
    """A weighted distribution function."""

    def __init__(self, scores: Array, weights: Array | None = None) -> None:
        order = np.argsort(scores)
        running = np.arange(1, len(scores) + 1) if weights is None else np.cumsum(weights[order])
        self.scores, self.running = scores[order], np.append(0, running / running[-1])

    def below(self, cuts: Array, side: Any = "left") -> Array:
        return self.running[np.searchsorted(self.scores, cuts, side)]


def roc(presence: Array, background: Spread) -> tuple[Array, Array, Array]:
    """Give each distinct presence score as a cut, with the true and false positive rates."""
    cuts = np.unique(presence)
    others = _Shares(background.scores, background.weights)
    return cuts, 1 - _Shares(presence).below(cuts), 1 - others.below(cuts)


def boyce(presence: Array, available: Array, weights: Array) -> float:
    """Give the continuous Boyce index (Hirzel et al. 2006).

    It uses 101 windows a tenth of the range wide, and is NaN where the ratio of presences to
    area does not vary.
    """
    low, high = min(presence.min(), available.min()), max(presence.max(), available.max())
    starts = low + (high - low) * np.linspace(0, 0.9, 101)
    ends = np.append(starts[:-1] + (high - low) / 10, high)
    found, expected = (
        share.below(ends, "right") - share.below(starts)
        for share in (_Shares(presence), _Shares(available, weights))
    )
    ratio = found[expected > 0] / expected[expected > 0]
    if len(ratio) < 3 or np.ptp(ratio) == 0:
        return np.nan
    return float(np.corrcoef(pd.Series(ratio).round(10).rank(), np.arange(len(ratio)))[0, 1])


def cuts(fit: Fitted) -> dict[str, float]:
    """Give the usual thresholds, as scores. Each is a training presence's own score."""
    observed = np.sort(fit.observed())
    at, hits, false = roc(observed, fit.searched())
    chosen = observed[0], observed[len(observed) // 10], at[np.argmax(hits - false)]
    return dict(zip(THRESHOLDS, map(float, chosen), strict=True))


def cut(fit: Fitted, threshold: Threshold) -> float:
    """Turn a threshold's name, or a cloglog value, into a score."""
    if isinstance(threshold, str):
        check_choice("threshold", threshold, THRESHOLDS)
        return cuts(fit)[threshold]
    if not isinstance(threshold, float | np.floating) or not 0 < threshold < 1:
        raise XcbaError(
            f"A threshold is a name or a cloglog value between 0 and 1, not {threshold!r}."
        )
    n = fit.estimate.normaliser
    return float((np.log(-np.log1p(-threshold)) - n.entropy + n.log_total) / n.scale)


def measure(
    fit: Fitted, presence: Array, others: Spread, threshold: Threshold, *, absences: bool = False
) -> dict[str, float]:
    """Compare the scores of presences with those of a background, or of `absences`."""
    if not len(presence) or not len(others.scores):
        raise XcbaError("Evaluation needs at least one usable presence, and one absence if any.")

    def cloglog(scores: Array) -> Array:
        return fit.predictor().convert(np.array(scores, np.float64), 1.0, np.float64)

    available, weights = others.scores, others.weights
    if absences:
        available = np.concatenate([presence, others.scores])
        weights = np.ones(len(available))
    _, hits, false = roc(presence, others)
    limit = cut(fit, threshold)
    return {
        "auc": auc(presence, others.scores, others.weights),
        "boyce": boyce(cloglog(presence), cloglog(available), weights),
        "tss": float((hits - false).max()),
        "omission": float((presence < limit).mean()),
        "gain": gain(
            presence, Spread(available, weights / weights.sum()), fit.estimate.normaliser.scale
        ),
        "threshold": float(cloglog(np.array([limit]))[0]),
        "presences": len(presence),
    }


def gain(presence: Array, background: Spread, scale: float) -> float:
    """Give the mean log density at the presences, over that of a uniform map."""
    return float(scale * presence.mean() - background.at(scale).log_total)


def assess(
    fit: Fitted, scores: Array | None, found: Array | None, threshold: Threshold
) -> pd.Series:
    """Evaluate on the training records, on other records' scores, or on a survey's."""
    if scores is None or found is None:
        presence = fit.observed() if scores is None else scores
        return pd.Series(measure(fit, presence, fit.searched(), threshold))
    absent = Spread(scores[~found], np.full((~found).sum(), 1 / max((~found).sum(), 1)))
    return pd.Series(measure(fit, scores[found], absent, threshold, absences=True))
