"""A fitted model as numbers: coefficients, and what turns its score into a map."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xcba.arrays import Array
from xcba.errors import XcbaError
from xcba.fit.newton import Solution
from xcba.fit.penalty import taus
from xcba.fit.problem import Problem
from xcba.fit.quadrature import quadrature
from xcba.fit.settings import Settings
from xcba.kernels.kinds import CLASS, FAMILY, LINEAR
from xcba.statistics.background import Backgrounds, WeightedBackground
from xcba.statistics.cells import Cells
from xcba.statistics.features import Features, Scorer
from xcba.statistics.learners import Learner
from xcba.statistics.scores import Match, Scores, match_all, tilt

THIN = "The map rests on only"


@dataclass(frozen=True, eq=False)
class Normaliser:
    """With η = scale · score: log Σ w exp(η) over the region, and the entropy against area.

    `curve` tabulates the cumulative output, where it was counted over every cell.
    """

    scale: float
    log_total: float
    entropy: float
    effective_cells: float
    curve: Array | None = None

    @staticmethod
    def of(region: Scores, scale: float) -> "Normaliser":
        """Normalise over a region's scores."""
        log_total, mean, _, _, effective = region.at(scale)
        return Normaliser(scale, log_total, log_total - scale * mean, effective)

    def over_all(self, region: Scores, cells: int) -> "Normaliser":
        """Note that the region's scores were counted over all its cells."""
        return replace(self, effective_cells=float(cells), curve=region.cumulative(self.scale))


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients of `features`, and how they were reached.

    The score is Σ coef · feature, on centred layers; the link adds `offset` to it. `shares`
    holds the background's share of each class feature. `passes` counts those after the first.
    An average of models has several `settings`. `counted` holds the score's spread by effort and
    by area, where a pass counted it over every cell. `learners` add their log-odds to the score.
    An average keeps its `members`, each with its weight. With layers of effort, all of that is of
    the habitat alone, and `joint` is the fit of both that the effort comes from. `flattery` is
    how much higher each presence scores for having been seen by a learner, in the order of ids.
    """

    settings: tuple[Settings, ...]
    features: Features
    coef: Array
    shares: Array
    tau: dict[str, float]
    objective: float
    residual: float
    converged: bool
    history: Array
    intercept: float
    normaliser: Normaliser
    exact: bool
    passes: int = 0
    notes: tuple[str, ...] = ()
    counted: tuple[Scores, Scores] | None = None
    learners: tuple[Learner, ...] = ()
    members: tuple[tuple["Estimate", float], ...] = ()
    joint: "Estimate | None" = None
    flattery: Array | None = None

    @cached_property
    def scorer(self) -> Scorer:
        """The score, as a function of the layers."""
        return replace(Scorer.of(self.features, self.coef, self.shares), learners=self.learners)

    @cached_property
    def log_effort(self) -> Scorer | None:
        """The fitted effort's logarithm, as a function of all the layers."""
        if self.joint is not None:
            joint = self.joint
            own = joint.features.first >= len(self.features.centre)
            return Scorer.of(
                joint.features, joint.normaliser.scale * joint.coef * own, joint.shares
            )
        parts = [(e.log_effort, weight) for e, weight in self.members if e.log_effort is not None]
        if not parts:
            return None
        first, *rest = (part.features for part, _ in parts)
        coef = np.concatenate([weight * part.coef for part, weight in parts])
        return Scorer(first.extended(rest), coef, sum(w * part.constant for part, w in parts))

    def check_linear(self, what: str) -> None:
        """Refuse what only a sum of features has."""
        if self.learners:
            raise XcbaError(
                f"A model with a forest or a classifier in it has no {what}. See its importance() "
                "and responses(), and compare it with others by cross_validate()."
            )

    @property
    def offset(self) -> float:
        """What centring took from the linear features."""
        return offset(self.features, self.coef)


def offset(features: Features, coef: Array) -> float:
    """Give the link less the score."""
    linear = features.kind == LINEAR
    return float(coef[linear] @ features.centre[features.first[linear]])


