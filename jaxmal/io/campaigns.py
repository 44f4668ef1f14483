"""A file of campaigns, with a row for each round."""

import os
from typing import Any

import pandas as pd

from jaxmal.errors import InputError, suggest
from jaxmal.io.districts import column_key, dates_in, shares_in
from jaxmal.io.tables.grid import read_table
from jaxmal.io.tables.headers import report_columns
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.planning.campaigns import COLUMNS


def read_campaigns(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    dates: str | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """The columns ``district``, ``date``, ``measure``, ``product`` and ``coverage``, by the file's rows.

    A blank district stands for all. `dates` is ``"day-first"`` or ``"month-first"``, where the file
    does not show it. `reading` takes ``sheet`` and ``encoding``.
    """
    table = read_table(path, **reading)
    keys = list(map(column_key, table.header))
    for name in COLUMNS:
        if keys.count(name) != 1:
            raise InputError(
                f"{table.name} needs one column named {name}. {suggest(name, table.header)}"
            )
    at = {name: keys.index(name) for name in COLUMNS}
    columns = {name: table.cells[:, column] for name, column in at.items()}
    if len(table.rows):
        numbers = parse_numbers(table, [at["coverage"]], decimal=decimal)[:, 0]
        columns["coverage"] = shares_in(table, at["coverage"], numbers)
        columns["date"] = dates_in(table, at["date"], dates)
    report_columns(table, {"campaigns": [table.header[column] for column in at.values()]})
    frame = pd.DataFrame(columns, table.rows)
    frame.attrs["file"] = table.name
    return frame
