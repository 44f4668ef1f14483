"""Fit one model to the counts of each place, and draw the counts that follow."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmal.core.derived import people_by_patch
from jaxmal.core.model import Model
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError
from jaxmal.inference import panel
from jaxmal.inference.curvature import information_at
from jaxmal.inference.effects import Span, Varying, with_effects
from jaxmal.inference.families import Observations
from jaxmal.inference.likelihood import Data
from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.places import matched, matched_paths, settled
from jaxmal.inference.posing import Options, problem_of
from jaxmal.inference.predictor import Predictor, methods_for
from jaxmal.inference.prior import Prior
from jaxmal.inference.problem import Posterior, Problem
from jaxmal.inference.search import Report, Search, is_solved

Counts = Float[np.ndarray, "places periods"]
QUANTILES = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
FEWEST_COUNTS, _DRAWS = 6, 5000
#: The most places that are fitted together.
_GROUP = 200
#: In log-likelihood, how far from its mode a fit is warned of, and how far it is dropped.
_UNCONVERGED, _LOST = 0.1, 10.0


class Forecasts(NamedTuple):
    #: NaN for a place that cannot be fitted.
    quantiles: Float[np.ndarray, "places ahead quantiles"]
    is_unconverged: Bool[np.ndarray, " places"]


def _one_place(model: Model, fitted: list[str]) -> Model:
    """What is fitted anew for each place starts from its mean over the patches."""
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

    @classmethod
    def of(
        cls, model: Model, periods: pd.DataFrame, last: float, varying: Varying, seed: int
    ) -> "Forecaster":
        first, end, clock = periods["start"].min(), periods["end"].max(), model._clock
        if model.patches:
            model = _one_place(model, varying.paths)
        if matched_paths(model):
            model = settled(model, first).set(end=float(clock.from_calendar(end)))
        model, effects = with_effects(model, varying, Span(first, last, end), in_whole_years=True)
        times = {name: clock.from_calendar(periods[name]) for name in ("start", "end")}
        rows = periods.assign(**times, count=1.0)
        options = Options(likelihood="negative_binomial")
        return cls(problem_of(prepare(model), rows, options, varying, effects), periods, seed)

    def _starts_and_exposures(self, counts: Counts, people: np.ndarray) -> tuple[np.ndarray, ...]:
        problem, unknowns = self.problem, self.problem.unknowns
        years = (self.periods["end"] - self.periods["start"]).to_numpy()
        usual = np.exp(np.nanmean(np.log((counts + 0.5) / years), axis=1))
        values = np.tile(unknowns.natural(unknowns.start), (len(counts), 1))
        if levels := matched(problem.model, usual / people):
            for at, name in enumerate(unknowns.names):
                values[:, at] = levels.get(name.removesuffix(".place"), values[:, at])
            # Rates are by head, so the model's own people stand for each place's.
            return unknowns.free(values), people / people_by_patch(problem.model).sum()
        # With no way to match its level, the model gives the shape of the counts alone.
        (readings,) = Predictor(problem, methods_for(problem)[0]).readings(problem.start[None])
        with np.errstate(all="ignore"):
            return unknowns.free(values), np.exp(np.nanmean(np.log((counts + 0.5) / readings), 1))

    def _posteriors(self, counts: Counts, people: np.ndarray) -> list[Posterior]:
        problem = self.problem
        usual, zeros = Prior.of(problem.unknowns, problem.effects), np.zeros(counts.shape[1])
        starts, exposures = self._starts_and_exposures(counts, people)
        return [
            Posterior(
                problem,
                Data(
                    Observations(np.nan_to_num(row), zeros, zeros), ~np.isnan(row), zeros + exposure
                ),
                dataclasses.replace(usual, mean=problem.padded(start)),
            )
            for row, start, exposure in zip(counts, starts, exposures, strict=True)
        ]

    def _quantiles(self, search: Search, ahead: Int[np.ndarray, " ahead"]) -> np.ndarray:
        """The fit's uncertainty is carried to first order, in the logarithm of the counts."""
        covariance, slopes = inverse(information_at(search)), search.near.slopes[ahead]
        deviations = np.sqrt(((slopes @ covariance) * slopes).sum(1))
        at = self.problem.unknowns.names.index("dispersion")
        dispersion = search.posterior.noise(search.point)["dispersion"]
        quantiles = []
        for number, (expected, deviation) in enumerate(
            zip(search.near.expected[ahead], deviations, strict=True)
        ):
            # A stream for each period, so that a campaign changes nothing before its date.
            random = np.random.default_rng([self.seed, number])
            means = np.exp(np.minimum(random.normal(np.log(expected), deviation, _DRAWS), 25))
            dispersions = dispersion * random.lognormal(0, np.sqrt(covariance[at, at]), _DRAWS)
            counts = random.poisson(means * random.gamma(1 / dispersions, dispersions))
            quantiles.append(np.quantile(counts, QUANTILES, method="inverted_cdf"))
        return np.array(quantiles)

    def forecasts(
        self, counts: Counts, people: np.ndarray, ahead: Int[np.ndarray, " ahead"], report: Report
    ) -> Forecasts:
        """Of the counts in the periods numbered `ahead`. `report` hears of each place that is done."""
        quantiles = np.full((len(counts), len(ahead), len(QUANTILES)), np.nan)
        is_unconverged = np.zeros(len(counts), bool)
        enough = np.flatnonzero((~np.isnan(counts)).sum(1) >= FEWEST_COUNTS)
        report(len(counts) - len(enough))
        for group in np.array_split(enough, math.ceil(len(enough) / _GROUP)) if enough.size else ():
            shares = iter(map(len, np.array_split(group, panel.STAGES)))
            posteriors = self._posteriors(counts[group], people[group])
            searches = panel.fitted_together(posteriors, lambda _, s=shares: report(next(s)))  # type: ignore[misc]
            for place, search in zip(group, searches, strict=True):
                if is_solved(search) and search.gain < _LOST:
                    quantiles[place] = self._quantiles(search, ahead)
                    is_unconverged[place] = search.gain > _UNCONVERGED
        return Forecasts(quantiles, is_unconverged)
