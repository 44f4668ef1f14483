"""Counts of people: whole, not negative, and often missing."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.errors import InputError, warn
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.vocabulary import is_missing
from jaxmal.io.tables.cells import StoredNumber, show
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import option
from jaxmal.io.tables.numbers import GROUPED, parse_numbers

_DASHES = frozenset("-\u2013\u2014\u2212")
# An estimate's interval, a share in brackets, or the mark of a footnote.
_AFTER = re.compile(
    r"(?<=\d)\s*(?:[\[(]\s*\d[\d\s.,]*(?:%|(?:[-\u2013\u2014;]|to|a)[\d\s.,]+)[\])]|[*\u2020]+)$"
)


def bare_number(cell: str) -> str:
    """Strip an interval, a share or a footnote's mark: ``193000 [144750-257333]`` gives 193000."""
    return _AFTER.sub("", cell) if cell[-1:] in "])*\u2020" and len(cell) < 100 else cell


def _cells(table: Grid, columns: list[int], options: Options) -> Grid:
    """Reduce the cells of `columns` to bare numbers, and dashes to 0 or a blank."""
    distinct = set(table.cells[:, columns].ravel().tolist())
    changed = {cell: bare for cell in distinct if (bare := bare_number(cell)) != cell}
    changed |= dict.fromkeys(distinct & _DASHES, "0" if options.dash == "zero" else "")
    if not changed:
        return table
    cells = table.cells.copy()
    cells[:, columns] = np.frompyfunc(lambda cell: changed.get(cell, cell), 1, 1)(cells[:, columns])
    return replace(table, cells=cells)


def missing_cells(table: Grid, columns: list[int], options: Options) -> NDArray[np.bool_]:
    cells = pd.DataFrame(_cells(table, columns, options).cells[:, columns], dtype=object)
    distinct = set(cells.to_numpy().ravel().tolist())
    skipped = [c for c in distinct if is_missing(c) or (options.negative == "skip" and c[0] == "-")]
    return cells.isin(skipped).to_numpy()


def has_dashes(table: Grid, columns: list[int]) -> bool:
    return not _DASHES.isdisjoint(table.cells[:, columns].ravel().tolist())


def dashes_left_out(table: Grid, columns: list[int], options: Options) -> list[str]:
    """Give a note on dashes that were taken as missing. Where no count is 0, warn instead."""
    cells = table.cells[:, columns].ravel().tolist()
    distinct = set(cells)
    if options.dash or _DASHES.isdisjoint(distinct):
        return []
    note = (
        f"Cells that hold a dash are left out as missing: {sum(map(cells.count, _DASHES & distinct))}. "
        f"If a dash is 0, as in TabNet, give {option('dash', 'zero')}."
    )
    if any(re.fullmatch(r"0([.,]0*)?", cell) for cell in distinct):
        return [note]
    warn(f"{table.name} has no zeros. {note}", stacklevel=3)
    return []


def read_counts(table: Grid, columns: list[int], options: Options) -> NDArray[np.float64]:
    """Read the counts in these columns, with NaN where one is missing."""
    table = _cells(table, columns, options)
    decimal = options.decimal
    fractions = options.fractions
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

    if options.negative == "skip":
        values[values < 0] = np.nan
    elif not options.negative:
        remedy = option("negative", "skip")
        refuse(values < 0, f"is negative. Correct it, or treat it as missing: {remedy}")
    whole = np.floor(values + 0.5)
    if fractions is None:
        refuse(
            abs(values - whole) > 1e-9,  # Formulas leave rounding errors.
            f"is not a whole count. Correct it, or allow it: {option('fractions', 'keep')}, or "
            f"round. If a point marks thousands, give {option('decimal', ',')}",
        )
    return (values if fractions == "keep" else whole) + 0.0  # Not -0.


def _mark_from_thousands(table: Grid, columns: list[int], cells: set[str]) -> str | None:
    """Infer the decimal mark, where whole counts show that the other one separates thousands."""
    marked = [cell for cell in cells if "." in cell or "," in cell]
    plain = [cell for cell in cells if cell.isdigit() and cell != "0"]
    if not marked or any(isinstance(cell, StoredNumber) for cell in marked):
        return None
    if table.delimiter == "," and all(map(GROUPED[","], marked)):
        return "."
    # 1.234 beside 850 is not a format with three decimals, unless 1234 is written so too.
    if not plain or max(map(len, plain)) > 3:
        return None
    if all(map(GROUPED[","], marked)):
        return "."
    if all(map(GROUPED["."], marked)):
        if table.delimiter != ",":
            return ","
        row, position = np.argwhere(np.isin(table.cells[:, columns], marked[:100]))[0]
        raise InputError(
            f"{table.where(row, columns[position])}: {show(table.cells[row, columns[position]])} is "
            f"ambiguous. If the point marks thousands, give {option('decimal', ',')}; if not, '.'."
        )
    return None
