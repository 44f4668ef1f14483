"""Fit one model to the counts of each place, and draw the counts that follow."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmal.core.derived import people_by_patch
from jaxmal.core.model import Model
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError
from jaxmal.inference import pooling
from jaxmal.inference.effects import Span, Varying, with_covariate_in_its_drift, with_effects
from jaxmal.inference.families import Observations
from jaxmal.inference.likelihood import Data
from jaxmal.inference.outlook import Outlook, Samples, joint_samples, outlook_of
from jaxmal.inference.places import matched, matched_paths, settled
from jaxmal.inference.posing import Options, problem_of
from jaxmal.inference.predictor import Predictor, methods_for
from jaxmal.inference.prior import Prior
from jaxmal.inference.problem import Posterior, Problem
from jaxmal.inference.search import Report, Search, is_solved

Counts = Float[np.ndarray, "places periods"]
FEWEST_COUNTS = 6
DRAWS = 4000
#: The most places that are fitted together.
_GROUP = 200
#: A fit that is this far from its mode, in log-likelihood, is warned of.
_UNCONVERGED = 0.1
#: One that is this far is dropped.
_LOST = 10.0
#: A place's latest count is still judged if it lags the file's last period by no more periods than this.
_MOST_LAG = 2
#: Two models have the same past if their readings differ by less than this share.
_SAME_PAST = 2e-3


class Panel(NamedTuple):
    places: np.ndarray
    #: NaN where there is none, as in the periods to come.
    counts: Counts
    people: Float[np.ndarray, " places"]
    regions: np.ndarray | None
    #: By the path that it acts on, a covariate with a row for each month's number and a column a place.
    covariates: Mapping[str, pd.DataFrame]

    def before(self, first: int, periods: pd.DataFrame) -> "Panel":
        """Forget all from the period numbered `first` on."""
        counts = np.where(np.arange(len(periods)) < first, self.counts, np.nan)
        month = round(12 * periods["start"][first])
        covariates = {
            path: values[values.index < month] for path, values in self.covariates.items()
        }
        return self._replace(counts=counts, covariates=covariates)


class Fits(NamedTuple):
    #: None for a place that cannot be fitted.
    searches: list[Search | None]
    #: Draws of each place's latest count, from before the fit saw it, and the number of its period.
    latest: Float[np.ndarray, "places draws"]
    latest_periods: Int[np.ndarray, " places"]

    @property
    def has_failed(self) -> Bool[np.ndarray, " places"]:
        return np.array([search is None for search in self.searches])

    @property
    def is_unconverged(self) -> Bool[np.ndarray, " places"]:
        return np.array(
            [search is not None and search.gain > _UNCONVERGED for search in self.searches]
        )


def _if_usable(search: Search) -> Search | None:
    return search if is_solved(search) and search.gain < _LOST else None


def _latest_periods(counts: Counts, last: int) -> Int[np.ndarray, " places"]:
    """Find the period of each place's latest count. A place with no recent one gets `last`."""
    recent = counts[:, max(last - _MOST_LAG, 0) : last + 1]
    return last - np.argmax(~np.isnan(recent[:, ::-1]), axis=1)


def _one_place(model: Model, fitted: list[str]) -> Model:
    """Reduce the model to one patch, in which each `fitted` path starts from its mean over the patches."""
    values = {path: model.get(path) for path in fitted}
    means = {k: v.mean(0) for k, v in values.items() if np.shape(v)[:1] == (len(model.patches),)}
    try:
        return model.set({"patches": ["place"], **{k: v[None] for k, v in means.items()}})
    except InputError as error:
        raise InputError(f"A forecast runs the model with one patch at a time. {error}") from None


