"""Forecasts from a transmission model that is fitted to each place."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from jaxmal.analysis.labels import Variables, further_table, provenance, with_its_warnings
from jaxmal.analysis.wording import changes_between
from jaxmal.core.derived import abilities_of
from jaxmal.core.model import Model
from jaxmal.core.values import listed
from jaxmal.dates import YEARS, iso_dates
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError, warn
from jaxmal.inference import forecast_tables as tables
from jaxmal.inference.backtest import Backtest, backtest_of, origins_of
from jaxmal.inference.effects import Varying
from jaxmal.inference.forecaster import DRAWS, FEWEST_COUNTS, Fits, Forecaster, Panel
from jaxmal.inference.outlook import Samples
from jaxmal.inference.periods_ahead import following
from jaxmal.inference.places import monthly, populations, regions_of
from jaxmal.inference.rows import tidy
from jaxmal.names import name_key, some
from jaxmal.progress import progress_bar

#: Earlier counts say little of the months ahead, and the work grows with the cube of the years.
_MOST_YEARS = 8
_MOST_SAMPLES = 20_000
Paths = str | Sequence[str]


def _time_varying(
    model: Model, seasonal: Paths | None, drift: Paths | None, covaried: Paths
) -> Varying:
    """Choose the paths with a season and with a drift; by default the model's rate of transmission."""
    transmission = abilities_of(model).transmission
    usual = [transmission.path] if transmission else []
    # A covariate is a part of its parameter's drift.
    drifting = dict.fromkeys([*(usual if drift is None else listed(drift)), *covaried])
    varying = Varying(usual if seasonal is None else listed(seasonal), list(drifting))
    if not varying.paths:
        raise InputError(
            f"{model.name} does not say which parameter sets its transmission. Give --seasonal "
            "PATH and --drift PATH, or seasonal= and drift=; or declare it in abilities()."
        )
    return varying


def _check_request(rows: pd.DataFrame, horizon: int, samples: int) -> None:
    is_count = rows["tested"].isna() & (rows["end"] > rows["start"]) & (rows["count"] >= 0)
    if not (is_count & rows["start"].between(1000, 9000)).all():
        raise InputError(
            "A forecast needs counts of cases at calendar times: no surveys or levels, and none "
            "that is negative."
        )
    length = (rows["end"] - rows["start"])[rows["end"].idxmax()]
    if not isinstance(horizon, int | np.integer) or not 0 < horizon * length < 10.1:
        raise InputError(
            f"horizon is {horizon}. Give a whole number of periods, from 1 to ten years' worth."
        )
    if not isinstance(samples, int | np.integer) or not 0 <= samples <= _MOST_SAMPLES:
        raise InputError(f"samples is {samples}. Give a whole number up to {_MOST_SAMPLES:,}.")


def _laid_out(
    model: Model,
    data: pd.DataFrame,
    rows: pd.DataFrame,
    horizon: int,
    covariates: Mapping[str, str],
) -> tuple[Panel, pd.DataFrame]:
    """Give the places' counts, and their periods with those to come."""
    places = rows["place"].unique()
    last = rows.loc[rows["end"].idxmax()]
    rows = rows[rows["end"] > last["end"] - _MOST_YEARS]
    table = rows.pivot(index=["start", "end"], columns="place", values="count")
    table = table.sort_index(level=["end", "start"]).reindex(columns=places)
    past = table.index.to_frame(index=False)
    edges = following(past, horizon)
    future = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    periods = pd.concat([past, future], ignore_index=True)
    panel = Panel(
        np.asarray(places, object),
        np.pad(table.to_numpy().T, ((0, 0), (0, horizon)), constant_values=np.nan),
        populations(data, rows).reindex(places).to_numpy(),
        regions_of(data, np.asarray(places)),
        {path: monthly(YEARS, places, data, column) for path, column in covariates.items()},
    )
    return panel, periods.assign(place="", series=last["series"], tested=np.nan)


def _warn_of(places: np.ndarray, fits: Fits) -> None:
    if failed := places[fits.has_failed].tolist():
        warn(
            f"{len(failed)} of {len(places)} places could not be fitted, and hold NaN: {some(failed)}. "
            f"They are in no total. A place needs {FEWEST_COUNTS} counts in the last {_MOST_YEARS} "
            "years, and ones that the model can follow."
        )
    if unconverged := places[fits.is_unconverged].tolist():
        warn(
            f"The fit did not converge for {some(unconverged)}, so those forecasts may be off. Check "
            "their counts and populations."
        )


