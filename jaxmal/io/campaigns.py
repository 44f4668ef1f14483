"""A file of campaigns, with a row for each round."""

import os

import numpy as np
import pandas as pd

from jaxmal.errors import InputError, suggest
from jaxmal.io.cases.rows import without_footnotes
from jaxmal.io.cases.vocabulary import is_missing, senses
from jaxmal.io.districts import dates_in, shares_in
from jaxmal.io.tables.grid import Grid, read_table
from jaxmal.io.tables.headers import column_key, report_columns
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.names import WITHIN

_NEEDED = ("date", "measure", "coverage")


def _columns(table: Grid) -> dict[str, int]:
    keys = list(map(column_key, table.header))
    for name in (*_NEEDED, "district", "product"):
        if keys.count(name) > 1 or (name in _NEEDED and name not in keys):
            raise InputError(
                f"{table.name} needs one column named {name}. {suggest(name, table.header)}"
            )
    columns = {name: keys.index(name) for name in (*_NEEDED, "district", "product") if name in keys}
    places = [at for at, name in enumerate(table.header) if "place" in senses(name)]
    regions = [at for at in places if "upper" in senses(table.header[at])]
    lower = [at for at in places if at not in regions and "code" not in senses(table.header[at])]
    if "district" not in columns and len(lower or regions) != 1:
        raise InputError(
            f"{table.name} needs one column named district, in which a blank stands for all. "
            f"{suggest('district', table.header)}"
        )
    columns.setdefault("district", next(iter(lower or regions), 0))
    if regions and regions[-1] != columns["district"]:
        columns["region"] = regions[-1]
    return columns


def _districts(table: Grid, columns: dict[str, int]) -> np.ndarray:
    """Put any region in front of its district, so that two of one name are told apart."""
    districts = table.cells[:, columns["district"]]
    if "region" not in columns:
        return districts
    regions = table.cells[:, columns["region"]]
    if (is_region_alone := (regions != "") & (districts == "")).any():
        raise InputError(
            f"{table.where(int(is_region_alone.argmax()), columns['district'])} is blank, which stands "
            "for all districts, beside a region. Give each of that region's districts a row."
        )
    return np.where(regions == "", districts, regions + WITHIN + districts)


def read_campaigns(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each round, as `project` and `allocate` do.

    Args:
        path: A CSV, TSV, xlsx or xls file.
        dates: ``"day-first"`` or ``"month-first"``, where the file does not show it.
        decimal: The decimal mark, where the file does not show it.
        sheet: The workbook's sheet.
        encoding: The text's code page.

    Returns:
        ``district``, ``date``, ``measure``, ``product`` and ``coverage``, by the file's row
        numbers. A blank district stands for all.

    Example:
        >>> from pathlib import Path
        >>> import jaxmal as jm
        >>> _ = Path("campaigns.csv").write_text('''
        ... district,date,measure,product,coverage
        ... Lakeside,2026-03-01,nets,PBO,80%
        ... ''')
        >>> jm.read_campaigns("campaigns.csv")[["measure", "product", "coverage"]].values.tolist()
        [['nets', 'PBO', 0.8]]
    """
    table = read_table(path, sheet=sheet, encoding=encoding)
    if len(table.rows):
        table = without_footnotes(table)
    columns = _columns(table)
    products = (
        table.cells[:, columns["product"]] if "product" in columns else [""] * len(table.rows)
    )
    missing = set(filter(is_missing, table.cells[:, columns["coverage"]]))
    numbers = parse_numbers(table, [columns["coverage"]], decimal=decimal, missing=missing)[:, 0]
    rounds = {
        "district": _districts(table, columns),
        "date": dates_in(table, columns["date"], dates),
        "measure": table.cells[:, columns["measure"]],
        "product": ["" if is_missing(product) else product for product in products],
        "coverage": shares_in(table, columns["coverage"], numbers),
    }
    report_columns(table, {"campaigns": [table.header[at] for at in sorted(columns.values())]})
    frame = pd.DataFrame(rounds, table.rows)
    frame.attrs["file"] = table.name
    return frame
