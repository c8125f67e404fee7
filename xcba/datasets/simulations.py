"""The simulations of Komori, Saigusa, Eguchi and Kubota."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from xcba.errors import XcbaError, check_choice


class Simulation(NamedTuple):
    """Tables for `Summary.from_tables`, and the true coefficients."""

    background: pd.DataFrame
    presence: pd.DataFrame
    coef: pd.Series


def simulation(
    case: str = "gaussian",
    *,
    rho: float = 0.0,
    p: int = 50,
    m: int = 500,
    n: int = 10_000,
    seed: int = 0,
) -> Simulation:
    """Draw one of the paper's simulated data sets.

    The true coefficients rise evenly from 0 to 0.1. Presences are drawn from the background's
    rows, with replacement, in proportion to their intensity.

    Parameters
    ----------
    case : {"gaussian", "poisson", "uniform"}
        Each layer's distribution: standard normal, Poisson with mean 3, or uniform on (0, 1).
    rho : float, default 0
        The correlation between any two layers, in a Gaussian copula.
    p, m, n : int
        The numbers of layers, presences and background rows.
    seed : int, default 0
        Seed for the draw.

    Returns
    -------
    Simulation
        ``background``, ``presence`` and ``coef``.
    """
    from scipy.special import ndtr, pdtr

    check_choice("case", case, ("gaussian", "poisson", "uniform"))
    if not 0 <= rho < 1:
        raise XcbaError(f"rho must be at least 0 and under 1, not {rho!r}.")
    rng = np.random.default_rng(seed)
    values = rho**0.5 * rng.normal(size=(n, 1)) + (1 - rho) ** 0.5 * rng.normal(size=(n, p))
    if case != "gaussian":
        values = ndtr(values)
    if case == "poisson":
        values = np.searchsorted(pdtr(np.arange(40), 3), values).astype(float)
    coef = pd.Series(np.linspace(0, 0.1, p), [f"f{j + 1}" for j in range(p)], name="coef")
    intensity = np.exp(values @ coef.to_numpy())
    background = pd.DataFrame(values, columns=coef.index)
    rows = rng.choice(n, m, p=intensity / intensity.sum())
    return Simulation(background, background.iloc[rows].reset_index(drop=True), coef)
