"""From each district's draws to the tables of a projection."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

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
    """One district's projection."""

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
    """Take quantiles over the first axis, and put them along the last."""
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
    """Reduce a district's draws, with the plan and with the `baseline`, to quantiles and what is averted."""
    plan = fit.readings()
    is_solved = ~np.isnan(baseline).any(1)
    usable = np.resize(np.flatnonzero(is_solved), DRAWS)

    def fevers(readings: ByDraw) -> ByDraw:
        if timeline.periods.empty:
            return np.full((len(readings), timeline.months), np.nan)
        return readings[:, timeline.fevers][:, : timeline.months]

    def bands(readings: ByDraw) -> np.ndarray:
        random = np.random.default_rng(seed)
        counts = [fit.reported(fevers(readings), random)[usable] for _ in range(_COUNTS_A_DRAW)]
        true = readings[usable, timeline.prevalence], readings[usable, timeline.cases]
        return np.stack([_quantiles(draws, QUANTILES) for draws in (*true, np.concatenate(counts))])

    is_ahead = timeline.edges[1:] > district.last
    saved = baseline - plan
    cases = saved[:, timeline.cases][:, is_ahead].sum(1)
    reported = fevers(saved)[:, is_ahead].sum(1) * fit.drawn(REPORTING)
    averted = np.column_stack([cases, reported, saved[:, timeline.totals]])
    return Projected(
        with_plan=bands(plan),
        with_baseline=bands(baseline),
        averted=averted[usable],
        at_stake=baseline[usable][:, timeline.cases][:, is_ahead].sum(1),
        eir=float(np.median(fit.drawn("eir"))),
        reporting=float(np.median(fit.drawn(REPORTING))),
        past=past,
        conflict=conflict,
        is_doubted=bool(fit.draws.doubts) or any(impact.doubts for impact in past),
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
    if not has_counts:
        averted[:, AVERTED.index("reported cases")] = np.nan
    if not projected:
        averted[:] = np.nan
    return averted, at_stake


def _with_share(averted: np.ndarray, at_stake: np.ndarray) -> np.ndarray:
    """Give the median and interval of each thing averted, and of the share of cases averted."""
    with np.errstate(invalid="ignore"):
        share = averted[:, 0] / at_stake
    return _quantiles(np.column_stack([averted, share]), list(_INTERVAL.values()))


def _past(impacts: Sequence[Impact]) -> pd.DataFrame:
    """Tabulate the fall in counts that followed each past campaign."""
    rows = []
    for impact in impacts:
        without = _quantiles(impact.counterfactual, list(_INTERVAL.values()))
        falls = 1 - (impact.reported + 0.5) / (without + 0.5)
        dates = iso_dates([impact.date, impact.end])
        rows.append((impact.district, impact.measure, *dates, impact.reported, without[0], *falls))
    names = "district measure date end reported expected_without fall fall_lower fall_upper"
    return pd.DataFrame(rows, columns=names.split())


def _unsolved(timeline: Timeline) -> Projected:
    """Make the projection of a district that has none, which is NaN throughout."""
    no_bands = np.full((len(SERIES), timeline.months, len(QUANTILES)), np.nan)
    no_draws = np.full((DRAWS, len(AVERTED)), np.nan)
    return Projected(
        with_plan=no_bands,
        with_baseline=no_bands,
        averted=no_draws,
        at_stake=no_draws[:, 0],
        eir=np.nan,
        reporting=np.nan,
        past=[],
        conflict="",
        is_doubted=False,
    )


def _monthly_tables(projected: Sequence[Projected], series: Sequence[str]) -> Mapping[str, object]:
    by_month = "district", "series", "start", "quantile"
    plan = np.array([district.with_plan[: len(series)] for district in projected])
    baseline = np.array([district.with_baseline[: len(series)] for district in projected])
    return {
        "value": (by_month, plan),
        "baseline.value": (by_month, baseline, {"table": "baseline"}),
    }


def _averted_tables(
    projected: Sequence[Projected], solved: Sequence[Projected], seed: int
) -> Mapping[str, object]:
    """Give what the plan averts in each district, and in all that were `solved` together."""
    averted = np.array([_with_share(district.averted, district.at_stake) for district in projected])
    total = _with_share(*_summed(solved, seed))
    variables: dict[str, object] = {}
    for index, column in enumerate(_INTERVAL):
        by_district = ("district", "averted"), averted[..., index], {"table": "averted"}
        variables[f"averted.{column}"] = by_district
        variables[f"total.{column}"] = "averted", total[:, index], {"table": "total"}
    return variables


def _fit_table(projected: Sequence[Projected], statuses: Sequence[str]) -> Mapping[str, object]:
    columns = {
        "status": np.array(statuses, object),
        "eir": [district.eir for district in projected],
        "reporting": [district.reporting for district in projected],
        "has_conflict": [bool(district.conflict) for district in projected],
        "is_approximate": [district.is_doubted for district in projected],
    }
    return {
        f"fit.{name}": ("district", values, {"table": "fit"}) for name, values in columns.items()
    }


def _input_tables(
    districts: Sequence[Evidence], rounds: Mapping[str, pd.DataFrame]
) -> Mapping[str, object]:
    """Record the data, the rounds and the districts' values that the projection was made from."""
    data = pd.concat([district.rows.assign(district=district.name) for district in districts])
    data = data.assign(start=iso_dates(data["start"]), end=iso_dates(data["end"]))
    variables = further_table("data", data[["district", "start", "end", "count", "tested"]])
    for name, table in rounds.items():
        variables |= further_table(name, table.assign(date=iso_dates(table["date"])))
    values = pd.DataFrame(
        [{"district": district.name, **district.values} for district in districts]
    )
    values = values.drop(columns="existing_nets.until", errors="ignore")
    return variables | further_table("districts", values)


def as_result(
    model: Model,
    timeline: Timeline,
    districts: Sequence[Evidence],
    results: Sequence[Projected | str],
    rounds: Mapping[str, pd.DataFrame],
    seed: int,
) -> xr.Dataset:
    """Make the dataset of `jaxmal.project`.

    A district that has a reason in place of a projection holds NaN. `rounds` are by table.
    """
    solved = [result for result in results if isinstance(result, Projected)]
    projected = [_unsolved(timeline) if isinstance(result, str) else result for result in results]
    statuses = [result if isinstance(result, str) else "ok" for result in results]
    series = SERIES if any(len(district.counts) for district in districts) else SERIES[:2]
    variables = {
        **_monthly_tables(projected, series),
        **_averted_tables(projected, solved, seed),
        **_fit_table(projected, statuses),
        **_input_tables(districts, rounds),
        **further_table("past", _past([impact for district in solved for impact in district.past])),
    }
    coordinates = {
        "district": np.array([district.name for district in districts], object),
        "series": np.array(series, object),
        "start": iso_dates(timeline.edges[:-1]),
        "end": ("start", iso_dates(timeline.edges[1:])),
        "quantile": QUANTILES,
        "averted": np.array([*AVERTED, "share of clinical cases"], object),
    }
    attributes = provenance(
        model,
        "projection",
        seed=seed,
        failed=len(results) - len(solved),
        first_columns="district series start end",
    )
    return xr.Dataset(variables, coordinates, attributes)
