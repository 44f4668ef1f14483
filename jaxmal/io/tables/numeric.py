"""Tables of numbers: the points of a sweep, and the checks that other readers share."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.dates import Days, is_date
from jaxmal.errors import InputError
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Grid, read_table
from jaxmal.io.tables.headers import report_columns
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.names import name_key

_looks_like_a_date = re.compile(r"\d{1,4}([-/. ])(\d\d?|[^\W\d]+)\1\d{1,4}").fullmatch


def read_points(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table with a column for each parameter and a row for each point.

    Args:
        path: A CSV, TSV, xlsx or xls file, whose columns hold numbers or ISO dates. One headed
            ``label`` names the rows, and stays text.
        decimal: The decimal mark, where the file does not show it.
        sheet: The workbook's sheet.
        encoding: The text's code page.

    Returns:
        The points in the file's order, for the `points` of `sweep`, `threshold` or `simulate`.

    Example:
        >>> from pathlib import Path
        >>> import jaxmal as jm
        >>> _ = Path("points.csv").write_text('''
        ... label,connectedness,mda.coverage
        ... apart,0,0.8
        ... linked,0.5,0.8
        ... ''')
        >>> jm.read_points("points.csv")["connectedness"].tolist()
        [0.0, 0.5]
    """
    table = read_table(path, sheet=sheet, encoding=encoding)
    if name := next(filter(looks_numeric, table.header), None):
        raise InputError(
            f"{table.name}, row {table.header_row}: {show(name)} is a number, not the name of a "
            "parameter. Put a row of parameter names above the values."
        )
    check_names(table, table.header, header_places(table))
    check_rows(table)
    names = ["label" if name_key(name) == "label" else name for name in table.header]
    columns: dict[str, Any] = {}
    for at, (name, cells) in enumerate(zip(names, table.cells.T, strict=True)):
        if name == "label":
            columns[name] = np.array(list(map(str, cells)), dtype=object)
        elif _looks_like_a_date(cells[0]):
            columns[name] = _days(table, at)
        elif any(cells) and all(cell[0].isalpha() for cell in cells if cell):
            row = next(row for row, cell in enumerate(cells) if cell)
            raise InputError(
                f"{table.where(row, at)}: {show(cells[row])} is not a number. If this column "
                "names the rows, head it 'label'."
            )
    numeric = [at for at, name in enumerate(names) if name not in columns]
    values = complete_numbers(table, numeric, decimal)
    columns |= {names[at]: column for at, column in zip(numeric, values.T, strict=True)}
    labels = [name for name in names if name == "label"]
    report_columns(table, {"parameters": [n for n in names if n != "label"], "names": labels})
    return pd.DataFrame({name: columns[name] for name in names})


def _days(table: Grid, column: int) -> Days:
    iso = [cell if is_date(cell) else "" for cell in table.cells[:, column]]
    days = pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce").to_numpy()
    is_faulty = np.isnat(days)
    if is_faulty.any():
        row = int(is_faulty.argmax())
        raise InputError(
            f"{table.where(row, column)}: {show(table.cells[row, column])} is not a date such as "
            "2027-07-31. Write the whole column in that form, or as decimal years."
        )
    return days


def header_places(table: Grid) -> list[str]:
    return [f"row {table.header_row}, column {letter}" for letter in table.letters]


def check_names(table: Grid, names: list[str], places: list[str]) -> dict[str, int]:
    """Refuse blank and repeated names, and give the position of each name by its key."""
    seen: dict[str, int] = {}
    for i, name in enumerate(names):
        if not name:
            raise InputError(
                f"{table.name}, {places[i]}: the name is blank. Fill it in, or delete its values."
            )
        if (first := seen.setdefault(name_key(name), i)) != i:
            raise InputError(
                f"{table.name}, {places[i]}: {show(name)} repeats the name in {places[first]}. "
                "Rename or delete one of them."
            )
    return seen


def check_rows(table: Grid) -> None:
    if not table.rows.size:
        raise InputError(
            f"{table.name} has no rows below its header in row {table.header_row}. Add values."
        )


def complete_numbers(
    table: Grid, columns: Sequence[int], decimal: str | None
) -> NDArray[np.float64]:
    check_rows(table)
    values = parse_numbers(table, columns, decimal=decimal)
    if (blank := np.isnan(values)).any():
        row, position = np.argwhere(blank)[0]
        raise InputError(
            f"{table.where(row, columns[position])}: the cell is blank. Fill it in; a blank is "
            "not taken as 0."
        )
    return values
