"""Counts of people: whole, not negative, and often missing."""

import re

import numpy as np
from numpy.typing import NDArray

from jaxmal.errors import InputError
from jaxmal.io.tables.cells import StoredNumber, show
from jaxmal.io.tables.grid import Table
from jaxmal.io.tables.headers import option
from jaxmal.io.tables.numbers import parse_numbers

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "missing",
    "nd",
    "n/d",
    "s/d",
    ".",
    "..",
}
_GROUPED = {mark: re.compile(rf"-?[1-9]\d{{0,2}}([{mark}]\d{{3}})+").fullmatch for mark in ".,"}


def is_missing(cell: str) -> bool:
    return cell.casefold().strip("-\u2013\u2014?") in _MISSING


def read_counts(
    table: Table,
    columns: list[int],
    decimal: str | None,
    negative: str | None,
    fractions: str | None,
) -> NDArray[np.float64]:
    """The counts in these columns, with NaN where one is missing."""
    distinct: set[str] = set(table.cells[:, columns].ravel().tolist())
    missing = set(filter(is_missing, distinct))
    if decimal is None and fractions is None:
        decimal = _mark_from_thousands(table, columns, distinct - missing)
    values = parse_numbers(table, columns, decimal=decimal, missing=missing)

    def refuse(faulty: NDArray[np.bool_], problem: str) -> None:
        if faulty.any():
            row, position = np.argwhere(faulty)[0]
            cell = show(table.cells[row, columns[position]])
            raise InputError(f"{table.where(row, columns[position])}: {cell} {problem}.")

    if negative:
        values[values < 0] = np.nan
    refuse(
        values < 0, f"is negative. Correct it, or treat it as missing: {option('negative', 'skip')}"
    )
    whole = np.floor(values + 0.5)
    if fractions is None:
        refuse(
            abs(values - whole) > 1e-9,  # Formulas leave rounding errors.
            f"is not a whole count. Correct it, or allow it: {option('fractions', 'keep')}, or "
            f"round. If a point marks thousands, give {option('decimal', ',')}",
        )
    return (values if fractions == "keep" else whole) + 0.0  # Not -0.


def _mark_from_thousands(table: Table, columns: list[int], cells: set[str]) -> str | None:
    """The decimal mark, where whole counts show that the other one separates thousands."""
    marked = [cell for cell in cells if "." in cell or "," in cell]
    plain = [cell for cell in cells if cell.isdigit() and cell != "0"]
    if not marked or any(isinstance(cell, StoredNumber) for cell in marked):
        return None
    if table.delimiter == "," and all(map(_GROUPED[","], marked)):
        return "."
    # 1.234 beside 850 is not a format with three decimals, unless 1234 is written so too.
    if not plain or max(map(len, plain)) > 3:
        return None
    if all(map(_GROUPED[","], marked)):
        return "."
    if all(map(_GROUPED["."], marked)):
        if table.delimiter != ",":
            return ","
        row, position = np.argwhere(np.isin(table.cells[:, columns], marked[:100]))[0]
        raise InputError(
            f"{table.where(row, columns[position])}: {show(table.cells[row, columns[position]])} is "
            f"ambiguous. If the point marks thousands, give {option('decimal', ',')}; if not, '.'."
        )
    return None
