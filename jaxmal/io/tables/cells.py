"""What the readers of text files and of workbooks share: limits and kinds of cell."""

import re

import numpy as np
from numpy.typing import NDArray

from jaxmal.errors import InputError

MAX_BYTES = 500_000_000
MAX_CELLS = 25_000_000
ERROR_VALUES = frozenset({"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"})

Cells = NDArray[np.object_]

# Loose on purpose: it tells data from names, and numbers.py decides what is valid.
looks_numeric = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?%?").fullmatch


class StoredNumber(str):
    """The text of a number that a workbook stores as such, so its decimal mark is certain."""

    __slots__ = ()


class StoredPercentage(StoredNumber):
    """One that the workbook shows as a percentage: 0.42 for 42%."""

    __slots__ = ()


def is_percentage(cell: str) -> bool:
    return "%" in cell or isinstance(cell, StoredPercentage)


def check_size(name: str, *, size: int = 0, cells: int = 0) -> None:
    if size > MAX_BYTES or cells > MAX_CELLS:
        raise InputError(
            f"{name} is too large: the limit is {MAX_BYTES // 10**6} MB (uncompressed) and "
            f"{MAX_CELLS:,} cells. Split it, or delete the rows and columns that are not needed."
        )


def to_grid(name: str, flat: list[str], widths: list[int]) -> Cells:
    """Lay out cells as rows of the given widths, padded with blanks."""
    width = max(widths, default=0)
    check_size(name, cells=len(widths) * width)
    grid = np.full((len(widths), width), "", dtype=object)
    grid[np.arange(width) < np.array(widths)[:, None]] = np.array(flat, dtype=object)
    return grid


def show(value: str) -> str:
    """Quote a cell, and cut it short enough for a one-line message."""
    return repr(value if len(value) <= 80 else value[:77] + "...")


def letter(column: int) -> str:
    """Give a spreadsheet's name for the column at this position, counted from 0."""
    return (letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def error_cell(name: str, row: int, column: int, value: str) -> InputError:
    return InputError(
        f"{name}, row {row}, column {letter(column)}: the cell holds the spreadsheet error "
        f"{value}. Correct the formula or type the value."
    )
