"""The one reader of tables: CSV, TSV, xlsx and xls files become a header and cells of text."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxmal.errors import InputError
from jaxmal.io.inputs import note_input
from jaxmal.io.tables.cells import (
    ERROR_VALUES,
    MAX_BYTES,
    Cells,
    check_size,
    letter,
    looks_numeric,
    show,
)
from jaxmal.io.tables.delimited import read_delimited
from jaxmal.io.tables.workbooks import XLS_MARK, XLSX_MARK, read_workbook

# Apostrophes before the sign count too, or "'=x" and "=x" would be written alike.
_FORMULA = re.compile(r"['\s]*[-=+@]")
_YEAR = re.compile(r"(19|20|25)\d\d(0[1-9]|1[012])?").fullmatch


@dataclass(frozen=True, eq=False)
class Grid:
    """A table as trimmed text, without its title and its empty rows and columns."""

    name: str
    """The file, as messages name it."""
    header: list[str]
    """Column names as written: they may repeat or be blank."""
    cells: Cells
    """Strings, as (rows, columns). A blank cell is ""."""
    rows: NDArray[np.intp]
    """The file's own number for each row, counted from 1."""
    header_row: int
    letters: list[str]
    """The file's own letter for each column."""
    delimiter: str | None
    """None for a workbook."""
    title: list[str]
    """The lines above the header."""
    above: list[str]
    """The cells just above the header, which may be a part of it."""
    tags: list[str]
    """Each column's HXL tag, or a blank."""

    def where(self, row: int, column: int) -> str:
        """Name the place of `cells[row, column]`, to start a message with."""
        label = self.header[column]
        unique = label and self.header.count(label) == 1
        shown = show(label) if unique else self.letters[column]
        return f"{self.name}, row {self.rows[row]}, column {shown}"


def as_text(name: str) -> str:
    """Guard text so that a spreadsheet will not run it as a formula. `read_table` undoes this."""
    return "'" + name if _needs_guard(name) else name


def read_table(
    path: str | os.PathLike[str], *, sheet: str | None = None, encoding: str | None = None
) -> Grid:
    """Read a CSV, TSV, xlsx or xls file, known by its content and not by its extension.

    `sheet` is needed when several sheets hold numbers, and `encoding` for text that is neither
    Unicode nor Windows-1252. The limit is 500 MB and 25 million cells.
    """
    name = os.fspath(path)
    data = _read_bytes(name)
    if data.startswith((XLSX_MARK, XLS_MARK)):
        grid = read_workbook(name, data, sheet)
        widths = delimiter = None
    else:
        grid, widths, delimiter = read_delimited(name, data, encoding)
    filled = grid != ""
    rows = np.flatnonzero(filled.any(axis=1))
    if not rows.size:
        raise InputError(f"{name} is empty. It needs a row of column names with values below.")
    top, rows = np.split(rows, [_title_rows(grid[rows[:200]], rows[:200])])
    title = [" ".join(filter(None, row)) for row in grid[top]]
    if widths is not None:
        _check_widths(name, grid, filled, rows, np.array(widths)[rows])
    columns = np.flatnonzero(filled[rows].any(axis=0))
    above = grid[rows[0] - 1, columns].tolist() if rows[0] else [""] * len(columns)
    grid = grid[np.ix_(rows, columns)]
    tags = [""] * len(columns)
    if len(grid) > 1 and all(re.fullmatch(r"(#[A-Za-z][\w +]*)?", cell) for cell in grid[1]):
        tags = grid[1].tolist()
        grid = np.delete(grid, 1, 0)
        rows = np.delete(rows, 1)
    if widths is None or b"'" in data:
        for at in np.flatnonzero(grid.astype("U1") == "'"):
            cell = str(grid.flat[at])
            grid.flat[at] = cell[1:].lstrip() if _needs_guard(cell) else cell
    letters = [letter(int(column)) for column in columns]
    header = list(grid[0])
    header_row = int(rows[0]) + 1
    return Grid(
        name, header, grid[1:], rows[1:] + 1, header_row, letters, delimiter, title, above, tags
    )


def _needs_guard(text: str) -> bool:
    return bool(_FORMULA.match(text)) or text.strip().lstrip("'") in ERROR_VALUES


def _read_bytes(name: str) -> bytes:
    path = Path(os.path.expanduser(name))
    try:
        if path.is_dir():
            raise InputError(f"{name} is a folder. Give the path of a CSV, TSV, xlsx or xls file.")
        note_input(path)
        check_size(name, size=path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # A pipe has no size to check beforehand.
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the folder and the spelling.") from None
    except OSError as error:
        raise InputError(
            f"{name} cannot be opened ({error.strerror}). Check the path and its permissions, "
            "and close the file in other programs."
        ) from None
    check_size(name, size=len(data))
    return data


def _title_rows(top: Cells, rows: NDArray[np.intp]) -> int:
    """Count the first non-empty rows that are a title. In doubt none are, so no data is lost."""
    texts = [[cell for cell in row if cell] for row in top]
    numeric = [any(map(looks_numeric, row)) for row in texts]
    width = max(map(len, texts))
    if width == 1:
        # A title can only be told from a name above a column of numbers.
        header = numeric.index(True) - 1 if any(numeric) else 0
        if header < 1 or not all(numeric[header + 1 :]):
            return 0
        set_apart = rows[header] > rows[header - 1] + 1 or len(texts[header - 1][0].split()) > 2
        return header if set_apart else 0
    header = next(i for i, row in enumerate(texts) if len(row) > 1)
    # Pairs such as "Exported:, 1 May" are a title if a full row of names, then numbers, follow.
    wide = next((i for i, row in enumerate(texts) if len(row) > 2), 0)
    numbers = list(filter(looks_numeric, texts[wide]))
    are_years = (
        len(set(numbers)) > 1 and all(map(_YEAR, numbers)) and not looks_numeric(texts[wide][0])
    )
    if wide > header and (are_years or not numbers) and any(numeric[wide : wide + 3]):
        header = wide if len(texts[wide]) >= width - 1 else header
    first = np.flatnonzero((top[header:] != "").any(axis=0))[0]
    if any(map(looks_numeric, top[1 : header + 1, first])):
        return 0  # Those rows are data, under a header that lacks some names.
    if header and texts[header - 1] == texts[header][:1] and not top[header - 1, first]:
        return header - 1  # A matrix of one place, with a blank corner.
    return header


def _check_widths(
    name: str,
    grid: Cells,
    filled: NDArray[np.bool_],
    rows: NDArray[np.intp],
    widths: NDArray[np.intp],
) -> None:
    """Refuse rows longer than the header: a stray delimiter has shifted their values."""
    width = widths[0]
    shifted = filled[rows, width:].any(axis=1)
    # Where the last column can be blank, a shift shows only in the count of fields.
    if len(set(widths[1:].tolist())) > 1 and not filled[rows, width - 1].all():
        shifted |= widths > width
    if shifted.any():
        at = shifted.argmax()
        raise InputError(
            f"{name}, row {rows[at] + 1} has {widths[at]} cells but the header in row "
            f"{rows[0] + 1} has {width}: {show(' | '.join(grid[rows[at], : widths[at]]))}. Name "
            'every column, and put values that contain the delimiter in quotes, as in "1,5".'
        )
