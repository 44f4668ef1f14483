"""Reported cases and prevalence surveys: a count for each place and period.

The stages are: `read_table` finds the table, `header` joins a header of several rows, `roles` says
what each column holds, `layout` chooses among them with `time_columns`, `places` and `columns`,
`periods` and `spacing` read the times, and `repeats` and `gaps` leave one count a place and period.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmal.dates import ROUNDING
from jaxmal.errors import InputError, warn
from jaxmal.io.cases.counts import dashes_left_out, missing_cells, read_counts
from jaxmal.io.cases.further_columns import (
    COLUMNS,
    Further,
    number_columns,
    regions_by_place,
    with_numbers,
)
from jaxmal.io.cases.gaps import warn_if_zeros_seem_absent, with_zeros
from jaxmal.io.cases.header import with_whole_header
from jaxmal.io.cases.layout import Layout, find_layout
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.periods import Times
from jaxmal.io.cases.repeats import added, check_overlaps
from jaxmal.io.cases.spacing import to_bins, to_periods
from jaxmal.io.cases.totals import find_totals
from jaxmal.io.cases.trajectories import with_periods
from jaxmal.io.tables.cells import check_size, show
from jaxmal.io.tables.grid import Grid, read_table
from jaxmal.io.tables.headers import find_column, listed, report_columns
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.io.tables.numeric import check_rows
from jaxmal.names import name_key


def read_cases(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    place: str | None = None,
    count: str | None = None,
    tested: str | bool | None = None,
    series: str | Sequence[str] | Mapping[str, str] = (),
    wide: bool = False,
    rows: bool = False,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    period: str | None = None,
    dates: str | None = None,
    weeks: str | None = None,
    repeats: str | None = None,
    negative: str | None = None,
    fractions: str | None = None,
    dash: str | None = None,
    missing: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    population: str | bool | None = None,
    covariates: str | Sequence[str] = (),
    region: str | None = None,
) -> pd.DataFrame:
    """Read counts from a long or wide CSV, TSV, xlsx or xls file of up to 25 million cells.

    Options are needed only where the file is ambiguous.

    Args:
        path: The file.
        time: The column of periods, or the columns of year and month, or of start and end.
        place: The column of places, or several with commas between.
        count: The column of counts; or in a table with periods across, what their names call them.
        tested: The column of people tested, which makes the file a prevalence survey. With False,
            positives are counts of cases.
        series: Names of a model's series, each in the column of its name or the one that a mapping
            gives, or else in the rows that a column ``series`` marks. The result names each row's.
        wide: Every column of numbers is a place.
        rows: Each row is one case. Periods with no row are zeros.
        where: By column, the value or values of the rows to keep; or text as ``"COLUMN=VALUE"``.
        period: What a date or decimal year starts: "day", "week", "month", "quarter" or "year".
            With "instant", dates are taken as they are, whatever their spacing.
        dates: "day-first" or "month-first", for dates such as 03/04/2020.
        weeks: "iso" for numbered weeks from Monday, the default; or "epi" for those from Sunday.
        repeats: "sum" adds counts for the same place and period.
        negative: "skip" treats negative counts as missing, and "keep" keeps them.
        fractions: "keep" or "round" counts that are not whole.
        dash: "zero" or "missing", for a cell that holds only a dash. The default is missing.
        missing: "zero" gives 0 to each period for which a place has no count, from the file's
            first to its last. "missing" says that gaps are just that.
        decimal: The decimal mark, where the file does not show it.
        sheet: The workbook's sheet.
        encoding: The text's code page.
        population: A column to keep as `population`; or True, for one of that name if there is one.
        covariates: Other columns of numbers to keep under their own names, such as rainfall.
        region: A column of text to keep as `region`, by which a forecast adds places up.

    Returns:
        A row for each count, sorted by place and time: `start`, `end` (exclusive), `place`, `count`,
        `tested` for a survey, and the period in decimal years as `start_year` and `end_year`. Plain
        numbers of days or weeks are kept as `day` or `week` instead. A missing count has no row.

    Example:
        >>> from pathlib import Path
        >>> import jaxmal as jm
        >>> _ = Path("cases.csv").write_text('''
        ... District;Jan 2024;Feb 2024
        ... Lakeside;310;380
        ... ''')
        >>> jm.read_cases("cases.csv")[["start", "end", "place", "count"]]
               start        end     place  count
        0 2024-01-01 2024-02-01  Lakeside  310.0
        1 2024-02-01 2024-03-01  Lakeside  380.0
    """
    arguments = locals()
    options = Options(
        **{field.name: arguments[field.name] for field in dataclasses.fields(Options)}
    )
    if isinstance(path, pd.DataFrame):
        raise InputError(
            "read_cases takes a file's path. Save the DataFrame with to_csv, or give fit one "
            "with the columns start, end and count."
        )
    table = read_table(path, sheet=sheet, encoding=encoding)
    check_rows(table)
    table = with_whole_header(table)
    if (periods := with_periods(table, decimal)) is not table:
        options = dataclasses.replace(options, time=("start", "end"))
    further = Further(population, covariates, region)
    by_series = _each_series(periods, series, options)
    frames = []
    uses: dict[str, list[str]] = {}
    notes: list[str] = []
    totals: list[str] = []
    for name, series_options in by_series.items():
        layout = find_layout(periods, series_options)
        frame, kept = _counts(layout, series_options, further)
        totals += _totals(layout, frame)
        frame = _labelled(layout, frame, list(kept))
        if region:
            kept["regions"] = find_column(layout.table, region, "region")
            frame = frame.assign(
                region=frame["place"].map(regions_by_place(layout, kept["regions"]))
            )
        # Surveys observe prevalence, whatever the counts beside them do.
        is_named = name and (len(by_series) > 1 or "tested" not in frame)
        frames.append(frame.assign(series=name) if is_named else frame)
        for use, columns in (layout.uses | {use: [column] for use, column in kept.items()}).items():
            label = f"{use} of {name}" if name and use.startswith("counts") else use
            uses[label] = [layout.table.header[column] for column in columns]
        if missing != "zero":
            notes += dashes_left_out(layout.table, layout.columns, series_options)
    if rows:
        notes.append("Each row is one case.")
    notes += [f"Rows are those with {k} = {' or '.join(v)}." for k, v in options.wanted.items()]
    report_columns(table, uses, notes)
    frame = pd.concat(frames, ignore_index=True)
    frame.attrs = {"totals": totals} if totals else {}
    # Where each row's own time lies in its period, at which a fit reads a level.
    if periods is not table or layout.times.ending:
        frame.attrs["written"] = "end" if periods is not table else "last day"
    return frame


def _each_series(
    table: Grid, series: str | Sequence[str] | Mapping[str, str], options: Options
) -> dict[str, Options]:
    """Give the options that read each series, by its name."""
    if not series:
        return {"": options}
    names = [series] if isinstance(series, str) else series
    columns = series if isinstance(series, Mapping) else {name: name for name in names}
    header = set(map(name_key, table.header))
    by_series = {}
    for name, column in columns.items():
        if "series" in header and name_key(column) not in header:
            by_series[name] = dataclasses.replace(
                options, where=options.wanted | {"series": column}
            )
        elif (
            len(columns) == 1
            and name == column
            and (options.count or options.rows or name_key(name) not in header)
        ):
            by_series[name] = options
        elif options.count:
            raise InputError("Name each series' column as NAME=COLUMN, and leave out count.")
        else:
            find_column(table, column, f"the series {name}. For another, write {name}=COLUMN")
            by_series[name] = dataclasses.replace(options, count=column)
    return by_series


def _counts(
    layout: Layout, options: Options, further: Further
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Give the counts of one series, with places as positions; and the further columns that were kept."""
    table = layout.table
    kept = number_columns(layout, further)
    if options.rows:
        return _counted_rows(layout, options), kept
    frame = with_numbers(_all_cells(layout, options), table, kept, further, options.decimal)
    if frame["count"].isna().all():
        raise InputError(f"{table.name} has no counts: every one is missing. Fill some in.")
    if options.repeats:
        periods = frame
        frame = added(layout, frame)
        # Those with no count at all are gaps, which the sums lack.
        frame = pd.concat([frame, periods[periods["count"].isna()]])
    check_overlaps(layout, frame.dropna(subset="count"))
    if options.missing == "zero":
        return with_zeros(layout, frame), kept
    if not options.missing and not options.dash and options.period != "instant":
        warn_if_zeros_seem_absent(layout, frame)
    return frame.dropna(subset="count"), kept


