"""Fit one species by any method: a sum of features, a learner, or the ensemble of both."""

from collections.abc import Iterable
from dataclasses import replace
from threading import Lock

import numpy as np

from xcba.arrays import Array
from xcba.errors import XcbaError
from xcba.fit.estimate import Estimate, conclude, mean_to_match
from xcba.fit.exact import Fitting, recount, refine
from xcba.fit.fitted import Fitted, blend, habitat_of
from xcba.fit.learning import learn
from xcba.fit.newton import Solution
from xcba.fit.problem import Problem
from xcba.fit.quadrature import linear_scores
from xcba.fit.settings import Settings
from xcba.statistics.background import Backgrounds
from xcba.statistics.cells import Cells
from xcba.statistics.features import Scorer
from xcba.statistics.scores import match_all

# The ensemble's members and their weights. docs/choosing.md says how they were chosen.
RECIPE = (
    (Settings.parse("maxent", features="auto"), 0.25),
    (Settings.parse("gamma", gamma=-0.25, features="auto"), 0.25),
    (Settings.parse("forest"), 0.5),
)


def fit(
    backgrounds: Backgrounds, presences: Cells, settings: Settings, layers: Array | None = None
) -> Estimate:
    """Fit in memory. `layers` flags the layers to use, if not all."""
    if settings.method == "ensemble":
        members = [fit(backgrounds, presences, member, layers) for member, _ in RECIPE]
        return _ensemble(backgrounds, presences, settings, members)
    if backgrounds.effort_layers and not settings.summed:
        first = Fitted(
            backgrounds, presences, fit(backgrounds, presences, _finder(settings), layers)
        )
        return _after(first.estimate, fit(first.shared, first.presences, settings, layers))
    if not settings.linear:
        return learn(backgrounds, presences, settings, layers)
    problem = Problem(backgrounds, presences, settings, layers)
    estimate = conclude(problem, problem.solve(problem.loss(), problem.penalty(settings)))
    return habitat_of(backgrounds, presences, estimate)


def can_share(backgrounds: Backgrounds, settings: Settings) -> bool:
    """Say whether species' fits are so quick that reading the sample is much of their time."""
    effort = backgrounds.effort
    quick = settings.linear and not settings.summed and settings.features == "l"
    return quick and not (effort.open or backgrounds.effort_layers or len(effort.stats.classes))


def fit_together(
    backgrounds: Backgrounds, species: Iterable[Cells], settings: Settings, turn: Lock
) -> list[Estimate | XcbaError]:
    """Fit species that `can_share`, and score the sample once for them all.

    Threads take it in `turn` to make the many short calls, or they would spend as long handing
    the GIL to and fro. Meanwhile the others sum over the sample, in a few long calls.
    """
    found: dict[int, Estimate | XcbaError] = {}
    solved: dict[int, tuple[Problem, Solution]] = {}
    base = backgrounds.effort.base
    with turn:
        for k, presences in enumerate(species):
            try:
                problem = Problem(backgrounds, presences, settings)
                solved[k] = problem, problem.solve(problem.loss(), problem.penalty(settings))
            except XcbaError as error:
                found[k] = error
        targets = [mean_to_match(*fitted) for fitted in solved.values()]
        coef = np.zeros((len(solved), len(base)))
        for row, (problem, solution) in zip(coef, solved.values(), strict=True):
            row[problem.usable] = solution.alpha / problem.sd
    if solved:
        scores = linear_scores([problem.cells for problem, _ in solved.values()], base, coef)
        sums = match_all(scores, targets, 1 + settings.gamma)
        with turn:
            for k, own, matched in zip(solved, scores, sums, strict=True):
                found[k] = conclude(*solved[k], summed=(own, matched))
    return [found[k] for k in sorted(found)]


def fit_exactly(backgrounds: Backgrounds, presences: Cells, settings: Settings) -> Fitting:
    """Fit with further passes. A learner trains on the sample, and is normalised on every cell."""
    if settings.method == "ensemble":
        members = []
        for member, _ in RECIPE:
            members.append((yield from fit_exactly(backgrounds, presences, member)))
        estimate = _ensemble(backgrounds, presences, settings, members)
        estimate = replace(estimate, passes=sum(member.passes for member in members))
    elif backgrounds.effort_layers and not settings.summed:
        joint = yield from refine(Problem(backgrounds, presences, _finder(settings)))
        first = Fitted(backgrounds, presences, habitat_of(backgrounds, presences, joint))
        second = fit_exactly(first.shared, first.presences, settings)
        return _after(first.estimate, (yield from _weighted(second, first.estimate.log_effort)))
    elif settings.linear:
        estimate = yield from refine(Problem(backgrounds, presences, settings))
        if not backgrounds.effort_layers:
            return estimate
        estimate = habitat_of(backgrounds, presences, estimate)
    else:
        estimate = learn(backgrounds, presences, settings)
    return (yield from recount(Fitted(backgrounds, presences, estimate)))


def _finder(settings: Settings) -> Settings:
    """Give the Maxent fit that finds the effort for another method.

    A learner cannot keep effort apart from habitat, and a distance is far from normal.
    """
    features = settings.features if settings.linear else "auto"
    return replace(Settings.parse("maxent", tau=settings.tau), features=features)


def _after(first: Estimate, second: Estimate) -> Estimate:
    """Give a fit the effort that it was made against, and any fault in finding that."""
    notes = () if first.converged else first.notes
    return replace(
        second,
        joint=first.joint,
        converged=first.converged and second.converged,
        passes=first.passes + second.passes,
        notes=tuple(dict.fromkeys((*notes, *second.notes))),
    )


def _weighted(fitting: Fitting, log_effort: Scorer | None) -> Fitting:
    """Have every pass of a fit weight its cells by a fitted effort."""
    try:
        request = next(fitting)
        while True:
            request = fitting.send((yield replace(request, log_effort=log_effort)))
    except StopIteration as finished:
        return finished.value


def _ensemble(
    backgrounds: Backgrounds, presences: Cells, settings: Settings, members: list[Estimate]
) -> Estimate:
    fits = [Fitted(backgrounds, presences, member) for member in members]
    return replace(blend(fits, np.array([weight for _, weight in RECIPE])), settings=(settings,))
