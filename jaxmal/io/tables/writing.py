"""Write tables as CSV: exact numbers, inert text, and a block at a time."""

from collections.abc import Iterable
from typing import TextIO

import numpy as np
import pandas as pd

from jaxmal.io.tables.grid import as_text


def _text_cell(value: object) -> str:
    text = as_text(str(value))
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text


def _cells(column: pd.Series) -> list[str]:
    # Each distinct value is formatted once, which makes a grid's columns nearly free.
    codes, distinct = pd.factorize(column)
    cell = repr if column.dtype.kind in "fiu" else _text_cell
    return np.array([*map(cell, distinct.tolist()), ""], dtype=object)[codes].tolist()


def write_csv(blocks: Iterable[pd.DataFrame], stream: TextIO) -> None:
    """Write consecutive blocks of one table. A missing value is an empty cell."""
    for number, block in enumerate(blocks):
        if number == 0:
            stream.write(",".join(map(_text_cell, block.columns)) + "\n")
        columns = [_cells(column) for _, column in block.items()]
        if len(block):
            stream.write("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")
