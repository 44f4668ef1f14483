"""Values through time for schedules, such as spraying by year or rain by month."""

import os
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from jaxmal.dates import Years
from jaxmal.errors import InputError
from jaxmal.io.cases.time_columns import Columns, find_time, read_time, time_like, whole_year
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Table, read_table
from jaxmal.io.tables.headers import check_choice, find_column, listed, name_key, role, with_role
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.io.tables.numeric import check_names, check_rows, complete_numbers


def read_series(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    place: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read columns of floats, in order of time, indexed by intervals of decimal years.

    `attrs["yearly"]` is True for months without a year; the index is then in fractions of a year.
    `attrs["instants"]` is True for years and dates, whose intervals have no length. A table with
    a `place` column and one column of values gives a column for each place.
    """
    check_choice("dates", dates, "day-first", "month-first")
    table = read_table(path, sheet=sheet, encoding=encoding)
    check_rows(table)
    choices = find_time(table, time)
    left, right, yearly = _intervals(table, choices, dates, decimal)
    places = with_role(table, "place") if place is None else [find_column(table, place, "place")]
    if place is None:  # A patch may be called "village".
        places = [
            c for c in places if not looks_numeric(table.cells[0, c]) or len(set(left)) < len(left)
        ]
    if columns is None:
        used = time_like(table).union(choices[0], places, with_role(table, "note"))
        chosen = [c for c in range(len(table.header)) if c not in used]
    else:
        asked = [columns] if isinstance(columns, str) else columns
        chosen = [find_column(table, name, "columns") for name in asked]
    if not chosen:
        raise InputError(f"{table.name} has only {listed(table.header)}. Add a column of values.")
    names = [table.header[c] for c in chosen]
    check_names(
        table, names, [f"row {table.header_row}, column {table.letters[c]}" for c in chosen]
    )
    index = pd.IntervalIndex.from_arrays(left, right, closed="left")
    frame = pd.DataFrame(complete_numbers(table, chosen, decimal), index, names)
    if places and (len(chosen) == 1 or len(set(table.cells[:, places[0]])) > 1):
        frame = _by_place(table, frame, places, choices[0][-1])
    else:
        frame = _in_order(table, frame, np.arange(len(frame)), choices[0][-1])
    frame.attrs.update(yearly=yearly, instants=bool((left == right).all()))
    return frame


def _intervals(
    table: Table, choices: list[Columns], dates: str | None, decimal: str | None
) -> tuple[Years, Years, bool]:
    column, *others = choices[0]
    name, cells = table.header[column], table.cells[:, column]
    # A model's own clock may count years from 0.
    own_clock = role(name) == "year" or name_key(name) in ("t", "time", "tempo", "temps")
    calendar = all(len(year := whole_year(c)) == 4 and year.isdigit() for c in cells)
    if own_clock and not others and not calendar and all(map(looks_numeric, cells)):
        short = all(len(cell.replace(",", ".").partition(".")[0]) < 4 for cell in cells)
        if short and (years := parse_numbers(table, [column], decimal=decimal)[:, 0]).max() < 1000:
            return years, years, False
    times = read_time(table, choices, dates)
    return times.start_year, times.end_year, times.kind == "yearly"


def _in_order(table: Table, frame: pd.DataFrame, rows: np.ndarray, time: int) -> pd.DataFrame:
    """These rows, sorted by time. No two may share a time."""
    index = cast(pd.IntervalIndex, frame.index)
    rows = rows[np.argsort(index.left[rows], kind="stable")]
    left, right = index.left[rows], index.right[rows]
    if (clash := (left[1:] == left[:-1]) | (left[1:] < right[:-1])).any():
        earlier, row = rows[clash.argmax() :][:2]
        raise InputError(
            f"{table.where(row, time)}: {show(table.cells[row, time])} repeats or overlaps the "
            f"time in row {table.rows[earlier]}. Keep one row for each time, or name the column "
            "of places (place=)."
        )
    return frame.iloc[rows]


def _by_place(table: Table, frame: pd.DataFrame, places: list[int], time: int) -> pd.DataFrame:
    for what, names in (
        ("place", [table.header[c] for c in places]),
        ("columns", [*frame.columns]),
    ):
        if len(names) > 1:
            raise InputError(
                f"{table.name} has a row for each place, so it needs one column of places and one "
                f"of values. Choose from {listed(names)} with {what}=."
            )
    cells = table.cells[:, places[0]]
    if (blank := cells == "").any():
        raise InputError(
            f"{table.where(blank.argmax(), places[0])}: the cell is blank. Fill it in."
        )
    codes = pd.factorize(np.array([name_key(cell) for cell in cells]))[0]
    parts = {}
    for code in range(codes.max() + 1):
        rows = np.flatnonzero(codes == code)
        part = parts[str(cells[rows[0]])] = _in_order(table, frame, rows, time).iloc[:, 0]
        if (absent := ~frame.index.isin(part.index)).any():
            row = int(absent.argmax())
            raise InputError(
                f"{table.where(row, time)}: {show(cells[rows[0]])} has no row for "
                f"{show(table.cells[row, time])}. Add one; a missing value is not taken as 0."
            )
    return pd.DataFrame({name: part.to_numpy() for name, part in parts.items()}, part.index)
