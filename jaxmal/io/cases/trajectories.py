"""A trajectory that jaxmal wrote, as case data. Its counts end at their time, where others start."""

from dataclasses import replace

import numpy as np

from jaxmal.errors import InputError, warn
from jaxmal.io.tables.cells import looks_numeric
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.names import fold


def _is_trajectory(table: Grid, decimal: str | None) -> bool:
    """Whether it has compartments: an `S`, or columns that add up to the `population` after them."""
    header = [fold(name) for name in table.header]
    if not {"time", "patch", "population"} <= {*header} or not len(table.rows):
        return False
    if not looks_numeric(fold(table.cells[0, header.index("time")])):
        return False
    if "s" in header:
        return True
    total = header.index("population")
    for first in range(header.index("patch") + 1, total):
        try:
            people = parse_numbers(table, range(first, total + 1), decimal=decimal)
        except InputError:
            continue  # A column of labels, such as groups.
        if np.allclose(people[:, :-1].sum(1), people[:, -1], rtol=1e-3):
            return True
    return False


def with_periods(table: Grid, decimal: str | None) -> Grid:
    """Replace a trajectory's times by each row's start and end. Leave any other table as it is.

    The first time has no start in the file, so its rows are left out.
    """
    if not _is_trajectory(table, decimal):
        return table
    # Said aloud, since a user's age groups can add up to a population too.
    warn(
        f"{table.name} looks like a trajectory that jaxmal wrote, so each count is taken to end at "
        "its time. If its times are starts, rename the column patch to place.",
        stacklevel=3,
    )
    at = [fold(name) for name in table.header].index("time")
    times = parse_numbers(table, [at], decimal=decimal)[:, 0]
    _, first_rows, time_index = np.unique(times, return_index=True, return_inverse=True)
    later = time_index > 0
    starts = table.cells[first_rows[time_index - 1], at]
    return replace(
        table,
        header=[*table.header[:at], "start", "end", *table.header[at + 1 :]],
        cells=np.insert(table.cells, at, starts, axis=1)[later],
        rows=table.rows[later],
        tags=["", *table.tags],
        letters=[*table.letters[: at + 1], *table.letters[at:]],
    )
