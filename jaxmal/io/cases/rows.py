"""Which rows of a table are data: not notes, totals or those with no time, and of one indicator."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.errors import InputError, suggest, warn
from jaxmal.io.cases.dates import is_time, part_of_year
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.roles import Role
from jaxmal.io.cases.vocabulary import is_missing, is_total, senses
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import find_column, listed
from jaxmal.io.tables.numeric import check_rows
from jaxmal.names import name_key

Test = Callable[..., bool]
#: How a positive and a negative result are coded.
_YES = {"1", "1.0", "yes", "y", "true", "p", "+", "oui", "sim", "si"}
_NO = {"0", "0.0", "2", "no", "n", "false", "-", "non", "nao", "n\u00e3o"}


def _keep(table: Grid, rows: slice | NDArray[np.bool_]) -> Grid:
    table = replace(table, cells=table.cells[rows], rows=table.rows[rows])
    check_rows(table)
    return table


def _having(table: Grid, columns: Sequence[int], test: Test) -> NDArray[np.bool_]:
    """Mark the rows with a cell in `columns` that passes `test`."""
    cells = table.cells[:, columns]
    passing = list(filter(test, set(cells.flat)))
    return pd.DataFrame(cells, dtype=object).isin(passing).any(axis=1).to_numpy()


def without_footnotes(table: Grid) -> Grid:
    def is_note(row: NDArray[np.object_]) -> bool:
        is_alone = not any(row[1:]) or (row[0].endswith(":") and not any(row[2:]))
        return is_alone and not looks_numeric(row[0]) and not is_time(row[0])

    notes = sum(1 for _ in takewhile(is_note, table.cells[:0:-1]))
    if len(table.header) <= 1:
        notes = 0
    return _keep(table, slice(len(table.rows) - notes))


def with_headings_as_places(table: Grid) -> Grid:
    """Where each place has a row to itself above its periods, put it beside them instead."""
    is_filled = table.cells != ""
    column = int(is_filled[0].argmax())
    if is_filled[0].sum() != 1 or len(table.header) < 2:
        return table
    cells = table.cells[:, column]
    is_heading = (is_filled.sum(1) == 1) & is_filled[:, column]
    is_heading[is_heading] = [
        not (is_time(cell) or looks_numeric(cell) or part_of_year(cell))
        for cell in cells[is_heading]
    ]
    others = set(cells[~is_heading])
    are_times = all(is_time(cell) or is_total(cell) or part_of_year(cell) for cell in others)
    if not is_heading[0] or not others or not (are_times or others == {""}):
        return table
    places = cells[is_heading][np.cumsum(is_heading) - 1]
    if are_times:
        table = replace(
            table,
            header=[*table.header, "place"],
            cells=np.column_stack([table.cells, places]),
            letters=[*table.letters, table.letters[column]],
            above=[*table.above, ""],
            tags=[*table.tags, ""],
        )
    else:
        table = replace(table, cells=table.cells.copy())
        table.cells[:, column] = places
    return _keep(table, ~is_heading)


def matching(table: Grid, options: Options) -> Grid:
    """Keep the rows that the option `where` asks for."""
    for name, wanted in options.wanted.items():
        column = find_column(table, name, "where")
        known = {name_key(cell): cell for cell in dict.fromkeys(table.cells[:, column])}
        for value in wanted:
            if name_key(value) not in known:
                raise InputError(
                    f"{table.name} has no row where {show(table.header[column])} is {show(value)}. "
                    f"{suggest(value, list(known.values())[:1000])}"
                )
        keys = set(map(name_key, wanted))
        table = _keep(
            table, _having(table, [column], lambda cell, keys=keys: name_key(cell) in keys)
        )
    return table


def without_totals(table: Grid, columns: Sequence[int]) -> Grid:
    if not (rows := _having(table, columns, is_total)).any():
        return table
    warn(
        f"{table.name}, row {table.rows[rows.argmax()]}: a total is not a period. Rows of "
        f"totals left out: {rows.sum()}."
    )
    return _keep(table, ~rows)


def with_years_filled(table: Grid, year: int, part: int) -> Grid:
    """Carry a year that is written once down over the months or weeks after it, while they rise."""
    cells = table.cells.copy() if "" in table.cells[:, year] else table.cells
    for row in np.flatnonzero(cells[1:, year] == "") + 1:
        previous, current = part_of_year(cells[row - 1, part]), part_of_year(cells[row, part])
        if previous and current and previous[1] <= current[1]:
            cells[row, year] = cells[row - 1, year]
    return replace(table, cells=cells)


def without_unknown(
    table: Grid, columns: Sequence[int], what: str, test: Test = is_missing
) -> Grid:
    """Drop the rows that lack `what`, if few. Many are more likely merged cells, refused later."""
    rows = _having(table, columns, test)
    if not rows.any() or 3 * rows.sum() > len(rows):
        return table
    warn(
        f"{table.name}, row {table.rows[rows.argmax()]}: the {what} is missing, so the row is left "
        f"out. Rows like this: {rows.sum()} of {len(rows)}."
    )
    return _keep(table, ~rows)


def values_in(table: Grid, column: int) -> list[str]:
    return list({name_key(cell): cell for cell in dict.fromkeys(table.cells[:, column])}.values())


def _coded_as_positive(values: list[str]) -> list[str]:
    """Find the code for yes, in a column that only says yes or no."""
    is_yes_or_no = len(values) <= 4 and any(name_key(value) in _NO for value in values)
    return [value for value in values if is_yes_or_no and name_key(value) in _YES]


def choose_one(table: Grid, column: int) -> str:
    """Describe a column that tells rows apart, and the option that keeps one kind of row."""
    name = table.header[column]
    values = values_in(table, column)
    unlike = {"tested", "rate", "other", "population"}

    def unlikeness(value: str) -> tuple[bool, ...]:
        value_senses = senses(value)
        return bool(value_senses & unlike), "cases" not in value_senses, not value

    best = min(_coded_as_positive(values) or values, key=unlikeness)
    return (
        f"The column {show(name)} holds {listed(values)}. Keep one: where={{{name!r}: {best!r}}} in "
        f"Python, --where {shlex.quote(f'{name}={best}')} on the command line"
    )


def adds_up(table: Grid, column: int) -> bool:
    """Whether the rows that the column tells apart can be parts of one count."""
    kinds = {"tested", "rate", "other", "population", "total", "whole"}
    kinds_of_values = {frozenset(senses(value) & kinds) for value in values_in(table, column)}
    return len(kinds_of_values) == 1


def _is_a_result(role: Role, values: list[str]) -> bool:
    """Whether a column in a list of patients tells those with malaria from the others, in any code."""
    is_named = role.senses & {"positive", "tested", "cases", "disease", "result"}
    return (
        role.kind == "indicator"
        or bool(is_named and _coded_as_positive(values))
        or "result" in role.senses
    )


def _warn_if_no_count(table: Grid, values: list[str]) -> None:
    if rates := [v for v in values if senses(v) & {"rate", "cumulative", "population"}]:
        warn(f"{table.name}: {show(rates[0])} is read as counts of cases, and seems not to be.")


def check_one_indicator(table: Grid, roles: list[Role], used: set[int], options: Options) -> None:
    """Refuse rows that count different things, unless the user has chosen them."""
    chosen = {find_column(table, name, "where") for name in options.wanted}
    for column, role in enumerate(roles):
        tells_rows_apart = role.kind in ("indicator", "stratum", "category")
        if (
            column in used
            or role.kind == "time"
            or not (tells_rows_apart or options.rows or column in chosen)
        ):
            continue
        values = values_in(table, column)
        if column in chosen or len(values) == 1:
            if role.kind == "indicator" or (column in chosen and role.kind != "place"):
                _warn_if_no_count(table, values)
        elif options.rows:
            if _is_a_result(role, values):
                warn(f"{table.name}: every row is counted as a case. {choose_one(table, column)}.")
        elif options.repeats and not role.is_numeric and not adds_up(table, column):
            raise InputError(
                f"{table.name} has rows that cannot be added. {choose_one(table, column)}."
            )
        elif role.kind == "indicator" and not options.repeats:
            alike = [
                c
                for c, other in enumerate(roles)
                if other.kind == "indicator" and len(values_in(table, c)) == len(values)
            ]
            # Its name says more than its code.
            named = max(alike, key=lambda c: ("code" not in roles[c].senses, -c))
            raise InputError(f"{table.name} counts several things. {choose_one(table, named)}.")
