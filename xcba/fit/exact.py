"""Fits that hold over every cell, by asking a cube for further passes.

A fit is a generator that yields a `PassRequest` and is sent its `PassSums`, so that many species
can share each pass.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from xcba.arrays import Array, scramble
from xcba.fit.cumulants import Quadratic
from xcba.fit.estimate import THIN, Estimate, Normaliser, conclude
from xcba.fit.fitted import Fitted
from xcba.fit.loss import Loss, violation
from xcba.fit.newton import Solution, direction
from xcba.fit.problem import Problem
from xcba.fit.quadrature import leverage
from xcba.statistics.columns import Columns
from xcba.statistics.effort import searched_by
from xcba.statistics.features import Features, Scorer
from xcba.statistics.moments import Moments
from xcba.statistics.scores import Scores, count_in_bins, from_bins, tilt

_PASSES = 30
# The fit ends when a further Newton step would lower F by less than this.
_GAIN = 2e-9
_ALL = 40
# Cells in the draw that gives a pass's Hessian, where there are more features than that.
_DRAWN = 600_000


@dataclass(frozen=True, eq=False)
class PassSums:
    """Sums over cells with weights effort · exp(power · score - shift), and binned scores."""

    shift: float
    weight: float
    totals: Array
    moments: Moments
    effort_bins: Array
    area_bins: Array

    def merge(self, other: "PassSums") -> "PassSums":
        """Combine with the sums of other cells."""
        top, rest = (self, other) if self.shift >= other.shift else (other, self)
        factor = float(np.exp(rest.shift - top.shift)) if rest.weight else 0.0
        area_bins = top.area_bins + rest.area_bins
        unbiased = top.effort_bins is top.area_bins and rest.effort_bins is rest.area_bins
        return PassSums(
            top.shift,
            top.weight + factor * rest.weight,
            top.totals + factor * rest.totals,
            top.moments.merge(rest.moments.scaled(factor)),
            area_bins if unbiased else top.effort_bins + rest.effort_bins,
            area_bins,
        )


@dataclass(frozen=True, eq=False)
class PassRequest:
    """What a fit wants of a pass: moments of `watched` features and means of `others`.

    With `leverage`, the moments come from a draw of the cells, as they only steer. With u for
    exp(power · score - level), a cell's chance is then its effort times (u + √u) times that score.
    Scores are binned about the presences' mean score, `centre`, in a `unit` of their spread.
    With `log_effort`, the other members know only the layers of habitat.
    """

    scorer: Scorer
    power: float
    watched: Features
    others: Features
    centre: float
    unit: float
    log_effort: Scorer | None = None
    leverage: Scorer | None = None
    level: float = 0.0

    def _moments(
        self, columns: Columns, weights: Array, effort: Array, exponent: Array, ids: Array
    ) -> Moments:
        if not len(self.watched):
            return Moments.of(np.empty((0, 0)), np.empty(0))
        if self.leverage is None:
            return self.watched.moments(columns, weights)
        root = np.exp(np.minimum(exponent - self.level, 200) / 2)
        chance = effort * root * (1 + root) * self.leverage(columns)
        # By the cells' own names, so that chunks and schedulers make no difference.
        at = np.flatnonzero((scramble(ids) >> np.uint64(11)) * 2.0**-53 < chance)
        return self.watched.moments(
            Columns(columns.take(at)), weights[at] / np.minimum(chance[at], 1)
        )

    def read(self, columns: Columns, area: Array, effort: Array, ids: Array) -> PassSums:
        """Read some valid cells. Only a request with `leverage` needs their `ids`."""
        if self.log_effort is not None:
            effort = searched_by(columns, effort, self.log_effort)
            columns = Columns(columns.arrays[: len(self.others.centre)])
        scores = self.scorer(columns)
        exponent = np.where(effort > 0, self.power * scores, -np.inf)
        shift = float(exponent.max(initial=-np.inf))
        weights = effort * np.exp(exponent - shift) if shift > -np.inf else effort
        area_bins = count_in_bins(scores, area, self.centre, self.unit)
        return PassSums(
            shift,
            float(weights.sum()),
            self.others.total(columns, weights),
            self._moments(columns, weights, effort, exponent, ids),
            area_bins if effort is area else count_in_bins(scores, effort, self.centre, self.unit),
            area_bins,
        )


Fitting = Generator[PassRequest, PassSums, Estimate]


def refine(problem: Problem) -> Fitting:
    """Fit over every cell, starting from the sample's solution."""
    settings, effort = problem.settings, problem.backgrounds.effort
    none, passes = np.zeros(len(problem.sd), bool), 0
    # The first pass knew neither derived features nor a fitted effort, which sets the centre.
    sampled = problem.features.derived.any() or (effort.centre is not None and len(none))
    if not effort.complete and not settings.summed and sampled:
        moments = (yield _request(problem, np.zeros(len(none)), ~none, none)).moments
        problem.standardise(moments.mean, moments.cov)
        passes += 1
    solution = problem.solve(problem.loss(), problem.penalty(settings))
    if problem.backgrounds.complete:
        return conclude(problem, solution)

    if settings.summed and not effort.complete and len(none):
        solution, request, sums, steps = yield from _newton(problem, solution)
    else:
        request, steps = _request(problem, solution.alpha, none, none), 1
        sums = yield request
    if effort.complete:
        scores = problem.cells.score(problem.features, solution.alpha / problem.sd)
        searched = Scores(scores, problem.cells.weights)
    else:
        searched = from_bins(sums.effort_bins, request.centre)
    estimate = conclude(problem, solution, (searched, from_bins(sums.area_bins, request.centre)))
    return replace(estimate, passes=passes + steps)