@dataclasses.dataclass(frozen=True)
class Forecaster:
    """One place's model, on the periods of a file and those that follow, in decimal years."""

    problem: Problem
    periods: pd.DataFrame
    seed: int
    draws: int

    @classmethod
    def of(
        cls,
        model: Model,
        periods: pd.DataFrame,
        horizon: int,
        varying: Varying,
        seed: int,
        draws: int,
    ) -> "Forecaster":
        """Set up the problem for one place. The last `horizon` of the `periods` are to come."""
        first = periods["start"].min()
        last, end = periods["end"].iloc[[-1 - horizon, -1]]
        clock = model._clock
        if model.patches:
            model = _one_place(model, varying.paths)
        if matched_paths(model):
            model = settled(model, first).set(end=float(clock.from_calendar(end)))
        model, effects = with_effects(model, varying, Span(first, last, end))
        times = {name: clock.from_calendar(periods[name]) for name in ("start", "end")}
        rows = periods.assign(**times, count=1.0)
        options = Options(likelihood="negative_binomial")
        return cls(
            problem_of(prepare(model), rows, options, varying, effects), periods, seed, draws
        )

    def _starts_and_exposures(self, counts: Counts, people: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give each place's starting point, and the factor from the model's readings to its counts."""
        problem = self.problem
        unknowns = self.problem.unknowns
        years = (self.periods["end"] - self.periods["start"]).to_numpy()
        usual = np.exp(np.nanmean(np.log((counts + 0.5) / years), axis=1))
        values = np.tile(unknowns.natural(unknowns.start), (len(counts), 1))
        if levels := matched(problem.model, usual / people):
            for at, name in enumerate(unknowns.names):
                values[:, at] = levels.get(name.removesuffix(".place"), values[:, at])
            # Rates are by head, so the model's own people stand for each place's.
            return unknowns.unconstrained(values), people / people_by_patch(problem.model).sum()
        # With no way to match its level, the model gives the shape of the counts alone.
        (readings,) = Predictor(problem, methods_for(problem)[0]).readings(problem.start[None])
        with np.errstate(all="ignore"):
            return unknowns.unconstrained(values), np.exp(
                np.nanmean(np.log((counts + 0.5) / readings), 1)
            )

    def _posteriors(
        self, panel: Panel, places: Int[np.ndarray, " group"], held_out: Int[np.ndarray, " group"]
    ) -> list[Posterior]:
        """Pose each place's fit, without its count in the period `held_out`."""
        problem = self.problem
        counts = panel.counts[places]
        is_fitted = ~np.isnan(counts) & (np.arange(counts.shape[1]) != held_out[:, None])
        starts, exposures = self._starts_and_exposures(
            np.where(is_fitted, counts, np.nan), panel.people[places]
        )
        zeros = np.zeros(counts.shape[1])
        posteriors = []
        for at, place in enumerate(places):
            effects = problem.effects
            for path, values in panel.covariates.items():
                effects = with_covariate_in_its_drift(problem.model, effects, path, values, place)
            prior = Prior.of(problem.unknowns, effects)
            observed = Observations(np.nan_to_num(counts[at]), zeros, zeros)
            data = Data(observed, is_fitted[at], zeros + exposures[at])
            prior = dataclasses.replace(prior, mean=problem.padded(starts[at]))
            posteriors.append(Posterior(dataclasses.replace(problem, effects=effects), data, prior))
        return posteriors

    def _outlook(self, search: Search | None, ahead: Int[np.ndarray, " ahead"]) -> Outlook | None:
        if search is None or not search.gain < _LOST:
            return None
        return outlook_of(
            search, ahead, float((self.periods["end"] - self.periods["start"]).median())
        )

    def fitted(self, panel: Panel, last: int, report: Report) -> Fits:
        """Fit each place, whose counts end with the period `last`. `report` hears of those that are done.

        A place's latest count is shown to the fit only at its last stage, so that it can be judged unseen.
        """
        searches: list[Search | None] = [None] * len(panel.places)
        latest: list[Outlook | None] = [None] * len(panel.places)
        periods = _latest_periods(panel.counts, last)
        enough = np.flatnonzero((~np.isnan(panel.counts)).sum(1) >= FEWEST_COUNTS)
        report(len(panel.places) - len(enough))
        for group in np.array_split(enough, math.ceil(len(enough) / _GROUP)) if enough.size else ():
            earlier = pooling.pooled_searches(self._posteriors(panel, group, periods[group]))
            report(len(group) // 2)
            for at, place in enumerate(group):
                latest[place] = self._outlook(earlier[at], periods[[place]])
                if not np.isnan(panel.counts[place, periods[place]]):
                    earlier[at] = pooling.with_count_seen(earlier[at], periods[place])
            for place, search in zip(group, pooling.finished(earlier), strict=True):
                searches[place] = _if_usable(search)
            report(len(group) - len(group) // 2)
        draws = joint_samples(latest, 1, self.draws, self.seed).counts[:, 0]
        return Fits(searches, draws, periods)

    def has_the_past_of(self, fits: Fits, last: int) -> bool:
        """Check that this model gives the counts of another's `fits`, up to the period `last`."""
        searches = [search for search in fits.searches if search]
        if not searches:
            return True
        fitted = searches[0].posterior.problem
        if fitted.paths != self.problem.paths:
            return False
        points = np.array([search.point for search in searches])
        ours, theirs = (
            Predictor(problem, methods_for(problem)[0]).readings(points)[:, : last + 1]
            for problem in (self.problem, fitted)
        )
        return not (abs(ours - theirs) > _SAME_PAST * abs(theirs)).any()

    def carried_over(self, fits: Fits) -> list[Search | None]:
        """Take over the `fits` of another model that has the same past."""
        known = {place: search for place, search in enumerate(fits.searches) if search}
        starts = []
        for place, search in known.items():
            problem = dataclasses.replace(self.problem, effects=search.posterior.problem.effects)
            posterior = dataclasses.replace(search.posterior, problem=problem)
            starts.append(Search(posterior, search.point, place, fits_variances=False))
        searches = dict(zip(known, pooling.finished(starts) if starts else (), strict=True))
        return [
            _if_usable(searches[place]) if place in known else None
            for place in range(len(fits.searches))
        ]

    def samples(
        self, searches: Sequence[Search | None], ahead: Int[np.ndarray, " ahead"]
    ) -> Samples:
        """Draw the counts of all places together, in the periods numbered `ahead`."""
        outlooks = [self._outlook(search, ahead) for search in searches]
        return joint_samples(outlooks, len(ahead), self.draws, self.seed)
