"""Text tables: find the delimiter, and split the cells."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

import numpy as np

from jaxmal.errors import InputError
from jaxmal.io.tables.cells import (
    ERROR_VALUES,
    Cells,
    check_size,
    error_cell,
    looks_numeric,
    to_grid,
)
from jaxmal.io.tables.decoding import decode

_SAMPLE = 1_000_000


def read_delimited(name: str, data: bytes, encoding: str | None) -> tuple[Cells, list[int], str]:
    """Read the trimmed cells, the number of fields in each row, and the delimiter."""
    text = decode(name, data, encoding)
    if declared := re.match(r'"?sep=([^\w"\n])"?[,;|\t ]*\n', text, re.IGNORECASE):
        delimiter = declared[1]
        text = text[declared.end() - 1 :]
    else:
        delimiter = _find_delimiter(text[:_SAMPLE])
    # One column is split at a character that cannot occur, which keeps its decimal commas.
    split_at = delimiter or "\x01"
    if '" ' in text:
        text = re.sub(rf'" +(?={re.escape(split_at)}|\n|\Z)', '"', text)
    check_size(name, cells=text.count(split_at) + text.count("\n"))
    flat: list[str] = []
    widths: list[int] = []
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # StringIO is 4 times larger.
    try:
        for row in csv.reader(lines, delimiter=split_at, skipinitialspace=True, strict=True):
            flat += row
            widths.append(len(row))
    except csv.Error as error:
        raise InputError(
            f"{name}, row {len(widths) + 1}: a cell is badly quoted or too long ({error}). "
            'Close or remove the quotation mark; inside a quoted cell, write it twice ("").'
        ) from None
    flat = list(map(str.strip, flat))
    grid = to_grid(name, flat, widths)
    if "#" in text and not ERROR_VALUES.isdisjoint(flat):
        r, c = next(at for at, cell in np.ndenumerate(grid) if cell in ERROR_VALUES)
        raise error_cell(name, r + 1, c, str(grid[r, c]))
    return grid, widths, delimiter or ","


def _find_delimiter(sample: str) -> str | None:
    """Find the delimiter that splits most rows, and most evenly. None for a single column."""
    best = None
    best_score = 0
    # Ties go to the earlier one, since commas also occur in numbers.
    for delimiter in "\t;,|":
        if delimiter == "\t" and not re.search(r"[^\s,;] *\t\s*[^\s,;]", sample):
            continue  # Tabs only pad the cells.
        reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        with suppress(csv.Error):  # Reported with its row when the whole file is read.
            rows.extend(islice((row for row in reader if "".join(row).strip()), 200))
        split = [row for row in rows if len(row) > 1]
        if delimiter in sample and not sample.replace(delimiter, "").strip():
            return delimiter  # Nothing but delimiters.
        if not split:
            continue
        if delimiter == "," and len(rows[0]) == 1 and looks_numeric(",".join(split[0]).strip()):
            continue  # One name above "0,5": a decimal comma, not a title above two names.
        if len(rows[0]) == 1 and len(split) == 1 and len(rows) > 2:
            continue  # Punctuation in one cell of a single column.
        score = len(split) + max(Counter(map(len, split)).values())
        if score > best_score:
            best = delimiter
            best_score = score
    return best
