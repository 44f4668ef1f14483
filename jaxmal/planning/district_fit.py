"""One district's posterior: its EIR, reporting, season and weather, and its own field factors."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg, special

from jaxmal.core.declarations import Range
from jaxmal.core.paths import resolve, scalar_paths
from jaxmal.errors import InputError, SolveError
from jaxmal.inference import unknowns as u
from jaxmal.inference.draws import Draws, checked_draws
from jaxmal.inference.effects import Component, Effects
from jaxmal.inference.families import Binomial, NegativeBinomial, Poisson
from jaxmal.inference.likelihood import Group, Likelihood
from jaxmal.inference.predictor import Predictor, methods_for
from jaxmal.inference.prior import Prior
from jaxmal.inference.problem import Posterior, Problem
from jaxmal.inference.search import Search, Settings, by_gauss_newton
from jaxmal.models.programme import Programme
from jaxmal.planning.campaigns import with_rounds
from jaxmal.planning.evidence import Evidence
from jaxmal.planning.timeline import Timeline

ByDraw = Float[np.ndarray, "draws rows"]
#: By field factor, the measures or data that it acts through. One with none acts always.
FACTORS: dict[str, tuple[str, ...]] = {
    "net_use": ("nets",),
    "net_life": ("nets",),
    "net_upgrade": ("nets",),
    "spray_reach": ("spraying",),
    "spray_life": ("spraying",),
    "drug_reach": ("smc", "mda"),
    "vaccine_reach": ("vaccine",),
    "fevers": ("counts",),
    "local": (),
    "rain": (),
}
DRAWS = 256
_SHIFTS = ("shift.g1", "shift.h1", "shift.g2", "shift.h2")
#: Assumed: by the path of its spread, how many years each kind of weather lasts.
_WEATHER_YEARS = {"spread.months": 0.25, "spread.years": 3.0}
#: Assumed, as standard deviations of logarithms: how far a district's EIR may be from the scenario's,
#: and the size of its weather from the usual.
_EIR_SD = 2.0
_WEATHER_SIZE_SD = 0.4
#: Assumed: the median and the standard deviation of the logarithm, of the share of positive fevers
#: that is reported and of the counts' dispersion.
_REPORTING_MEDIAN = 0.2
_REPORTING_SD = 1.0
_DISPERSION_MEDIAN = 0.05
_DISPERSION_SD = 1.0
#: How many independent draws an importance sample has to be worth, and the most solves for it.
_EFFECTIVE_DRAWS = 100
_MOST_SOLVES = 3000
#: In log-likelihood, how far from its mode a search may end.
_FURTHEST_FROM_MODE = 10.0


@dataclasses.dataclass(frozen=True)
class Setup:
    """What all districts share. `max_rounds` is as in `with_rounds`; `planned` are measures to come."""

    model: Programme
    timeline: Timeline
    max_rounds: Mapping[str, int]
    planned: tuple[str, ...] = ()

    def model_of(self, district: Evidence, rounds: pd.DataFrame) -> Programme:
        model = self.model.set(district.values)
        if any(map(model.get, _SHIFTS)):
            raise InputError(
                "shift is what a projection estimates. Give a season as season.g1 and so on."
            )
        return with_rounds(model, rounds, self.max_rounds)


def factor_deviations(model: Programme, factor: str) -> tuple[float, float]:
    """Give two standard deviations on the free scale: of a factor's mean, and between places."""
    (unknown,) = u.of_model(model, [f"field.{factor}"])
    interval = resolve(model, unknown.name).parameter.interval
    width = np.ptp(unknown.scale.unconstrained(np.array(interval))) if interval else 0.0
    return width / (2 * u.Z95), model.get(f"spread.{factor}")


def _log_normal(name: str, role: u.Role, median: float, deviation: float) -> u.Unknown:
    scale = u.Scale.of(Range.parse("(0, inf)"), median)
    return u.Unknown(name, role, scale, median).near_its_start(deviation)


def _unknowns(setup: Setup, model: Programme, district: Evidence) -> u.Unknowns:
    """List what is estimated, with priors: the EIR, the factors in use, and any resistance and reporting."""
    unknowns = [u.of_model(model, ["eir"])[0].near_its_start(_EIR_SD)]
    in_play = {*setup.max_rounds, *setup.planned}
    if not setup.timeline.periods.empty:
        in_play.add("counts")
    for factor, measures in FACTORS.items():
        (unknown,) = u.of_model(model, [f"field.{factor}"])
        deviation = float(np.hypot(*factor_deviations(model, factor)))
        is_used = not measures or not in_play.isdisjoint(measures)
        # A share of 1 asks for the mechanics as they are.
        if is_used and deviation and unknown.initial_value < unknown.scale.upper:
            unknowns.append(unknown.near_its_start(deviation))
    if district.resistance_range:
        # A prior needs some width, and has to lie inside the range.
        low, high = np.clip(district.resistance_range, 0.01, 0.99) + np.array([-0.005, 0.005])
        unknowns.append(u.of_model(model, ["resistance"])[0].with_prior((low, high)))
    if not district.counts.empty:
        # Reporting may pass 1, so that counts which are too many show as that and not as a failure.
        unknowns.append(
            _log_normal(u.REPORTING, u.Role.REPORTING, _REPORTING_MEDIAN, _REPORTING_SD)
        )
        unknowns.append(_log_normal("dispersion", u.Role.NOISE, _DISPERSION_MEDIAN, _DISPERSION_SD))
    return u.Unknowns(tuple(unknowns))


