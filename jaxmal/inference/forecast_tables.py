"""From a forecast's joint samples to its totals, its alerts, and what a campaign changes."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

if TYPE_CHECKING:
    # Figures import this module, and should not wait for SciPy and Optax.
    from jaxmal.inference.outlook import Draws, Samples

QUANTILES = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])
ALL_PLACES = "all places"
#: A count is an alert if one so high, or one so low, had no more than this chance.
ALERT_CHANCE = 0.01
_INTERVAL = {"": 0.5, "_lower": 0.025, "_upper": 0.975}


class Group(NamedTuple):
    """Places that are added up. Its `level` is ``all``, ``region`` or ``place``."""

    level: str
    name: str
    members: Bool[np.ndarray, " places"]


def quantiles_of(draws: np.ndarray, levels: Sequence[float] | np.ndarray = QUANTILES) -> np.ndarray:
    """Take them along the last axis. Each is one of the draws, so those of counts are whole."""
    quantiles = np.quantile(draws, levels, axis=-1, method="inverted_cdf")
    return np.moveaxis(quantiles, 0, -1).astype(float)


def groups_of(places: np.ndarray, regions: np.ndarray | None, is_added: np.ndarray) -> list[Group]:
    """List all places together, each region, and each place. Only those that `is_added` are in sums."""
    if not is_added.any():
        return []
    groups = [Group("all", ALL_PLACES, is_added)]
    if regions is not None:
        groups += [
            Group("region", name, is_added & (regions == name))
            for name in np.unique(regions)
            if name
        ]
    if len(places) > 1:
        groups += [Group("place", name, places == name) for name in places]
    return [group for group in groups if group.members.any()]


def _sums(
    draws: "Draws", groups: Sequence[Group], edges: np.ndarray, places_by_period: bool
) -> Iterator[tuple[dict[str, object], Float[np.ndarray, " draws"]]]:
    """Give the labels and the draws of each group's sum, in each period and over all of them."""
    for group in groups:
        by_period = draws[group.members].sum(0, dtype=float)
        spans = [(0, len(by_period))]
        if len(by_period) > 1 and (places_by_period or group.level != "place"):
            spans = [(period, period + 1) for period in range(len(by_period))] + spans
        for first, last in spans:
            labels = {
                "level": group.level,
                "name": group.name,
                "start": edges[first],
                "end": edges[last],
            }
            yield labels, by_period[first:last].sum(0)


def totals_table(counts: "Draws", groups: Sequence[Group], edges: np.ndarray) -> pd.DataFrame:
    rows = [
        {**labels, "quantile": level, "count": count}
        for labels, sums in _sums(counts, groups, edges, places_by_period=False)
        for level, count in zip(QUANTILES, quantiles_of(sums), strict=True)
    ]
    return pd.DataFrame(rows)


def difference_table(
    changed: "Samples", baseline: "Samples", groups: Sequence[Group], edges: np.ndarray
) -> pd.DataFrame:
    """Set a forecast beside its baseline. The difference is of paired draws, without their noise."""
    draws = changed.counts, baseline.counts, changed.means - baseline.means
    sums = (_sums(values, groups, edges, places_by_period=True) for values in draws)
    rows = []
    for (labels, with_it), (_, without), (_, difference) in zip(*sums, strict=True):
        interval = np.round(quantiles_of(difference, list(_INTERVAL.values())), 1) + 0.0
        medians = {
            "with": quantiles_of(with_it, [0.5])[0],
            "without": quantiles_of(without, [0.5])[0],
        }
        ends = {f"difference{end}": value for end, value in zip(_INTERVAL, interval, strict=True)}
        rows.append(labels | medians | ends)
    return pd.DataFrame(rows)


def latest_table(
    counts: Float[np.ndarray, " places"],
    draws: Float[np.ndarray, "places draws"],
    is_late: Bool[np.ndarray, " places"],
) -> pd.DataFrame:
    """Judge each place's latest count by `draws` from a fit that had not seen it.

    A place that `is_late` has no count for the file's last period.
    """
    lower, expected, upper = quantiles_of(draws, [ALERT_CHANCE, 0.5, 1 - ALERT_CHANCE]).T
    is_missing = is_late & ~np.isnan(expected)
    alerts = np.select([counts > upper, counts < lower, is_missing], ["high", "low", "missing"], "")
    columns = {"count": counts, "expected": expected, "lower": lower, "upper": upper}
    return pd.DataFrame({"alert": alerts.astype(object), **columns})