def _groups(data: pd.DataFrame, panel: Panel, is_known: np.ndarray) -> list[tables.Group]:
    """Leave out of the sums any place that the reader took for a total of others."""
    places = panel.places
    suspects = {name_key(name) for name in data.attrs.get("totals", ())}
    is_total = np.array([name_key(place) in suspects for place in places])
    if not (is_known & ~is_total).any():
        is_total[:] = False
    if is_total.any():
        warn(
            f"These look like totals, so no total adds them again: {some(places[is_total].tolist())}. "
            "If one is a place like the others, give it a name like theirs."
        )
    return tables.groups_of(places, panel.regions, is_known & ~is_total)


def _baseline_samples(baseline: Forecaster, fits: Fits, ahead: np.ndarray) -> Samples | None:
    """Draw what the fits give under another model, unless that would rewrite their past."""
    if baseline.has_the_past_of(fits, ahead[0] - 1):
        return baseline.samples(baseline.carried_over(fits), ahead)
    warn(
        "The forecast without the changes is left out, because they act before the last count. A fit "
        "without them would put their effect down to drift, so the difference would not be what they "
        "do. For the effect of a past campaign, use jaxmal project."
    )
    return None


@dataclasses.dataclass(frozen=True)
class _Findings:
    panel: Panel
    #: Those of the counts, and then those to come.
    periods: pd.DataFrame
    fits: Fits
    samples: Samples
    without: Samples | None
    groups: list[tables.Group]
    backtest: Backtest | None

    @property
    def known(self) -> int:
        """How many of the periods are past."""
        return len(self.periods) - self.samples.counts.shape[1]

    @property
    def edges(self) -> np.ndarray:
        """The edges of the periods to come, as dates."""
        return iso_dates(self.periods["end"][self.known - 1 :])


def _places_table(findings: _Findings) -> pd.DataFrame:
    panel = findings.panel
    sums = [group.members for group in findings.groups if group.level == "all"]
    table = pd.DataFrame({"population": panel.people, "is_in_totals": sums[0] if sums else False})
    return table if panel.regions is None else table.assign(region=panel.regions)


def _latest_table(findings: _Findings) -> pd.DataFrame:
    numbers = findings.fits.latest_periods
    counts = findings.panel.counts[np.arange(len(numbers)), numbers]
    is_late = np.isnan(findings.panel.counts[:, findings.known - 1])
    periods = findings.periods.iloc[numbers]
    return tables.latest_table(counts, findings.fits.latest, is_late).assign(
        period_start=iso_dates(periods["start"]), period_end=iso_dates(periods["end"])
    )


def _variables(findings: _Findings, samples: int) -> Variables:
    """Gather the forecast's tables as the variables of one dataset."""
    counts = findings.samples.counts
    known = findings.known
    observed = findings.panel.counts[:, :known]
    by_quantile = "place", "start", "quantile"
    variables: Variables = {
        "count": (by_quantile, tables.quantiles_of(counts), {"units": "cases a period"}),
        "observed": (("place", "observed_start"), observed, {"table": "data"}),
        **further_table("totals", tables.totals_table(counts, findings.groups, findings.edges)),
    }
    for name, column in _places_table(findings).items():
        variables[str(name)] = "place", column.to_numpy(), {"table": "places"}
    for name, column in _latest_table(findings).items():
        variables[f"latest.{name}"] = "place", column.to_numpy(), {"table": "latest"}
    if findings.without:
        quantiles = tables.quantiles_of(findings.without.counts)
        variables["baseline.count"] = by_quantile, quantiles, {"table": "baseline"}
        pairs = findings.samples, findings.without, findings.groups, findings.edges
        variables |= further_table("difference", tables.difference_table(*pairs))
    if samples:
        drawn = counts[..., :samples].astype(float)
        variables["samples.count"] = ("place", "start", "sample"), drawn, {"table": "samples"}
    if findings.backtest:
        for name, scores in findings.backtest.by_place.items():
            variables[name] = "place", scores, {"table": "backtest"}
        variables |= further_table("backtest_totals", findings.backtest.of_totals)
    return variables