def _effects(timeline: Timeline, model: Programme) -> Effects:
    """State the random effects: the shifts of the season, and the weather at each knot."""
    knots = timeline.knots
    season = model._season()
    is_known = season is not None and any([*season.cosines, *season.sines])
    # With no rain to go by, the whole season is in the shifts. The half-yearly ones are smaller.
    shifts = np.diag([1, 1, 0.5, 0.5]) * (1 if is_known else 4)
    covariances = {"spread.season": linalg.block_diag(shifts, np.zeros((len(knots),) * 2))}
    for path, years in _WEATHER_YEARS.items():
        correlation = np.exp(-abs(knots - knots[:, None]) / years)
        covariances[path] = linalg.block_diag(0 * shifts, correlation)
    components = tuple(
        Component(path, covariance, model.get(path), _WEATHER_SIZE_SD, is_relative=False)
        for path, covariance in covariances.items()
    )
    paths = (*_SHIFTS, *scalar_paths(model, resolve(model, "weather").parameter))
    reaches_data = (True,) * len(_SHIFTS) + tuple((knots < timeline.last + 0.25).tolist())
    return Effects(paths, np.eye(len(paths)), reaches_data, components)


def posterior_of(setup: Setup, district: Evidence, rounds: pd.DataFrame) -> Posterior:
    """State the posterior of one district, given its data and its `rounds`."""
    timeline = setup.timeline
    model = setup.model_of(district, rounds)
    has_counts = not district.counts.empty
    rows = np.arange(timeline.size)
    surveys = rows[timeline.prevalence]
    others = np.setdiff1d(rows, surveys)
    of_counts = Group(Poisson(), others)
    if has_counts:
        of_counts = Group(NegativeBinomial(), others, noise={"dispersion": _DISPERSION_MEDIAN})
    unknowns = _unknowns(setup, model, district)
    effects = _effects(timeline, model)
    likelihood = Likelihood((of_counts, Group(Binomial(), surveys)))
    problem = Problem(model, unknowns, effects, *timeline.readout(model), likelihood)
    prior = Prior.of(unknowns, effects).for_draws(problem.start)
    return Posterior(problem, timeline.data(district), prior)


def predictor_of(problem: Problem) -> Predictor:
    return Predictor(problem, methods_for(problem)[0], searches_together=1)


def first_guess(problem: Problem, district: Evidence) -> Float[np.ndarray, " free"]:
    """Guess a start for the search.

    Its EIR is from a line through the model's steady states, on the logit of the surveys' prevalence.
    """
    point = problem.start
    surveys = district.surveys
    if not surveys.empty:
        prevalence = (surveys["count"].sum() + 0.5) / (surveys["tested"].sum() + 1)
        eir = min(np.exp(3 + 1.5 * special.logit(prevalence)), 200)
        point[0] = problem.unknowns.entries[0].scale.unconstrained(np.array(eir))
    return point


class DistrictFit(NamedTuple):
    """A district's most likely values, and draws from its posterior."""

    mode: Search
    draws: Draws

    def drawn(self, name: str) -> Float[np.ndarray, " draws"]:
        """Give the draws of one unknown, or NaN if it is not estimated."""
        unknowns = self.mode.posterior.problem.unknowns
        if name not in unknowns.names:
            return np.full(len(self.draws.points), np.nan)
        return unknowns.natural(self.draws.points)[:, unknowns.names.index(name)]

    def readings(self, model: Programme | None = None) -> ByDraw:
        """Give the true values in each row: as fitted, or for another `model` with the same draws."""
        problem = self.mode.posterior.problem
        if model is None:
            reporting = np.nan_to_num(self.drawn(u.REPORTING), nan=1)[:, None]
            return self.draws.expected / np.where(problem.is_reported, reporting, 1)
        points, copies = np.unique(self.draws.points, axis=0, return_inverse=True)
        predictor = predictor_of(dataclasses.replace(problem, model=model))
        return predictor.checked_readings(points)[0][copies]

    def reported(self, fevers: ByDraw, random: np.random.Generator) -> ByDraw:
        """Draw the counts reported of these positive fevers, or NaN if the district reports none."""
        means = self.drawn(u.REPORTING)[:, None] * fevers
        dispersion = np.nan_to_num(self.drawn("dispersion"), nan=1)[:, None]
        seen = self.mode.posterior.data.observed
        counts = NegativeBinomial().draw(random, seen, np.nan_to_num(means), dispersion)
        return np.where(np.isnan(means), np.nan, counts)


def fitted(setup: Setup, district: Evidence, rounds: pd.DataFrame, seed: int) -> DistrictFit:
    """Find a district's mode and draw from its posterior, or raise a `SolveError` that says why not."""
    posterior = posterior_of(setup, district, rounds)
    predictor = predictor_of(posterior.problem)
    guess = first_guess(posterior.problem, district)
    # Surveys alone cannot tell how changeable the weather is.
    start = Search(posterior, guess, 0, fits_variances=not district.counts.empty)
    (mode,) = by_gauss_newton(predictor, [start], Settings(rounds=40, gain=0.02))
    if not mode.gain < _FURTHEST_FROM_MODE:
        raise SolveError("the model cannot follow its data")
    draws = checked_draws(
        predictor, mode, DRAWS, seed, most_solves=_MOST_SOLVES, worth=_EFFECTIVE_DRAWS
    )
    if not np.isfinite(draws.expected).all():
        raise SolveError("the model cannot be solved near its data")
    return DistrictFit(mode, draws)
