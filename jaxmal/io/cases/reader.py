"""Reported cases and prevalence surveys: a count for each place and period."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmal.dates import ROUNDING
from jaxmal.errors import InputError, ResultWarning
from jaxmal.io.cases.counts import is_missing, read_counts
from jaxmal.io.cases.layout import Layout, find_layout
from jaxmal.io.cases.spacing import to_periods
from jaxmal.io.cases.totals import find_totals
from jaxmal.io.cases.trajectories import with_periods
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.grid import Table, read_table
from jaxmal.io.tables.headers import check_choice, find_column, listed, name_key, option, words
from jaxmal.io.tables.numbers import parse_numbers

_COLUMNS = ["start", "end", "place", "count", "tested", "start_year", "end_year"]
_PEOPLE = frozenset({"population", "pop", "populacao", "poblacion", "inhabitants", "habitantes"})


def read_cases(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    place: str | None = None,
    count: str | None = None,
    tested: str | None = None,
    wide: bool = False,
    period: str | None = None,
    dates: str | None = None,
    repeats: str | None = None,
    negative: str | None = None,
    fractions: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    population: str | bool | None = None,
    covariates: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read counts from a long or wide CSV, TSV, xlsx or xls file of up to 25 million cells.

    The result is sorted by place and time. It has `start`, `end` (exclusive), `place`, `count`,
    `tested` for a survey, and the period in decimal years as `start_year` and `end_year`. A
    missing count has no row. Options are needed only where the file is ambiguous.

    Args:
        time: The column of periods, or the columns of year and month, or of start and end.
        place: The column of places.
        count: The column of counts.
        tested: The column of people tested, which makes the file a prevalence survey.
        wide: Every column of numbers is a place.
        period: What a date or decimal year starts: "day", "week", "month", "quarter" or "year".
        dates: "day-first" or "month-first", for dates such as 03/04/2020.
        repeats: "sum" adds counts for the same place and period.
        negative: "skip" treats negative counts as missing.
        fractions: "keep" or "round" counts that are not whole.
        population: A column to keep as `population`; or True, for one of that name if there is one.
        covariates: Other columns of numbers to keep under their own names, such as rainfall.
    """
    if isinstance(path, pd.DataFrame):
        raise InputError(
            "read_cases takes a file's path. Save the DataFrame with to_csv, or give fit one "
            "with the columns start, end and count."
        )
    check_choice("period", period, "day", "week", "month", "quarter", "year")
    check_choice("dates", dates, "day-first", "month-first")
    check_choice("repeats", repeats, "sum")
    check_choice("negative", negative, "skip")
    check_choice("fractions", fractions, "keep", "round")
    table = read_table(path, sheet=sheet, encoding=encoding)
    if (periods := with_periods(table, decimal)) is not table:
        table, time = periods, None
    layout = find_layout(table, time, place, count, tested, wide, dates)
    extra = [] if layout.tested is None else [layout.tested]
    values = read_counts(layout.table, layout.columns + extra, decimal, negative, fractions)
    frame = _all_cells(layout, values, period)
    _restore_years(layout, frame, decimal)
    kept = _other_columns(layout, population, covariates)
    for name, column in kept.items():
        try:
            frame[name] = _numbers(layout.table, column, decimal, name == "population", kept)
        except InputError as error:
            # A column that nobody asked for by name stops nothing.
            if (name, population) != ("population", True):
                raise
            warnings.warn(f"The populations are left out. {error}", ResultWarning, stacklevel=2)
            frame[name] = np.nan
    if repeats:
        frame = _add_repeats(layout, frame)
    frame = frame.dropna(subset="count").sort_values(["place", "start"], kind="stable")
    if frame.empty:
        raise InputError(f"{table.name} has no counts: every one is missing. Fill some in.")
    _check_overlaps(layout, frame)
    if totals := find_totals(layout.names, frame):
        warnings.warn(
            f"{table.name}: these look like totals of other places: {listed(totals)}. They are "
            "kept, so leave them out before adding places together.",
            ResultWarning,
            stacklevel=2,
        )
    rank = np.argsort(sorted(range(len(layout.names)), key=lambda i: name_key(layout.names[i])))
    frame = frame.iloc[np.argsort(rank[frame["place"]], kind="stable")]
    frame = frame.assign(place=np.array(layout.names, dtype=object)[frame["place"]])
    return frame[[name for name in (*_COLUMNS, *kept) if name in frame]].reset_index(drop=True)


def _is_population(name: str) -> bool:
    """As "Total population", and not "cases per 1,000 population"."""
    return bool(_PEOPLE & {*words(name)}) and not {"per", "por", "pour", "density", "rate"} & {
        *words(name)
    }


def _other_columns(
    layout: Layout, population: Any, covariates: str | Sequence[str]
) -> dict[str, int]:
    """The columns to keep beside the counts, by the name that each gets."""
    table, names = layout.table, [covariates] if isinstance(covariates, str) else covariates
    kept = {name: find_column(table, name, "covariate") for name in names}
    if isinstance(population, str):
        kept["population"] = find_column(table, population, "population")
    elif population and len(layout.columns) == 1:
        found = [
            at
            for at, name in enumerate(table.header)
            if _is_population(name) and at not in layout.columns
        ]
        kept |= {"population": found[0]} if len(found) == 1 else {}
    if kept and len(layout.columns) > 1:
        raise InputError(
            f"{table.name} has a column for each place or period, so {listed(list(kept))} cannot be "
            "matched to its counts. Give a row for each place and period."
        )
    if taken := {*kept} & {*_COLUMNS, "time"}:
        raise InputError(f"A covariate cannot be called '{taken.pop()}'. Rename its column.")
    return kept


