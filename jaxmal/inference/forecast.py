"""Forecasts from a transmission model that is fitted to each place, and their backtest."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxmal.analysis.labels import provenance
from jaxmal.core.declarations import declarations
from jaxmal.core.model import Model
from jaxmal.core.values import listed
from jaxmal.dates import YEARS, add_days, add_months, to_days, to_years
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError, ResultWarning
from jaxmal.inference.course_priors import Span, courses_for
from jaxmal.inference.latent import DISPERSIONS, Posterior, search
from jaxmal.inference.observations import lay_out
from jaxmal.inference.populations import populations, settled, some
from jaxmal.inference.predictor import Predictor
from jaxmal.inference.rows import tidy
from jaxmal.inference.unknowns import Unknowns
from jaxmal.progress import progress_bar

QUANTILES = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
Counts = Float[np.ndarray, "places periods"]
#: Earlier counts say little of the months ahead, and the work grows with the cube of the years.
_MOST_YEARS = 8
_FEWEST_COUNTS, _DRAWS, _COUNTS_A_DRAW = 6, 1000, 5
#: Places that are fitted together, and that share their strength.
_GROUP = 200


def _following(last: pd.Series, horizon: int) -> Float[np.ndarray, " edges"]:
    """The edges of the periods after `last`, and of its length in months or in days."""
    start, end = to_days(last[["start", "end"]].to_numpy(float))
    months = int(end.astype("M8[M]").astype(int) - start.astype("M8[M]").astype(int))
    steps, length = np.arange(1, horizon + 1), last["end"] - last["start"]
    if months and abs(12 * length - months) < 0.12:
        ends = to_years(add_months(np.full(horizon, add_days(end, 3)), months * steps))
    else:
        ends = to_years(add_days(np.full(horizon, end), round(365.25 * length) * steps))
    return np.append(last["end"], ends)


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
    """One place's model, on the periods of a file and those that follow."""

    predictor: Predictor
    periods: pd.DataFrame
    seed: int

    @classmethod
    def of(
        cls, model: Model, periods: pd.DataFrame, last: float, varying: Any, seed: int
    ) -> "Forecaster":
        first, end = periods["start"].min(), periods["end"].max()
        model = _one_place(model, [*varying[0], *varying[1]]) if model.patches else model
        model = settled(model, first).set(end=end) if hasattr(model, "matching") else model
        span = Span(first, last, end)
        courses = courses_for(model, varying[0], varying[1], {}, span, in_whole_years=True)
        model = prepare(courses.model)
        free = (
            model.matching(np.ones(1))
            if hasattr(model, "matching")
            else dict.fromkeys(varying[1] or varying[0])
        )
        unknowns = Unknowns.of(model, list(free), {}, {})
        own = periods.assign(
            **{k: model._clock.from_calendar(periods[k]) for k in ("start", "end")}
        )
        return cls(Predictor(model, *lay_out(model, own, ()), unknowns, courses), periods, seed)

    def _posteriors(self, counts: Counts, people: np.ndarray) -> list[Posterior]:
        predictor, model = self.predictor, self.predictor.model
        unknowns, years = (
            predictor.unknowns,
            (self.periods["end"] - self.periods["start"]).to_numpy(),
        )
        free = np.tile(unknowns.start, (len(counts), 1))
        if hasattr(model, "matching"):
            usual = np.exp(np.nanmean(np.log((counts + 0.5) / years), axis=1))
            matched = model.matching(usual / people)
            free = unknowns.free(np.column_stack([matched[path] for path in unknowns.paths]))
        # The level of what varies is open, and the rest stay near where they begin.
        varies = [f"drift.{path}" in declarations(type(model)) for path in unknowns.paths]
        spreads, tested = np.where(varies, 1.5, 0.5), np.full(counts.shape[1], np.nan)
        return [
            predictor.posterior(own, tested, at, spreads, DISPERSIONS)
            for own, at in zip(counts, free, strict=True)
        ]

    def _pool(self, posteriors: Sequence[Posterior]) -> None:
        """Each place expects the others' season, and the sizes of drift and noise that they have."""
        count, seasonal = len(posteriors), self.predictor.is_seasonal
        weights = np.array([own.weights for own in posteriors])
        seasons = np.array([own.mode[seasonal] for own in posteriors])
        for own, weight, season in zip(posteriors, weights, seasons, strict=True):
            own.log_prior = np.log(weights.sum(0) - weight + 10 / len(weight))
            own.mean[seasonal] = (seasons.sum(0) - season) / (count + 2)

    def quantiles(
        self, counts: Counts, people: np.ndarray, ahead: np.ndarray, report: Any
    ) -> Float[np.ndarray, "places ahead quantiles"]:
        """Of the counts in the periods numbered `ahead`. A place that cannot be fitted has NaN."""
        found = np.full((len(counts), len(ahead), len(QUANTILES)), np.nan)
        enough = np.flatnonzero((~np.isnan(counts)).sum(1) >= _FEWEST_COUNTS)
        report(2 * (len(counts) - len(enough)))
        for group in np.array_split(enough, math.ceil(len(enough) / _GROUP)) if enough.size else ():
            posteriors = self._posteriors(counts[group], people[group])
            # Rates are by head, so the model's own people stand for each place's.
            scales = np.log(people[group] / self.predictor.people)
            if not hasattr(self.predictor.model, "matching"):
                # With no way to match its level, the model gives the shape of the counts alone.
                (first,) = self.predictor.linearised(posteriors[0].mode[None], np.zeros(1), False)
                scales = np.nanmean(
                    np.log(counts[group] + 0.5) - (first.logs if first else np.nan), axis=1
                )

            def linearise(
                sets: np.ndarray, modes: np.ndarray, is_checked: bool, scales: Any = scales
            ) -> Any:
                return self.predictor.linearised(modes, scales[sets], is_checked)

            solved = search(posteriors, linearise, self._pool, report)
            for place, own, is_solved in zip(group, posteriors, solved, strict=True):
                if is_solved and own.change < 1:
                    found[place] = self._drawn(own, ahead)
                report(1)
        return found

    def _drawn(self, posterior: Posterior, ahead: np.ndarray) -> np.ndarray:
        unknowns, dispersions = posterior.draws(_DRAWS, np.random.default_rng(self.seed))
        logs, slopes = (each[ahead] for each in posterior.predicted)
        means = np.exp(np.minimum(logs + (unknowns - posterior.mode) @ slopes.T, 25))
        spread, rows = np.repeat(dispersions, _COUNTS_A_DRAW), []
        for number, own in enumerate(np.repeat(means, _COUNTS_A_DRAW, axis=0).T):
            # A stream for each period, so that a campaign changes nothing before its date.
            random = np.random.default_rng([self.seed, number])
            counts = random.poisson(own * random.gamma(1 / spread, spread))
            rows.append(np.quantile(counts, QUANTILES, method="inverted_cdf"))
        return np.array(rows)


