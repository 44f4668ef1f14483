"""Forecasts from a transmission model that is fitted to each place, and their backtest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxmal.analysis.labels import provenance, with_its_warnings
from jaxmal.core.derived import abilities_of
from jaxmal.core.model import Model
from jaxmal.core.values import listed
from jaxmal.dates import YEARS, add_days, add_months, iso_dates, to_days, to_years
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError, warn
from jaxmal.inference.effects import Varying
from jaxmal.inference.forecaster import FEWEST_COUNTS, QUANTILES, Counts, Forecaster, Forecasts
from jaxmal.inference.places import populations
from jaxmal.inference.rows import tidy
from jaxmal.inference.search import Report
from jaxmal.names import some
from jaxmal.progress import progress_bar

#: Earlier counts say little of the months ahead, and the work grows with the cube of the years.
_MOST_YEARS = 8


def _following(periods: pd.DataFrame, horizon: int) -> Float[np.ndarray, " edges"]:
    """The edges of the periods that come next: each as long as the last, in days or in months."""
    starts, ends = (to_days(periods[name].to_numpy(float)) for name in ("start", "end"))
    days, steps = (ends - starts).astype(int), np.arange(1, horizon + 1)
    months = round(days[-1] * 12 / 365.25)
    # Calendar months differ in length, which sets them apart from periods of 28 or 30 days.
    is_in_days = len(days) > 3 and len(set(days[-4:])) == 1
    if months and abs(days[-1] * 12 / 365.25 - months) < 0.12 and not is_in_days:
        following = add_months(np.full(horizon, add_days(ends[-1], 3)), months * steps)
    else:
        following = add_days(np.full(horizon, ends[-1]), days[-1] * steps)
    return np.append(periods["end"].iloc[-1], to_years(following))


def _varying(
    model: Model, seasonal: str | Sequence[str] | None, drift: str | Sequence[str] | None
) -> Varying:
    transmission = abilities_of(model).transmission
    usual = [transmission.path] if transmission else []
    varying = Varying(
        usual if seasonal is None else listed(seasonal), usual if drift is None else listed(drift)
    )
    if not varying.paths:
        raise InputError(
            f"{model.name} does not say which parameter sets its transmission. Give --seasonal "
            "PATH and --drift PATH, or seasonal= and drift=; or declare it in abilities()."
        )
    return varying


def _warn_of(places: np.ndarray, forecasts: Forecasts) -> int:
    """Name the places that failed or did not converge, and give how many failed."""
    if failed := places[np.isnan(forecasts.quantiles).any((1, 2))].tolist():
        warn(
            f"{len(failed)} of {len(places)} places could not be fitted, and hold NaN: {some(failed)}. "
            f"A place needs {FEWEST_COUNTS} counts in the last {_MOST_YEARS} years, and ones that "
            "the model can follow.",
            stacklevel=3,
        )
    if unconverged := places[forecasts.is_unconverged].tolist():
        warn(
            f"The fit did not converge for {some(unconverged)}, so those forecasts may be off. Check "
            "their counts and populations.",
            stacklevel=3,
        )
    return len(failed)


def _backtest(
    forecaster: Forecaster,
    counts: Counts,
    people: np.ndarray,
    origins: list[np.ndarray],
    report: Report,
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
        bands.append(forecaster.forecasts(known, people, ahead, report).quantiles)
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


@with_its_warnings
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
    varying = _varying(model, seasonal, drift)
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
    past, known = table.index.to_frame(index=False), len(table)
    edges = _following(past.sort_values("end"), horizon)
    future = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    periods = pd.concat([past, future], ignore_index=True)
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
        progress_bar(len(places) * (1 + len(origins)), "places", progress) as report,
    ):
        forecasts = forecaster.forecasts(counts, people, known + np.arange(horizon), report)
        scores = _backtest(forecaster, counts, people, origins, report) if origins else {}
    failed = _warn_of(places, forecasts)
    variables: dict[str, Any] = {
        "count": (("place", "start", "quantile"), forecasts.quantiles, {"units": "cases a period"})
    }
    variables["observed"] = ("place", "observed_start"), counts[:, :known], {"table": "data"}
    variables |= {name: ("place", each, {"table": "backtest"}) for name, each in scores.items()}
    coordinates = {
        "place": np.asarray(places, object),
        "start": iso_dates(edges[:-1]),
        "origin": ("start", iso_dates([edges[0]] * horizon)),
        "end": ("start", iso_dates(edges[1:])),
        "quantile": QUANTILES,
        "observed_start": iso_dates(periods["start"][:known]),
        "observed_end": ("observed_start", iso_dates(periods["end"][:known])),
    }
    said = provenance(
        model,
        "forecast",
        failed=failed,
        seed=seed,
        first_columns="place origin start end quantile",
    )
    return xr.Dataset(variables, coordinates, said)
