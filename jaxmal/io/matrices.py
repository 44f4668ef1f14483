"""Values between places, such as travel: a square table, or a row for each pair."""

import os

import numpy as np
import pandas as pd

from jaxmal.errors import InputError, warn
from jaxmal.io.cases.vocabulary import senses
from jaxmal.io.tables.cells import check_size, looks_numeric, show
from jaxmal.io.tables.grid import Grid, read_table
from jaxmal.io.tables.headers import listed, report_columns
from jaxmal.io.tables.numeric import check_names, complete_numbers, header_places
from jaxmal.names import name_key

_TOTALS = {"total", "totals", "grand total", "sum"}


def read_matrix(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table of values between places, such as travel.

    It is square, with the places in its header and its first column, and its corner cell is ignored.
    Or it has columns of origins, destinations and values, and a pair that is not listed is 0.

    Args:
        path: A CSV, TSV, xlsx or xls file.
        decimal: The decimal mark, where the file does not show it.
        sheet: The workbook's sheet.
        encoding: The text's code page.

    Returns:
        A square table, whose columns have the order and the spelling of its rows.

    Example:
        >>> from pathlib import Path
        >>> import jaxmal as jm
        >>> _ = Path("travel.csv").write_text('''
        ... ,Town,Forest
        ... Town,0.9,0.1
        ... Forest,0.3,0.7
        ... ''')
        >>> float(jm.read_matrix("travel.csv").loc["Forest", "Town"])
        0.3
    """
    table = read_table(path, sheet=sheet, encoding=encoding)
    ends = _ends(table)
    return _long(table, *ends, decimal) if ends else _square(table, decimal)


def _ends(table: Grid) -> tuple[int, int] | None:
    """Find the columns of origins and of destinations, if the table is in long form."""
    places = set(map(name_key, table.cells[:, 0]))
    if len(table.header) < 3 or not places or places & set(map(name_key, table.header[1:])):
        return None
    text = [c for c, cells in enumerate(table.cells.T) if not any(map(looks_numeric, cells))]
    named = [
        [c for c, name in enumerate(table.header) if end in senses(name)]
        for end in ("origin", "destination")
    ]
    # "Lieu de destination" has a word of each, and names go before codes.
    origins = [c for c in named[0] if c not in named[1]]
    destinations = named[1]
    origins, destinations = (
        sorted(columns, key=lambda c: c not in text) for columns in (origins, destinations)
    )
    if origins and destinations and (len(text) < 2 or {origins[0], destinations[0]} <= {*text}):
        return origins[0], destinations[0]
    if len(text) != 2 or not any(table.cells[:, text[1]]):
        return None
    return (
        (text[1], text[0]) if text[0] in destinations or text[1] in origins else (text[0], text[1])
    )


def _long(table: Grid, origin: int, destination: int, decimal: str | None) -> pd.DataFrame:
    others = [c for c in range(len(table.header)) if c not in (origin, destination)]
    others = [c for c in others if any(map(looks_numeric, table.cells[:, c]))] or others
    others = [c for c in others if not senses(table.header[c]) & {"code", "year", "date"}] or others
    if len(others) > 1:
        headers = listed([table.header[c] for c in others])
        raise InputError(f"{table.name} has several columns of values: {headers}. Keep one.")
    values = complete_numbers(table, others, decimal)[:, 0]
    pairs = table.cells[:, [origin, destination]]
    names = {name_key(name): name for name in pairs.ravel()[::-1]}
    order = {key: at for at, key in enumerate(dict.fromkeys(map(name_key, pairs.T.ravel())))}
    check_size(table.name, cells=len(order) ** 2)
    matrix = np.full((len(order), len(order)), np.nan)
    for row, pair in enumerate(pairs):
        for column, name in zip((origin, destination), pair, strict=True):
            if not name or name_key(name) in _TOTALS:
                raise InputError(
                    f"{table.where(row, column)}: {show(name)} is not a place. Correct it."
                )
        at = tuple(order[name_key(name)] for name in pair)
        if not np.isnan(matrix[at]):
            raise InputError(
                f"{table.where(row, destination)}: the pair {listed(list(pair))} is listed twice."
            )
        matrix[at] = values[row]
    places = [names[key] for key in order]
    if len(unlisted := np.argwhere(np.isnan(matrix) & ~np.eye(len(order), dtype=bool))):
        first, second = (show(places[at]) for at in unlisted[0])
        warn(
            f"{table.name} has no row from {first} to {second}, which is taken as 0. Pairs like "
            f"this: {len(unlisted)}.",
            stacklevel=3,
        )
    used = zip(("origins", "destinations", "values"), (origin, destination, *others), strict=True)
    report_columns(table, {use: [table.header[column]] for use, column in used})
    return pd.DataFrame(np.nan_to_num(matrix), index=places, columns=places)


def _square(table: Grid, decimal: str | None) -> pd.DataFrame:
    names = table.cells[:, 0].tolist()
    header = table.header[1:]
    row_places = [f"row {row}, column {table.letters[0]}" for row in table.rows]
    column_places = header_places(table)[1:]
    rows = check_names(table, names, row_places)
    columns = check_names(table, header, column_places)
    lone_rows = [i for key, i in rows.items() if key not in columns]
    lone_columns = [i for key, i in columns.items() if key not in rows]
    if names and (lone_rows or lone_columns):
        problems = [f"{show(names[i])} ({row_places[i]}) has no column. " for i in lone_rows[:3]]
        problems += [
            f"{show(header[i])} ({column_places[i]}) has no row. " for i in lone_columns[:3]
        ]
        cause = "has different places in its rows and columns"
        if len(names) != len(header):
            cause = f"is not square (rows of values: {len(names)}, columns: {len(header)})"
        raise InputError(
            f"{table.name} {cause}. {''.join(problems)}List the same places down the first "
            "column and along the header, after a corner cell."
        )
    if total := min(_TOTALS & rows.keys(), default=None):
        raise InputError(
            f"{table.name}, {row_places[rows[total]]}: {show(names[rows[total]])} is not a place. "
            "Delete the row and the column of totals."
        )
    values = complete_numbers(table, [columns[key] + 1 for key in rows], decimal)
    report_columns(table, {"origins": table.header[:1], "destinations": header})
    return pd.DataFrame(values, index=names, columns=names)
