"""Whether the second-order approximation, and the sample, can be trusted for a model."""

from dataclasses import dataclass, fields
from textwrap import fill

import numpy as np

from xcba.core.fitted import Fitted
from xcba.core.spread import Spread

# A gap in K this small changes the fitted total by about a tenth.
_CLOSE = 0.1
_SKEWED = 1.0


@dataclass(frozen=True)
class Diagnosis:
    """How near to normal a model's scores are over the background, from `Model.diagnose`.

    Attributes
    ----------
    skewness, kurtosis : float
        Of the scores. The kurtosis is the excess, so both are zero for a normal distribution.
    lilliefors, lilliefors_p : float
        Lilliefors' test of normality. A p-value of 0.1 means 0.1 or more. With thousands of
        cells it rejects departures too small to matter, so the verdict does not rest on it.
    k_gap : float
        The second-order K(α) less the summed one.
    effective_cells : float
        The effective size of the sample, once weighted by the map.
    trusted : bool
        Whether the model can be used as it is.
    verdict : str
        The same in a sentence, with what to run instead.
    """

    skewness: float
    kurtosis: float
    lilliefors: float
    lilliefors_p: float
    k_gap: float
    effective_cells: float
    trusted: bool
    verdict: str

    def __repr__(self) -> str:
        lines = [f"{f.name:<16}{getattr(self, f.name):.5g}" for f in fields(self)[:-2]]
        return "\n".join([*lines, fill(self.verdict, 88)])


def standardised(spread: Spread) -> tuple[Spread, float]:
    """Give the scores in order, with mean 0 and variance 1, and their standard deviation."""
    order = np.argsort(spread.scores)
    centred, weights = spread.scores[order] - spread.scores @ spread.weights, spread.weights[order]
    sd = float(np.sqrt(weights @ centred**2))
    return Spread(centred / (sd or 1), weights), sd


def diagnose(fit: Fitted) -> Diagnosis:
    """Examine the background's scores."""
    from scipy.special import ndtr

    estimate = fit.estimate
    spread, sd = standardised(fit.searched())
    z, w = spread.scores, spread.weights
    above = np.cumsum(w) - ndtr(z)
    distance = float(max(above.max(), (w - above).max())) if sd else 0.0

    def gap(scale: float) -> float:
        return (scale * sd) ** 2 / 2 - spread.at(scale * sd).log_total

    worst = max(gap(1), gap(estimate.normaliser.scale), key=abs)
    trusted, skewness = not estimate.notes, float(w @ z**3)
    if all(settings.summed for settings in estimate.settings):
        verdict = "This method sums over cells, so it does not rest on the approximation."
    elif abs(worst) <= _CLOSE and abs(skewness) <= _SKEWED:
        verdict = "The scores are close enough to normal: trust the approximation."
    else:
        trusted = False
        verdict = (
            f"The scores are too far from normal to trust the approximation beyond ranking cells: "
            f"their skewness is {skewness:.2g}, and it misses K by {abs(worst):.2g}. For "
            "coefficients or absolute values, run summary.fit(method='maxent')."
        )
    return Diagnosis(
        skewness=skewness,
        kurtosis=float(w @ z**4 - 3) if sd else 0.0,
        lilliefors=distance,
        lilliefors_p=_lilliefors_p(distance, 1 / float(w @ w)),
        k_gap=gap(1),
        effective_cells=estimate.normaliser.effective_cells,
        trusted=trusted,
        verdict=" ".join([verdict, *estimate.notes]),
    )


def _lilliefors_p(distance: float, n: float) -> float:
    """Use Dallal and Wilkinson's (1986) formula, which holds below 0.1."""
    if n > 100:
        distance, n = distance * (n / 100) ** 0.49, 100
    root = distance * np.sqrt(n + 2.78019)
    exponent = -7.01256 * root**2 + 2.99587 * root - 0.122119 + 0.974598 / n**0.5 + 1.67997 / n
    return float(min(np.exp(exponent), 0.1))
