"""Periods for which a place has no count. DHIS2 often stores no zeros, so they may be those."""

import numpy as np
import pandas as pd

from jaxmal.dates import Days, add_days, add_months, to_years
from jaxmal.errors import InputError, warn
from jaxmal.io.cases.counts import has_dashes
from jaxmal.io.cases.layout import Layout
from jaxmal.io.tables.cells import check_size
from jaxmal.io.tables.headers import option

_TIMES = ["start", "end", "start_year", "end_year"]
#: Zeros are to be expected where a quarter of the counts are this small, and some are half of it.
_SMALL = 6
#: Fewer counts may well have no zero among them.
_FEWEST = 4


def _regular_edges(start: Days, end: Days) -> Days | None:
    """Give the edges of all periods from the first to the last, if they have one length and keep step."""
    months = np.unique((end.astype("M8[M]") - start.astype("M8[M]")).astype(int))
    days = np.unique((end - start).astype(int))
    whole_span = int((end.max() - start.min()).astype(int))
    if len(months) == 1 and months[0] and (add_months(start, months[0]) == end).all():
        edges = add_months(start.min(keepdims=True), np.arange(0, whole_span // 28 + 1, months[0]))
    elif len(days) == 1:
        edges = add_days(start.min(keepdims=True), np.arange(0, whole_span + 1, days[0]))
    else:
        return None
    return edges[edges <= end.max()] if np.isin(start, edges).all() else None


def _all_periods(frame: pd.DataFrame) -> pd.DataFrame | None:
    """List the periods that every place could have a count for."""
    reported = frame[_TIMES].drop_duplicates(["start", "end"]).sort_values("start")
    start, end = (reported[name].to_numpy().astype("M8[D]") for name in ("start", "end"))
    edges = _regular_edges(start, end)
    if edges is None:
        return reported if (start[1:] >= end[:-1]).all() else None
    days = edges[:-1], edges[1:]
    columns = [*(edge.astype("M8[ns]") for edge in days), *map(to_years, days)]
    regular = pd.DataFrame(dict(zip(_TIMES, columns, strict=True)))
    return pd.concat([reported, regular]).drop_duplicates("start").sort_values("start")


def with_zeros(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """Give every place a count in every period from the file's first to its last."""
    periods = None if layout.times.unit or "tested" in frame else _all_periods(frame)
    if periods is None:
        raise InputError(
            f"{layout.table.name} is a survey, or its places have no calendar periods in common, so "
            f"what is missing cannot be taken as 0. Leave out {option('missing', 'zero')}."
        )
    check_size(layout.table.name, cells=len(periods) * len(layout.names))
    grid = pd.DataFrame({"place": np.unique(frame["place"])}).merge(periods, how="cross")
    counts = frame.sort_values("count").drop_duplicates(["place", "start"]).drop(columns=_TIMES[1:])
    whole = grid.merge(counts, how="left", on=["place", "start"]).fillna({"count": 0.0})
    if "population" in whole:
        whole["population"] = whole.groupby("place")["population"].ffill()
        whole["population"] = whole.groupby("place")["population"].bfill()
    return whole


def warn_if_zeros_seem_absent(layout: Layout, frame: pd.DataFrame) -> None:
    counts = frame["count"].dropna()
    # Dashes have a warning of their own.
    if has_dashes(layout.table, layout.columns):
        return
    is_small = (
        len(counts) >= _FEWEST
        and 0 < counts.min() <= _SMALL / 2
        and counts.quantile(0.25) <= _SMALL
    )
    if not is_small or layout.times.unit or "tested" in frame:
        return
    periods = _all_periods(frame)
    gaps = 0 if periods is None else len(periods) * frame["place"].nunique() - len(counts)
    if gaps > 0:
        warn(
            f"{layout.table.name} has small counts, gaps ({gaps:,}) and not one zero. If it leaves out "
            f"zeros, as DHIS2 often does, give {option('missing', 'zero')}. If "
            "they are gaps, give it as missing."
        )