def _backtest(
    forecaster: Forecaster,
    counts: Counts,
    people: np.ndarray,
    origins: list[np.ndarray],
    report: Any,
) -> dict[str, np.ndarray]:
    """By place, over the counts that have both a forecast and a count one year before."""
    middles = forecaster.periods[["start", "end"]].mean(axis=1).to_numpy()
    lengths = (forecaster.periods["end"] - forecaster.periods["start"]).to_numpy()
    truths, bands, last_year = [], [], []
    for ahead in origins:
        known = np.where(np.arange(len(middles)) < ahead[0], counts, np.nan)
        # For a period over a year ahead, last year's count is not known yet.
        wanted = middles[ahead] - np.ceil(
            middles[ahead] - middles[ahead[0] - 1] - lengths[ahead] / 2
        )
        before = abs(middles - wanted[:, None]).argmin(1)
        last_year.append(
            np.where(abs(middles[before] - wanted) < lengths[ahead] / 2, known[:, before], np.nan)
        )
        truths.append(counts[:, ahead])
        bands.append(forecaster.quantiles(known, people, ahead, report))
    truth, band, rival = (np.concatenate(each, axis=1) for each in (truths, bands, last_year))
    used = ~np.isnan(truth + band[..., 0] + rival)
    scores = {
        "error": abs(band[..., QUANTILES == 0.5][..., 0] - truth),
        "error_of_last_year": abs(rival - truth),
        "within_95": (band[..., 0] <= truth) & (truth <= band[..., -1]),
    }
    with np.errstate(invalid="ignore"):
        means = {
            name: np.where(used, each, 0).sum(1) / used.sum(1) for name, each in scores.items()
        }
    return {"periods": used.sum(1), **means}


def _dates(years: Any) -> np.ndarray:
    return to_days(np.asarray(years, float)).astype(str).astype(object)