def conclude(
    problem: Problem,
    solution: Solution,
    counted: tuple[Scores, Scores] | None = None,
    summed: tuple[Scores, tuple[Match | None, float]] | None = None,
) -> Estimate:
    """Turn a solution into an estimate: rescale it, normalise it and find its intercept.

    `counted` holds the score's spread over the searched cells and over the region, where a pass
    counted them. Otherwise the sample gives them. `summed` holds its scores and what `match_all`
    gives for them, if those are known.
    """
    settings, backgrounds, listed = problem.settings, problem.backgrounds, problem.listed
    coef = np.zeros(len(listed))
    coef[problem.usable] = solution.alpha / problem.sd
    shares = backgrounds.effort.shares
    if counted:
        effort, region = counted
    else:
        cells = problem.cells
        effort = region = summed[0] if summed else Scores(cells.score(listed, coef), cells.weights)
        if backgrounds.biased:
            region = scores_over(
                backgrounds.region, problem.presences, Scorer.of(listed, coef, shares)
            )
    observed = coef[problem.usable] @ problem.observed

    notes = []
    if not solution.converged:
        remedy = "solver='newton'" if settings.solver == "sequential" else "a larger tau"
        notes.append(
            f"The fit did not converge: its optimality residual is {solution.residual:.1e} after "
            f"{len(solution.history) - 1:,} steps. Try {remedy}, or fewer features."
        )
    target, gamma = mean_to_match(problem, solution), settings.gamma
    matched, level = summed[1] if summed else match_all([effort], [target], 1 + gamma)[0]
    if not matched and not math.isnan(target):
        notes.append(
            "The map could not be rescaled, as no factor gives it the presences' mean score, so "
            "its scale is 1. Add records, or pass rescale=False."
        )
    if matched and region is effort:
        scale, log_total, effective = matched
        normaliser = Normaliser(scale, log_total, log_total - scale * target, effective)
    else:
        normaliser = Normaliser.of(region, matched[0] if matched else 1.0)

    exact = bool(counted) or backgrounds.complete
    if counted:
        normaliser = normaliser.over_all(region, backgrounds.region.stats.moments.count)
    elif not exact:
        needed = 200
        if settings.summed and not backgrounds.effort.complete:
            # The divergence from the fit on all cells is about coefficients / effective cells.
            needed = 100 * int(np.clip(np.count_nonzero(coef), 5, 20))
        notes += thin_sample(backgrounds, effort, normaliser, needed)

    pulled = tilt(gamma * observed, np.ones(problem.m))[0]
    limits = backgrounds.region.base
    used = {FAMILY[kind] for kind in set(listed.kind.tolist())}
    return Estimate(
        settings=(settings,),
        features=listed if listed is limits else replace(listed, low=limits.low, high=limits.high),
        coef=coef,
        shares=shares[: int((listed.kind == CLASS).sum())],
        tau={name: tau for name, tau in taus(settings, problem.m).items() if name in used},
        objective=float(solution.history[-1]),
        residual=solution.residual,
        converged=solution.converged,
        history=np.array(solution.history),
        intercept=pulled - level - offset(listed, coef),
        normaliser=normaliser,
        exact=exact,
        notes=tuple(notes),
        counted=counted,
    )


def mean_to_match(problem: Problem, solution: Solution) -> float:
    """Give the presences' mean score if the map is to be rescaled to it, and else NaN."""
    if not problem.settings.rescale or problem.settings.summed or not solution.alpha.any():
        return math.nan
    return float((solution.alpha / problem.sd @ problem.observed).sum()) / problem.m


def scores_over(background: WeightedBackground, presences: Cells, scorer: Scorer) -> Scores:
    """Score a background's calibrated sample."""
    cells = quadrature(background, presences)
    return Scores(np.concatenate([scorer(part.columns) for part in cells.parts]), cells.weights)


def thin_sample(
    backgrounds: Backgrounds, effort: Scores, normaliser: Normaliser, needed: int = 200
) -> list[str]:
    """Say so if the map rests on too few sample cells."""
    effective = np.inf if backgrounds.region.complete else normaliser.effective_cells
    # A group's cells are heavy too, but all of them are there.
    if backgrounds.biased and not backgrounds.effort.complete and backgrounds.group is None:
        # Effort that is heaped on a few cells leaves most of a uniform sample with no weight.
        effective = min(effective, *(effort.effective(t) for t in (0.0, normaliser.scale)))
    if effective >= needed:
        return []
    return [
        f"{THIN} {effective:,.0f} effective cells of the background sample, so it "
        "may differ from the one over all cells. Pass exact=True to ds.cba.fit, or a larger "
        "sample_size."
    ]
