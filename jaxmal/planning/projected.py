"""From each district's draws to the tables of a projection."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jaxmal.analysis.labels import further_table, provenance
from jaxmal.core.model import Model
from jaxmal.dates import iso_dates
from jaxmal.inference.unknowns import REPORTING
from jaxmal.planning.district_fit import DRAWS, ByDraw, DistrictFit
from jaxmal.planning.evidence import Evidence
from jaxmal.planning.impact import Impact
from jaxmal.planning.timeline import Timeline

QUANTILES = np.array([0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975])
SERIES = ("prevalence", "clinical", "reported")
AVERTED = ("clinical cases", "reported cases", "deaths", "DALYs")
#: The columns of an estimate with its 90% interval, and their quantiles.
_INTERVAL = {"median": 0.5, "lower": 0.05, "upper": 0.95}
#: Assumed: the share of the variance in what campaigns do that all districts have in common.
SHARED = 0.5
#: How many counts are drawn of each draw's cases.
_COUNTS_A_DRAW = 8


class Projected(NamedTuple):
    with_plan: Float[np.ndarray, "series months quantiles"]
    with_baseline: Float[np.ndarray, "series months quantiles"]
    averted: Float[np.ndarray, "draws averted"]
    #: The baseline's clinical cases after the last data.
    at_stake: Float[np.ndarray, " draws"]
    eir: float
    reporting: float
    past: list[Impact]
    conflict: str
    is_doubted: bool


def _quantiles(values: np.ndarray, quantiles: Sequence[float] | np.ndarray) -> np.ndarray:
    """Over the first axis, and along the last."""
    return np.moveaxis(np.quantile(values, quantiles, axis=0), 0, -1)


def summarised(
    timeline: Timeline,
    district: Evidence,
    fit: DistrictFit,
    baseline: ByDraw,
    past: list[Impact],
    conflict: str,
    seed: int,
) -> Projected:
    plan, is_solved = fit.readings(), ~np.isnan(baseline).any(1)
    usable = np.resize(np.flatnonzero(is_solved), DRAWS)

    def fevers(readings: ByDraw) -> ByDraw:
        if timeline.periods.empty:
            return np.full((len(readings), timeline.months), np.nan)
        return readings[:, timeline.fevers][:, : timeline.months]

    def bands(readings: ByDraw) -> np.ndarray:
        random = np.random.default_rng(seed)
        counts = [fit.reported(fevers(readings), random)[usable] for _ in range(_COUNTS_A_DRAW)]
        true = readings[usable, timeline.prevalence], readings[usable, timeline.cases]
        return np.stack([_quantiles(each, QUANTILES) for each in (*true, np.concatenate(counts))])

    is_ahead = timeline.edges[1:] > district.last
    saved = baseline - plan
    cases = saved[:, timeline.cases][:, is_ahead].sum(1)
    reported = fevers(saved)[:, is_ahead].sum(1) * fit.drawn(REPORTING)
    averted = np.column_stack([cases, reported, saved[:, timeline.totals]])
    return Projected(
        bands(plan),
        bands(baseline),
        averted[usable],
        baseline[usable][:, timeline.cases][:, is_ahead].sum(1),
        float(np.median(fit.drawn("eir"))),
        float(np.median(fit.drawn(REPORTING))),
        past,
        conflict,
        bool(fit.draws.doubts) or any(impact.doubts for impact in past),
    )


def paired_ranks(districts: int, count: int, seed: int) -> Int[np.ndarray, "districts count"]:
    """Pair the districts' draws by a Gaussian copula: the rank of each district's in each joint draw."""
    random = np.random.default_rng(seed)
    shared = np.sqrt(SHARED) * random.normal(size=count)
    apart = np.sqrt(1 - SHARED) * random.normal(size=(districts, count))
    return (shared + apart).argsort(1).argsort(1)


def _summed(projected: Sequence[Projected], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw what all districts avert and have at stake."""
    count = 8 * DRAWS
    averted = np.zeros((count, len(AVERTED)))
    at_stake = np.zeros(count)
    for district, ranks in zip(projected, paired_ranks(len(projected), count, seed), strict=True):
        draws = district.averted[:, 0].argsort()[ranks * DRAWS // count]
        averted += np.nan_to_num(district.averted[draws])
        at_stake += district.at_stake[draws]
    has_counts = any(np.isfinite(district.reporting) for district in projected)
    averted[:, AVERTED.index("reported cases")] *= 1 if has_counts else np.nan
    return averted * (1 if projected else np.nan), at_stake


def _with_share(averted: np.ndarray, at_stake: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        share = averted[:, 0] / at_stake
    return _quantiles(np.column_stack([averted, share]), list(_INTERVAL.values()))


def _past(impacts: Sequence[Impact]) -> pd.DataFrame:
    rows = []
    for impact in impacts:
        without = _quantiles(impact.counterfactual, list(_INTERVAL.values()))
        falls = 1 - (impact.reported + 0.5) / (without + 0.5)
        dates = iso_dates([impact.date, impact.end])
        rows.append((impact.district, impact.measure, *dates, impact.reported, without[0], *falls))
    names = "district measure date end reported expected_without fall fall_lower fall_upper"
    return pd.DataFrame(rows, columns=names.split())


def as_result(
    model: Model,
    timeline: Timeline,
    districts: Sequence[Evidence],
    results: Sequence[Projected | str],
    rounds: Mapping[str, pd.DataFrame],
    seed: int,
) -> xr.Dataset:
    """A district that has a reason in place of a projection holds NaN. `rounds` are by table."""
    solved = [each for each in results if isinstance(each, Projected)]
    no_bands = np.full((len(SERIES), timeline.months, len(QUANTILES)), np.nan)
    no_draws = np.full((DRAWS, len(AVERTED)), np.nan)
    failure = Projected(no_bands, no_bands, no_draws, no_draws[:, 0], np.nan, np.nan, [], "", False)
    each = [failure if isinstance(result, str) else result for result in results]
    series = SERIES if any(len(district.counts) for district in districts) else SERIES[:2]
    by_month = "district", "series", "start", "quantile"
    plan = np.array([one.with_plan[: len(series)] for one in each])
    baseline = np.array([one.with_baseline[: len(series)] for one in each])
    variables: dict[str, Any] = {
        "value": (by_month, plan),
        "baseline.value": (by_month, baseline, {"table": "baseline"}),
    }
    averted = np.array([_with_share(one.averted, one.at_stake) for one in each])
    total = _with_share(*_summed(solved, seed))
    for at, column in enumerate(_INTERVAL):
        by_district = ("district", "averted"), averted[..., at], {"table": "averted"}
        variables[f"averted.{column}"] = by_district
        variables[f"total.{column}"] = "averted", total[:, at], {"table": "total"}
    statuses = [result if isinstance(result, str) else "ok" for result in results]
    fits = {
        "status": np.array(statuses, object),
        "eir": [one.eir for one in each],
        "reporting": [one.reporting for one in each],
        "has_conflict": [bool(one.conflict) for one in each],
        "is_approximate": [one.is_doubted for one in each],
    }
    variables |= {f"fit.{k}": ("district", v, {"table": "fit"}) for k, v in fits.items()}
    seen = pd.concat([district.rows.assign(district=district.name) for district in districts])
    seen = seen.assign(start=iso_dates(seen["start"]), end=iso_dates(seen["end"]))
    variables |= further_table("data", seen[["district", "start", "end", "count", "tested"]])
    for name, table in rounds.items():
        variables |= further_table(name, table.assign(date=iso_dates(table["date"])))
    given = pd.DataFrame([{"district": district.name, **district.values} for district in districts])
    variables |= further_table(
        "districts", given.drop(columns="existing_nets.until", errors="ignore")
    )
    variables |= further_table("past", _past([impact for one in solved for impact in one.past]))
    coordinates = {
        "district": np.array([district.name for district in districts], object),
        "series": np.array(series, object),
        "start": iso_dates(timeline.edges[:-1]),
        "end": ("start", iso_dates(timeline.edges[1:])),
        "quantile": QUANTILES,
        "averted": np.array([*AVERTED, "share of clinical cases"], object),
    }
    said = {"failed": len(results) - len(solved), "first_columns": "district series start end"}
    return xr.Dataset(variables, coordinates, provenance(model, "projection", seed=seed, **said))
