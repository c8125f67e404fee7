"""The L1 penalty, with Maxent's defaults (Phillips and Dudík 2008)."""

from functools import cache

import numpy as np

from xcba.arrays import Array
from xcba.fit.settings import LETTERS, Settings
from xcba.kernels.kinds import CLASS, FALL, FAMILY, RISE, STEP
from xcba.statistics.features import Features

# τ against the number of presences. Linear, quadratic and product features share one table,
# which is that of the richest of the three in use.
_TABLES = {
    "linear": ((10, 30, 100), (1.0, 0.2, 0.05)),
    "quadratic": ((0, 10, 17, 30, 100), (1.3, 0.8, 0.5, 0.25, 0.05)),
    "product": ((0, 10, 17, 30, 100), (2.6, 1.6, 0.9, 0.55, 0.05)),
    "hinge": ((0,), (0.5,)),
    "threshold": ((0, 100), (2.0, 1.0)),
    "categorical": ((0, 10, 17), (0.65, 0.5, 0.25)),
}
# Maxent's tables are for squares and products of raw layers. Ours are centred, so they spread
# less, and the same τ would hold them back less. These factors, and those for rGM, Fisher and GM
# with derived features, were chosen on the NCEAS regions AWT, CAN and NSW alone.
_CENTRED = {"quadratic": 3.0, "product": 10.0}
_DERIVED = dict.fromkeys(_TABLES, 0.5) | {"hinge": 0.25}
# The paper's factor for those methods with linear features.
_LINEAR = 0.1


@cache
def _looked_up(table: str, m: int) -> float:
    return float(np.interp(m, *_TABLES[table]))


def taus(settings: Settings, m: int) -> dict[str, float]:
    """Give τ for each class of features."""
    if isinstance(settings.tau, float):
        return dict.fromkeys(_TABLES, settings.tau * settings.regularization)
    letters = settings.letters(m)
    richest = LETTERS["p" if "p" in letters else "q" if "q" in letters else "l"]
    shared = _TABLES if letters == "l" else ("linear", "quadratic", "product")
    like_maxent = settings.summed or (settings.method == "rgm" and abs(settings.gamma) < 0.01)
    chosen = {}
    for name in _TABLES:
        tau = _looked_up(richest if name in shared else name, m)
        factor = 1.0 if like_maxent else _LINEAR if letters == "l" else _DERIVED[name]
        default = tau * factor * _CENTRED.get(name, 1.0)
        chosen[name] = (settings.tau or {}).get(name, default) * settings.regularization
    return chosen


def penalty(
    features: Features, presences: Array, span: Array, tau: dict[str, float], method: str
) -> Array:
    """Give λ_j = τ s_j / √m for each feature.

    `presences` is the (features, m) matrix and `span` each feature's background range.
    """
    m = presences.shape[1]
    varies = presences.max(axis=1) > presences.min(axis=1)
    # NumPy's std takes three times as long, which counts when species number thousands.
    centred = presences - presences.sum(axis=1, keepdims=True) / m
    spread = varies * np.sqrt(np.vecdot(centred, centred) / (m - 1)) / span
    # Most hinges and thresholds touch few presences, so Maxent puts a floor under their spread.
    floored = (features.kind == RISE) | (features.kind == FALL) | (features.kind == STEP)
    if method == "gm":
        # One class without presences lets GM's loss reach its floor and ignore every other layer.
        floored |= features.kind == CLASS
    spread[floored] = np.maximum(spread[floored], m**-0.5)
    flat = spread == 0
    spread[flat] = m**-0.5 if flat.all() else spread[~flat].min()
    return np.array([tau[name] for name in FAMILY])[features.kind] * spread * span / np.sqrt(m)