def _coordinates(findings: _Findings, samples: int) -> dict[str, object]:
    edges = findings.edges
    past = findings.periods[: findings.known]
    return {
        "place": findings.panel.places,
        "start": edges[:-1],
        "origin": ("start", np.full(len(edges) - 1, edges[0], object)),
        "end": ("start", edges[1:]),
        "quantile": tables.QUANTILES,
        "observed_start": iso_dates(past["start"]),
        "observed_end": ("observed_start", iso_dates(past["end"])),
        **({"sample": np.arange(samples)} if samples else {}),
    }


@with_its_warnings
def forecast(
    model: Model,
    data: pd.DataFrame,
    horizon: int,
    *,
    seasonal: Paths | None = None,
    drift: Paths | None = None,
    covariates: Mapping[str, str] | None = None,
    series: str | None = None,
    only: Paths = (),
    baseline: Model | None = None,
    samples: int = 0,
    backtest: bool | int = False,
    seed: int = 0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit `model` to each place's counts, and forecast the periods after the last.

    Args:
        model: Such as ``jm.load("district")``. An intervention that it sets acts from its date on.
        data: From `read_cases`, or as for `fit`, with calendar times. It may have the columns
            ``population``, and ``region`` for totals by region.
        horizon: How many periods to forecast.
        seasonal: The paths that get a yearly curve; by default the model's rate of transmission.
        drift: Those that get a random drift through time; by default the same.
        covariates: By path, a column of `data` that acts on it, with a fitted effect and lag.
        series: The counter that the counts observe, as in `fit`.
        only: The places to keep.
        baseline: A model to compare with, such as `model` without a campaign to come.
        samples: How many joint samples over places and periods to keep.
        backtest: Also forecast from earlier origins, `horizon` apart: three, or this many.
        seed: For the draws.
        progress: As in `sweep`.

    Returns:
        ``count`` by place, period and quantile, for observed counts: it holds their noise, the
        uncertainty of the fit, and the drift still to come. A place that cannot be fitted holds
        NaN, and is named in a warning. `to_table` also gives ``"totals"``, ``"alerts"``,
        ``"latest"`` and ``"data"``; and if they were asked for, ``"baseline"``, ``"difference"``,
        ``"samples"``, ``"backtest"`` and ``"backtest_totals"``.

    Example:
        >>> import jaxmal as jm
        >>> import pandas as pd
        >>> months = pd.date_range("2022-01-01", periods=25, freq="MS")
        >>> cases = [310, 380, 420, 350, 240, 150, 110, 90, 100, 130, 180, 250] * 2
        >>> data = pd.DataFrame({"start": months[:-1], "end": months[1:], "count": cases})
        >>> result = jm.forecast(jm.load("district"), data, horizon=3)
        >>> result["start"].values.tolist()
        ['2024-01-01', '2024-02-01', '2024-03-01']
        >>> january = result["count"].sel(start="2024-01-01", quantile=0.5).item()
        >>> print(f"{round(january, -2):.0f}")
        300
    """
    model = prepare(model)
    varying = _time_varying(model, seasonal, drift, list(covariates or ()))
    rows = tidy(model, data, series, listed(only), YEARS)
    _check_request(rows, horizon, samples)
    panel, periods = _laid_out(model, data, rows, horizon, covariates or {})
    ahead = np.arange(len(periods) - horizon, len(periods))
    origins = origins_of(periods, horizon, backtest)
    forecaster = Forecaster.of(model, periods, horizon, varying, seed, max(samples, DRAWS))
    with (
        # Matrices this small are slower on several threads.
        threadpool_limits(1),
        progress_bar(len(panel.places) * (1 + len(origins)), "places", progress) as report,
    ):
        fits = forecaster.fitted(panel, ahead[0] - 1, report)
        without = None
        if baseline is not None:
            other = Forecaster.of(
                prepare(baseline), periods, horizon, varying, seed, forecaster.draws
            )
            without = _baseline_samples(other, fits, ahead)
        groups = _groups(data, panel, ~fits.has_failed)
        scores = backtest_of(forecaster, panel, origins, groups, report) if origins else None
        drawn = forecaster.samples(fits.searches, ahead)
    _warn_of(panel.places, fits)
    findings = _Findings(panel, periods, fits, drawn, without, groups, scores)
    attributes = provenance(
        model,
        "forecast",
        failed=int(fits.has_failed.sum()),
        seed=seed,
        first_columns="level name place origin start end quantile alert period_start period_end",
        **({} if baseline is None else {"changes": changes_between(baseline, model)}),
    )
    return xr.Dataset(_variables(findings, samples), _coordinates(findings, samples), attributes)