def _labelled(layout: Layout, frame: pd.DataFrame, kept: Sequence[str]) -> pd.DataFrame:
    """Sort the rows, name their places, and keep the columns of the result."""
    order = sorted(range(len(layout.names)), key=lambda place: name_key(layout.names[place]))
    ranks = np.argsort(order)[frame["place"]]
    frame = frame.iloc[np.lexsort((frame["start"], ranks))]
    frame = frame.assign(place=np.array(layout.names, dtype=object)[frame["place"]])
    names = COLUMNS
    if unit := layout.times.unit:
        times = {"start": frame["start_year"], "end": frame["end_year"], unit: frame["start_year"]}
        frame = frame.assign(**times)
        names = COLUMNS[:5] if (frame["start"] < frame["end"]).all() else [unit, *COLUMNS[2:5]]
    return frame[[name for name in (*names, *kept) if name in frame]]


def _totals(layout: Layout, frame: pd.DataFrame) -> list[str]:
    totals = find_totals(layout.names, frame.sort_values(["place", "start"], kind="stable"))
    if totals:
        warn(
            f"{layout.table.name}: these look like totals of other places: {listed(totals)}. They "
            "are kept, so leave them out before adding places together."
        )
    return totals


def _frame(times: Times, time: np.ndarray, place: np.ndarray) -> pd.DataFrame:
    frame = pd.DataFrame({"place": place, "time": time})
    frame["start"], frame["end"] = (
        days[time].astype("M8[ns]") for days in (times.start, times.end)
    )
    frame["start_year"] = times.start_year[time]
    frame["end_year"] = times.end_year[time]
    return frame


