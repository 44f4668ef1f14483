"""Numbers as people write them. The decimal mark is given or proven, never guessed."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from jaxmal.errors import InputError, warn
from jaxmal.io.tables.cells import StoredNumber, show
from jaxmal.io.tables.grid import Grid

_OTHER = {".": ",", ",": "."}
_WORD = {".": "point", ",": "comma"}
_PLAIN = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
# Groups are of three digits, or of two before the last three as in India.
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])(?:\d{{3}}(?P=group))*\d{{3}}"
        r"|[1-9]\d?(?:,\d\d)+,\d{3}(?!,))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[eE](?P<power>[-+]?\d{{1,4}}))?(?P<percent> ?%)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
#: By the mark between thousands, the test of a whole number that has it.
GROUPED = {mark: re.compile(rf"-?[1-9]\d{{0,2}}([{mark}]\d{{3}})+").fullmatch for mark in ".,"}
_OPTION = 'decimal="." or decimal="," in Python, --decimal on the command line'


def parse_numbers(
    table: Grid,
    columns: Sequence[int] | None = None,
    *,
    decimal: str | None = None,
    missing: Collection[str] = (),
) -> NDArray[np.float64]:
    """Parse the columns at these positions (default: all) into floats, as (rows, columns).

    They share one decimal mark, so ask for all the numeric columns in one call. Blank cells
    and those in `missing` (such as "NA") are NaN. Any other text is an error.
    """
    if decimal not in (None, *_OTHER):
        raise InputError(f'decimal is {decimal!r}. Use "." or ",".')
    columns = range(len(table.header)) if columns is None else columns
    if decimal:
        mark = decimal
        reason = "as the decimal option says"
    else:
        mark, reason = _find_mark(table, columns)
    blank = {"", *missing}
    values = np.empty((len(table.rows), len(columns)))
    for position, column in enumerate(columns):
        cells = table.cells[:, column]
        values[:, position] = _parse_column(cells.tolist(), mark, blank)
        for row in np.flatnonzero(~np.isfinite(values[:, position])):
            if (cell := cells[row]) in blank:
                continue
            problem = "is not a number. Write one such as 0.8, 80% or 1e-3, without a unit"
            if _parse(cell, _OTHER[mark]) is not None:
                problem = (
                    f"is not a number with a decimal {_WORD[mark]} ({reason}). "
                    f"Use one decimal mark throughout, or say which it is: {_OPTION}"
                )
            raise InputError(f"{table.where(int(row), column)}: {show(cell)} {problem}.")
    return values


def mark_of_people(table: Grid, column: int) -> str | None:
    """Find the decimal mark of a column of populations. People are whole, so 312.500 is no 312.5."""
    cells = set(table.cells[:, column].tolist())
    marked = [cell for cell in cells if re.search(r"\d[.,]", cell)]
    if not marked or any(isinstance(cell, StoredNumber) for cell in marked):
        return None
    between_thousands = next((mark for mark in ".," if all(map(GROUPED[mark], marked))), None)
    is_certain = table.delimiter != "," or any(cell.count(".") > 1 for cell in marked)
    if between_thousands == "." and not is_certain:
        warn(
            f"{table.name}: the population {min(marked)} is read as {min(marked).replace('.', '')} "
            f"people. If its point is a decimal one, say so: {_OPTION}."
        )
    return between_thousands and _OTHER[between_thousands]


def _parse(cell: str, mark: str) -> float | None:
    if isinstance(cell, StoredNumber):
        return float(cell)
    match = _NUMBER[mark].fullmatch(cell if cell.isascii() else cell.translate(_PLAIN))
    if not match or mark in match["whole"]:
        return None
    whole = "".join(filter(str.isdigit, match["whole"]))
    # Moving the exponent is exact where dividing by 100 is not.
    power = int(match["power"] or 0) - (2 if match["percent"] else 0)
    value = float(f"{match['sign']}{whole}.{match['fraction'] or ''}e{power}")
    return value if math.isfinite(value) else None


def _parse_column(cells: list[str], mark: str, blank: set[str]) -> NDArray[np.float64]:
    """Parse cells into floats, with NaN for what is blank or invalid."""
    # On these characters float() accepts what _parse does, and is many times faster.
    if not "".join(cells).encode().translate(None, f"0123456789eE+-{mark}".encode()):
        plain = ["nan" if cell in blank else cell.replace(",", ".") for cell in cells]
        with suppress(ValueError):
            return np.fromiter(map(float, plain), float, len(plain))
    return np.array([None if cell in blank else _parse(cell, mark) for cell in cells], float)


def _find_mark(table: Grid, columns: Sequence[int]) -> tuple[str, str]:
    """Find the decimal mark, and the reason for it."""
    texts = {column: "\n".join(table.cells[:, column].tolist()) for column in columns}
    comma_separated = table.delimiter == ","
    if comma_separated and not any("," in text for text in texts.values()):
        return ".", "the rule in a comma-separated file"
    marked = (
        (row, column, cell)
        for column, text in texts.items()
        if "." in text or "," in text
        for row, cell in enumerate(table.cells[:, column])
        if "." in cell or "," in cell
    )
    doubt = None
    for row, column, cell in marked:
        point, comma = _parse(cell, "."), _parse(cell, ",")
        if point == comma:
            continue
        if point is not None and comma is not None:
            doubt = doubt or (row, column)
            continue
        mark = "." if comma is None else ","
        if mark == "," and comma_separated:
            # Here 1.234 normally has a decimal point, so another cell's comma cannot settle it.
            grouped = re.compile(r"^[-+]?[1-9]\d{0,2}\.\d{3} ?%?$", re.MULTILINE)
            for other, text in texts.items():
                if match := grouped.search(text):
                    raise _ambiguous(table, text.count("\n", 0, match.start()), other)
        return mark, f"like {show(cell)} in row {table.rows[row]}"
    if doubt:
        raise _ambiguous(table, *doubt)
    return ".", "the default"


def _ambiguous(table: Grid, row: int, column: int) -> InputError:
    cell = table.cells[row, column]
    return InputError(
        f"{table.where(row, column)}: {show(cell)} is ambiguous: {_parse(cell, '.'):g} if the "
        f"decimal mark is a point, {_parse(cell, ','):g} if it is a comma. Say which: {_OPTION}."
    )