def recount(fit: Fitted) -> Fitting:
    """Normalise a learner, an average or a model's habitat over every cell."""
    estimate, backgrounds = fit.estimate, fit.backgrounds
    if backgrounds.complete:
        return estimate
    none = estimate.features.take(np.zeros(0, int))
    bins = _bins(fit.observed())
    request = PassRequest(estimate.scorer, 1.0, none, none, *bins, estimate.log_effort)
    sums = yield request
    region = from_bins(sums.area_bins, request.centre)
    effort = (
        fit.searched()
        if backgrounds.effort.complete
        else from_bins(sums.effort_bins, request.centre)
    )
    return replace(
        estimate,
        intercept=float(np.log(len(fit.presences))) - effort.log_total(1) - estimate.offset,
        normaliser=Normaliser.of(region, estimate.normaliser.scale).over_all(region, fit.size[1]),
        exact=True,
        notes=tuple(note for note in estimate.notes if not note.startswith(THIN)),
        passes=estimate.passes + 1,
        counted=(effort, region),
    )


def _bins(observed: Array) -> tuple[float, float]:
    return float(observed.mean()), float(observed.std()) or 1.0


def _request(problem: Problem, alpha: Array, watched: Array, others: Array) -> PassRequest:
    coef = np.zeros(len(problem.listed))
    coef[problem.usable] = alpha / problem.sd
    observed = coef[problem.usable] @ problem.observed
    return PassRequest(
        Scorer.of(problem.listed, coef, problem.backgrounds.effort.shares),
        1 + problem.settings.gamma,
        problem.features.take(watched),
        problem.features.take(others),
        *_bins(observed),
    )


def _drawing(problem: Problem, request: PassRequest, size: int) -> PassRequest:
    """Let a request's moments come from about `size` cells, unless there are few more."""
    cells, whole = problem.cells, problem.backgrounds.effort.stats.moments
    if whole.count < 2 * size:
        return request
    exponent = request.power * np.concatenate([request.scorer(p.columns) for p in cells.parts])
    level, q = tilt(exponent, cells.weights)
    factor = size / whole.weight / float((q + np.sqrt(q * cells.weights)) @ cells.leverage)
    own = leverage(cells.background)
    return replace(request, leverage=Scorer(own.features, factor * own.coef, factor), level=level)