def _counted_rows(layout: Layout, options: Options) -> pd.DataFrame:
    """Count the rows in each place and period, from the first case to the last."""
    periods, time = to_bins(layout.times, options)
    shape = len(layout.names), len(periods.start)
    check_size(layout.table.name, cells=shape[0] * shape[1])
    cells = np.ravel_multi_index((np.broadcast_to(layout.place.ravel(), time.shape), time), shape)
    frame = _frame(periods, *np.indices(shape).reshape(2, -1)[::-1])
    return frame.assign(count=np.bincount(cells, minlength=len(frame)).astype(float))


def _all_cells(layout: Layout, options: Options) -> pd.DataFrame:
    """Make a row for each cell of counts, missing or not, indexed by its position among them."""
    table = layout.table
    shape = (len(layout.table.rows), len(layout.columns))
    time, place = (np.broadcast_to(a, shape).ravel() for a in (layout.time, layout.place))
    series = np.zeros(len(layout.times.start), np.intp)
    if len(series) == time.size:
        series[time] = place
    frame = _frame(to_periods(layout.times, options, series), time, place)
    if not options.repeats:
        # First, since rows that count something else may hold what are no counts.
        check_overlaps(layout, frame[~missing_cells(table, layout.columns, options).ravel()])
    denominators = [] if layout.tested is None else [layout.tested]
    values = read_counts(table, layout.columns + denominators, options)
    frame["count"] = values[:, : shape[1]].ravel()
    if layout.tested is not None:
        frame["tested"] = tested = values[:, -1]
        if (faulty := ~np.isnan(values[:, 0]) & ~(tested >= values[:, 0])).any():
            row = int(faulty.argmax())
            raise InputError(
                f"{table.where(row, layout.tested)}: {show(table.cells[row, layout.tested])} must be "
                f"at least the number positive, {values[row, 0]:g}. Correct it, or leave both blank."
            )
    names = ["start_year", "end_year"]
    # The decimal years of a saved result are finer than its dates.
    if {"start", "end", *names} <= {*table.header} and shape[1] == 1:
        years = parse_numbers(table, list(map(table.header.index, names)), decimal=options.decimal)
        if (abs(years - frame[names].to_numpy()) < ROUNDING).all():
            frame[names] = years
    return frame