def _numbers(
    table: Table, column: int, decimal: str | None, may_be_whole: bool, kept: dict[str, int]
) -> np.ndarray:
    """Whole numbers, or the other kept columns, may show which mark separates thousands."""
    if may_be_whole:
        with contextlib.suppress(InputError):
            return read_counts(table, [column], decimal, "skip", None)[:, 0]
    columns = [column, *kept.values()]
    missing = set(filter(is_missing, set(table.cells[:, columns].ravel())))
    with contextlib.suppress(InputError):
        return parse_numbers(table, columns, decimal=decimal, missing=missing)[:, 0]
    return parse_numbers(table, [column], decimal=decimal, missing=missing)[:, 0]


def _all_cells(layout: Layout, values: np.ndarray, period: str | None) -> pd.DataFrame:
    """A row for each cell of counts, missing or not, indexed by its position among them."""
    counts = values[:, : len(layout.columns)]
    time, place = (np.broadcast_to(a, counts.shape).ravel() for a in (layout.time, layout.place))
    series = np.zeros(len(layout.times.start), np.intp)
    if len(series) == counts.size:
        series[time] = place
    times = to_periods(layout.times, period, series)
    frame = pd.DataFrame({"place": place, "count": counts.ravel(), "time": time})
    frame["start"], frame["end"] = (
        days[time].astype("M8[ns]") for days in (times.start, times.end)
    )
    frame["start_year"], frame["end_year"] = times.start_year[time], times.end_year[time]
    if layout.tested is not None:
        frame["tested"] = tested = values[:, -1]
        if (faulty := ~np.isnan(counts[:, 0]) & ~(tested >= counts[:, 0])).any():
            row = int(faulty.argmax())
            raise InputError(
                f"{layout.table.where(row, layout.tested)}: "
                f"{show(layout.table.cells[row, layout.tested])} must be at least the number "
                f"positive, {counts[row, 0]:g}. Correct it, or leave both blank."
            )
    return frame


def _restore_years(layout: Layout, frame: pd.DataFrame, decimal: str | None) -> None:
    """Keep the decimal years of a saved result, which are finer than its dates."""
    names, header = ["start_year", "end_year"], layout.table.header
    if {"start", "end", *names} <= {*header} and len(layout.columns) == 1:
        years = parse_numbers(layout.table, [header.index(name) for name in names], decimal=decimal)
        if (abs(years - frame[names].to_numpy()) < ROUNDING).all():
            frame[names] = years


def _add_repeats(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    keys = ["place", "start", "end"]
    known = frame["count"].notna()
    groups = frame[known].assign(cell=frame.index[known]).groupby(keys, as_index=False)
    how = {name: "sum" if name in ("count", "tested") else "first" for name in frame}
    added = groups.agg({name: how.get(name, "first") for name in {*frame, "cell"} - {*keys}})
    if len(partial := added.merge(frame.loc[~known, keys].drop_duplicates())):
        warnings.warn(
            f"{_where(layout, partial['cell'].iloc[0])} is added to a count that is missing, so "
            f"the sum may be too low. Sums like this: {len(partial)}.",
            ResultWarning,
            stacklevel=3,
        )
    return added.set_index("cell")


def _where(layout: Layout, cell: int) -> str:
    row, position = divmod(cell, len(layout.columns))
    return layout.table.where(row, layout.columns[position])


def _check_overlaps(layout: Layout, frame: pd.DataFrame) -> None:
    """Refuse a day that is counted twice for a place. `frame` is sorted by place and start."""
    place, start, end = (frame[name].to_numpy() for name in ("place", "start", "end"))
    clash = (place[1:] == place[:-1]) & (start[1:] < end[:-1])
    if not clash.any():
        return
    i, table = int(clash.argmax()), layout.table
    (one, first), (two, _) = (divmod(int(c), len(layout.columns)) for c in frame.index[i : i + 2])
    other = (
        f"row {table.rows[one]}" if one != two else f"column {table.letters[layout.columns[first]]}"
    )
    name = f" for {show(layout.names[place[i]])}" if layout.names[place[i]] else ""
    at = layout.times.cell(int(frame["time"].iloc[i + 1]))
    if one != two and layout.time.shape[0] == 1:
        at += f" in row {table.rows[two]}"
    if start[i] != start[i + 1] or end[i] != end[i + 1]:
        span = " to ".join(str(days[i].astype("M8[D]")) for days in (start, end))
        raise InputError(
            f"{at} overlaps the period in {other}{name} ({span}). Correct or delete one of them, "
            f"or give a shorter period: {option('period')}."
        )
    differ = [
        table.header[c]
        for c in np.flatnonzero(table.cells[one] != table.cells[two])
        if c not in (*layout.columns, layout.tested)
    ]
    hint = (
        f" The rows differ in {listed(differ)}; for places, use {option('place')}."
        if differ
        else ""
    )
    raise InputError(
        f"{at} repeats the period in {other}{name}. Delete one, or add them together: "
        f"{option('repeats', 'sum')}.{hint}"
    )