def _newton(
    problem: Problem, start: Solution
) -> Generator[PassRequest, PassSums, tuple[Solution, PassRequest, PassSums, int]]:
    """Take one Newton step a pass. The Hessian covers the features in use or close to it.

    With many features it is dear, and only steers. So the first comes from the sample, if that is
    not thin, the next from a draw of the cells, and one that has just served well is kept.
    """
    penalty, alpha = problem.penalty(problem.settings), start.alpha
    power = 1 + problem.settings.gamma
    gradient, everything = problem.loss().at(alpha).gradient, np.ones(len(alpha), bool)
    rough = len(alpha) > _ALL and bool(penalty.all())
    q = tilt(
        problem.cells.score(problem.features, power * alpha / problem.sd), problem.cells.weights
    )[1]
    measuring = not rough or 100 * np.count_nonzero(alpha) * (q @ q) > 1
    history: list[float] = []
    watched, cov = np.full(len(alpha), len(alpha) <= _ALL), np.zeros((len(alpha), len(alpha)))
    step, passes = np.zeros(len(alpha)), 0
    while passes < _PASSES:
        if measuring:
            watched |= (alpha != 0) | (np.abs(gradient) >= 0.7 * penalty)
        trial = _request(problem, alpha + step, watched & measuring, everything)
        if rough and measuring:
            # A fit that is slow to settle gets ever more cells.
            trial = _drawing(problem, trial, _DRAWN * 2 ** max(passes - 3, 0))
        answer = yield trial
        passes += 1
        if measuring:
            cov[np.ix_(watched, watched)] = answer.moments.cov
        elif not history:
            gradient = _local(problem, alpha, cov, answer).at(alpha).gradient
            watched |= (alpha != 0) | (np.abs(gradient) >= 0.7 * penalty)
            cov[np.ix_(watched, watched)] = (
                replace(problem.cells, weights=q).moments(problem.features.take(watched)).cov
            )
        loss = _local(problem, alpha + step, cov, answer)
        point = loss.at(alpha + step)
        total = point.value + penalty @ np.abs(point.alpha)
        if history and not total < history[-1] + 1e-12:
            step, measuring = step / 4, True
            continue
        alpha, gradient, request, sums = point.alpha, point.gradient, trial, answer
        history.append(total)
        excess = violation(gradient, alpha, penalty) / point.mass

        index = np.flatnonzero(watched)
        if penalty.any():
            near = loss.restrict(index)
            step = np.zeros(len(alpha))
            step[index] = direction(near, near.at(alpha[index]), penalty[index], 1e-6)
        else:
            step = problem.solve(loss, penalty, alpha).alpha - alpha
        gain = -(gradient @ step + penalty @ (np.abs(alpha + step) - np.abs(alpha))) / 2
        if converged := bool(gain < _GAIN and excess[~watched].max(initial=0) < 1e-6):
            break
        measuring = not (
            rough and measuring and gain < 1e-5 and excess[~watched].max(initial=0) < 1e-6
        )
    return Solution(alpha, float(excess.max()), converged, history), request, sums, passes


def _local(problem: Problem, alpha: Array, cov: Array, sums: PassSums) -> Loss:
    """Build the loss whose K has the value and gradient that a pass measured at α."""
    gamma, sd = problem.settings.gamma, problem.sd
    b = (1 + gamma) * alpha
    value = sums.shift + np.log(sums.weight / sums.effort_bins[0].sum())
    mean = sums.totals / sums.weight
    cumulant = Quadratic.about(
        b, value - (b / sd) @ problem.mean, (mean - problem.mean) / sd, cov / np.outer(sd, sd)
    )
    return Loss(problem.standard, cumulant, gamma)