def forecast(
    model: Model,
    data: pd.DataFrame,
    horizon: int,
    *,
    seasonal: str | Sequence[str] | None = None,
    drift: str | Sequence[str] | None = None,
    series: str | None = None,
    only: str | Sequence[str] = (),
    backtest: bool | int = False,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit `model` to each place's counts, and forecast the periods after the last.

    Args:
        model: Such as ``jm.load("district")``. An intervention that it sets acts from its date on.
        data: From `read_cases`, or as for `fit`, with calendar times and perhaps ``population``.
        horizon: How many periods to forecast.
        seasonal: The paths that get a yearly curve; by default the model's rate of transmission.
        drift: Those that get a random course through time; by default the same.
        series: The counter that the counts observe, as in `fit`.
        only: The places to keep.
        backtest: Also forecast from earlier origins, `horizon` apart: three, or this many.
        seed: For the draws.
        progress: As in `sweep`.

    Returns:
        ``count`` by place, period and quantile, for observed counts: it holds their noise, the
        uncertainty of the fit, and the drift still to come. A place that cannot be fitted holds
        NaN, and is named in a warning. `to_table` gives the ``"backtest"`` and the ``"data"`` too.
    """
    model = prepare(model)
    usual = listed(getattr(model, "transmission", ()))
    varying = [usual if each is None else listed(each) for each in (seasonal, drift)]
    if not any(varying):
        raise InputError(
            f"{model.name} does not say which parameter sets its transmission. Give --seasonal "
            "PATH and --drift PATH, or seasonal= and drift=."
        )
    rows = tidy(model, data, series, listed(only), YEARS)
    is_count = rows["tested"].isna() & (rows["end"] > rows["start"]) & (rows["count"] >= 0)
    if not (is_count & rows["start"].between(1000, 9000)).all():
        raise InputError(
            "A forecast needs counts of cases at calendar times: no surveys or levels, and none "
            "that is negative."
        )
    last = rows.loc[rows["end"].idxmax()]
    if (
        not isinstance(horizon, int | np.integer)
        or not 0 < horizon * (last["end"] - last["start"]) < 10.1
    ):
        raise InputError(
            f"horizon is {horizon}. Give a whole number of periods, from 1 to ten years' worth."
        )
    places = rows["place"].unique()
    rows = rows[rows["end"] > last["end"] - _MOST_YEARS]
    people = populations(data, rows).reindex(places).to_numpy()
    table = rows.pivot(index=["start", "end"], columns="place", values="count").sort_index()
    edges, known = _following(last, horizon), len(table)
    future = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    periods = pd.concat([table.index.to_frame(index=False), future], ignore_index=True)
    periods = periods.assign(place="", series=last["series"], tested=np.nan)
    counts = np.pad(
        table.reindex(columns=places).to_numpy().T, ((0, 0), (0, horizon)), constant_values=np.nan
    )

    firsts = known - horizon * np.arange(1, 1 + (3 if backtest is True else int(backtest)))
    origins = [
        at + np.arange(horizon)
        for at in firsts[firsts > 0]
        if periods["start"][at] > periods["start"][0] + 0.99
    ]
    if backtest and not origins:
        raise InputError("A backtest needs a year of counts before the last `horizon` periods.")
    forecaster = Forecaster.of(model, periods, last["end"], varying, seed)
    # Matrices this small are slower on several threads.
    with (
        threadpool_limits(1),
        progress_bar(len(places) * (1 + len(origins)), "places", progress) as bar,
    ):

        def report(halves: int) -> None:
            bar(halves / 2)  # type: ignore[arg-type]

        found = forecaster.quantiles(counts, people, known + np.arange(horizon), report)
        scores = _backtest(forecaster, counts, people, origins, report) if origins else {}
    if failed := places[np.isnan(found).any((1, 2))].tolist():
        warnings.warn(
            f"{len(failed)} of {len(places)} places could not be fitted, and hold NaN: {some(failed)}. "
            f"A place needs {_FEWEST_COUNTS} counts in the last {_MOST_YEARS} years, and ones that "
            "the model can follow.",
            ResultWarning,
            stacklevel=2,
        )
    variables: dict[str, Any] = {
        "count": (("place", "start", "quantile"), found, {"units": "cases a period"})
    }
    variables["observed"] = ("place", "observed_start"), counts[:, :known], {"table": "data"}
    variables |= {name: ("place", each, {"table": "backtest"}) for name, each in scores.items()}
    coordinates = {
        "place": np.asarray(places, object),
        "start": _dates(edges[:-1]),
        "origin": ("start", _dates([edges[0]] * horizon)),
        "end": ("start", _dates(edges[1:])),
        "quantile": QUANTILES,
        "observed_start": _dates(periods["start"][:known]),
        "observed_end": ("observed_start", _dates(periods["end"][:known])),
    }
    said = provenance(
        model,
        "forecast",
        failed=len(failed),
        seed=seed,
        first_columns="place origin start end quantile",
    )
    return xr.Dataset(variables, coordinates, said)
