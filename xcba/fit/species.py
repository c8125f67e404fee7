"""Fit every species of the training data: in memory on all cores, or with further passes."""

from collections.abc import Hashable
from functools import partial
from threading import Lock

from xcba.errors import XcbaError, listing, warn
from xcba.fit.cautions import warn_before_fit, warn_of_shrunk_samples
from xcba.fit.estimate import Estimate
from xcba.fit.exact import Fitting
from xcba.fit.methods import can_share, fit, fit_exactly, fit_together
from xcba.fit.passes import Outcomes, with_passes
from xcba.fit.settings import Settings
from xcba.layers.parallel import all_in_parallel, in_parallel
from xcba.layers.progress import progress_bar, tick
from xcba.layers.workers import on_cluster, spread
from xcba.records.statuses import counted
from xcba.scan.study_area import StudyArea
from xcba.scan.training import TrainingData

# Scores of the sample that a batch of species holds, so few that they stay in cache.
_SCORES = 1_200_000


def check_fittable(training: TrainingData) -> None:
    """Refuse training data that no species could be fitted to."""
    if not len(training.backgrounds.effort.sample):
        raise XcbaError("The summary has no valid cell. Merge it with those of other tiles first.")
    if not len(training.records):
        raise XcbaError(
            "There are no records, and a fit needs at least two. Pass some, as in "
            "ds.cba.fit(records, summary=summary)."
        )
    if training.species is None and training.kept.sum() < 2:
        raise XcbaError(
            f"Fewer than two usable records: {training.kept.sum()} of {len(training.records):,} "
            f"kept ({counted(training.dropped()) or 'none dropped'}). A fit needs at least two, "
            "in different cells. Add records, or check their coordinates."
        )


def fit_species(
    training: TrainingData, settings: Settings, study: StudyArea | None, progress: bool | None
) -> Outcomes:
    """Fit each species, under the name None if there is one. With a `study`, on every cell."""
    check_fittable(training)
    warn_before_fit(training)
    names: list[Hashable] = [None] if training.species is None else list(training.groups)
    outcomes: Outcomes = {}
    if study is None and len(names) > 1 and (training.areas is not None or on_cluster()):
        fits = spread(partial(_alone, settings), training, names, "Fitting", progress)
        outcomes = dict(zip(names, fits, strict=True))
    elif study is None:
        channel = f"fit-{id(outcomes)}"
        with progress_bar(channel, "Fitting", len(names), progress and len(names) > 1, "species"):
            outcomes = _in_memory(training, names, settings, channel)
    else:

        def start(name: Hashable) -> Fitting:
            return fit_exactly(training.backgrounds_of(name), training.presences(name), settings)

        outcomes = with_passes(training, names, start, study)
    _announce(outcomes)
    warn_of_shrunk_samples(training, outcomes)
    return outcomes


def _alone(settings: Settings, training: TrainingData, name: Hashable) -> Estimate:
    return fit(training.backgrounds_of(name), training.presences(name), settings)


def _in_memory(
    training: TrainingData, names: list[Hashable], settings: Settings, channel: str
) -> Outcomes:
    def one(name: Hashable) -> Estimate:
        try:
            return _alone(settings, training, name)
        finally:
            tick(channel)

    def several(batch: list[Hashable]) -> Outcomes:
        fits = fit_together(training.backgrounds, map(training.presences, batch), settings, turn)
        for _ in batch:
            tick(channel)
        return dict(zip(batch, fits, strict=True))

    if len(names) == 1 or not can_share(training.backgrounds, settings):
        return dict(zip(names, in_parallel(one, names), strict=True))
    turn, cells = Lock(), len(training.backgrounds.effort.sample)
    size = min(max(_SCORES // cells, 1), 32)
    batches = [names[start : start + size] for start in range(0, len(names), size)]
    # Half of the work holds the GIL, unless the sample is large, so more threads would only queue.
    found = all_in_parallel(several, batches, threads=1 + cells // 100_000)
    return {name: outcome for batch in found for name, outcome in batch.items()}


def _announce(outcomes: Outcomes) -> None:
    """Raise or warn for one species. For many, give one warning for each kind of trouble."""
    if None in outcomes:
        if isinstance(outcome := outcomes[None], XcbaError):
            raise outcome
        for note in outcome.notes:
            warn(note)
        return
    if failed := [name for name, outcome in outcomes.items() if isinstance(outcome, XcbaError)]:
        warn(
            f"{len(failed):,} of {len(outcomes):,} species could not be fitted: "
            f"{listing(failed, 5)}. The .failed attribute has each reason. The first: "
            f"{outcomes[failed[0]]}"
        )
    if noted := {n: o.notes for n, o in outcomes.items() if isinstance(o, Estimate) and o.notes}:
        warn(
            f"The fits of {len(noted):,} species need a look: {listing(noted, 5)}. Each model's "
            f".notes says why. The first: {next(iter(noted.values()))[0]}"
        )
