"""Values through time for schedules, such as spraying by year or rain by month."""

import os
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from jaxmal.errors import InputError
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.roles import roles_of
from jaxmal.io.cases.time_columns import find_time, no_time, read_time
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Grid, read_table
from jaxmal.io.tables.headers import find_column, listed, report_columns
from jaxmal.io.tables.numeric import check_names, check_rows, complete_numbers
from jaxmal.names import name_key


def read_series(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    place: str | None = None,
    dates: str | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read values through time, such as spraying by year or rain by month.

    Args:
        path: A CSV, TSV, xlsx or xls file.
        time: The column of times, or the columns of year and month.
        columns: The columns of values to keep. By default, all.
        place: A column of places. With one column of values, each place gets a column.
        dates, weeks, decimal, sheet, encoding: As in `read_cases`.

    Returns:
        Columns of floats in order of time, indexed by intervals of decimal years.
        `attrs["yearly"]` is True for months without a year; the index is then in fractions of a year.
        `attrs["instants"]` is True for years and dates, whose intervals have no length. Plain numbers
        under `day`, `week` or `year` stay as they are, and `attrs["unit"]` names them.

    Example:
        >>> from pathlib import Path
        >>> import jaxmal as jm
        >>> _ = Path("spraying.csv").write_text('''
        ... year,coverage
        ... 2020,0.5
        ... 2021,0.8
        ... ''')
        >>> series = jm.read_series("spraying.csv")
        >>> series.index.left.tolist(), series["coverage"].tolist()
        ([2020.0, 2021.0], [0.5, 0.8])
    """
    options = Options(time=time, dates=dates, weeks=weeks, decimal=decimal)
    table = read_table(path, sheet=sheet, encoding=encoding)
    check_rows(table)
    roles = roles_of(table)
    if not (ways := find_time(table, roles, time)):
        raise no_time(table)
    times = read_time(table, roles, ways, options)
    used = ways[0].used
    left, right = times.start_year, times.end_year
    places = [c for c, role in enumerate(roles) if role.kind == "place"]
    places = places if place is None else [find_column(table, place, "place")]
    if place is None:  # A patch may be called "village".
        places = [
            c for c in places if not looks_numeric(table.cells[0, c]) or len(set(left)) < len(left)
        ]
    if columns is None:
        taken = {*used, *places}
        chosen = [
            c for c, r in enumerate(roles) if c not in taken and r.kind not in ("time", "note")
        ]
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
        frame = _by_place(table, frame, places, used[-1])
    else:
        frame = _in_order(table, frame, np.arange(len(frame)), used[-1])
    frame.attrs.update(yearly=times.kind == "yearly", instants=bool((left == right).all()))
    if times.unit not in ("", "time"):
        frame.attrs["unit"] = times.unit
    uses = {"the time": used, "places": places, "values": chosen}
    report_columns(
        table, {use: [table.header[c] for c in positions] for use, positions in uses.items()}
    )
    return frame


def _in_order(table: Grid, frame: pd.DataFrame, rows: np.ndarray, time: int) -> pd.DataFrame:
    """Sort these rows by time, and refuse two that share a time."""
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


def _by_place(table: Grid, frame: pd.DataFrame, places: list[int], time: int) -> pd.DataFrame:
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
