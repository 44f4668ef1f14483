"""A table of districts: their people, their surveys, and any parameters that differ among them."""

import os
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.core.declarations import Parameter, declarations
from jaxmal.core.model import Model
from jaxmal.dates import add_days, iso_dates
from jaxmal.errors import InputError, suggest, warn
from jaxmal.io.cases.dates import Reading
from jaxmal.io.cases.periods import labels_of
from jaxmal.io.cases.places import place_in_each_row
from jaxmal.io.cases.roles import Role, roles_of
from jaxmal.io.cases.rows import without_footnotes
from jaxmal.io.cases.vocabulary import is_missing, is_total
from jaxmal.io.scenarios import load
from jaxmal.io.tables.cells import is_percentage, show
from jaxmal.io.tables.grid import Grid, read_table
from jaxmal.io.tables.headers import PERCENT, column_key, report_columns
from jaxmal.io.tables.numbers import mark_of_people, parse_numbers
from jaxmal.io.tables.numeric import check_names, check_rows
from jaxmal.names import name_key
from jaxmal.planning.evidence import RANGES, SURVEY_COLUMNS

_DAYS_TO_THE_MIDDLE = {"day": 0, "week": 3, "month": 14}
#: These may be blank, and all but the last two are shares.
_OPTIONAL = (*RANGES, *SURVEY_COLUMNS)
Numbers = Float[np.ndarray, " rows"]


def shares_in(table: Grid, column: int, numbers: Numbers) -> Numbers:
    """Scale the `numbers` of a column. Under a header with ``(%)``, 42 is 0.42, as 42% is anywhere."""
    if not PERCENT.search(table.header[column]):
        return numbers
    return np.where(list(map(is_percentage, table.cells[:, column])), numbers, numbers / 100)


def dates_in(table: Grid, column: int, dates: str | None) -> np.ndarray:
    """Give a column's dates as ISO text, and None for a blank. A week or a month stands for its middle."""
    rows = np.flatnonzero([not is_missing(cell) for cell in table.cells[:, column]])
    texts = table.cells[rows, column].tolist()
    days = np.full(len(table.rows), None, object)

    def cell(at: int) -> str:
        return f"{table.where(rows[at], column)}: {show(texts[at])}"

    for at, label in enumerate(labels_of(texts, cell, dates, Reading()) if texts else ()):
        if label.unit == "decimal":
            days[rows[at]] = iso_dates([label.value])[0]
        elif label.unit in _DAYS_TO_THE_MIDDLE:
            days[rows[at]] = str(add_days(np.array(label.value), _DAYS_TO_THE_MIDDLE[label.unit]))
        else:
            raise InputError(f"{cell(at)} needs a month and a year. Write it as 2027-07-31.")
    return days


def _value_columns(table: Grid, roles: list[Role], paths: list[str]) -> dict[str, int]:
    """Find the column of each survey's fact and each parameter. One may leave off ``survey.``."""
    known = {
        key: name
        for name in (*paths, *_OPTIONAL)
        for key in (name.casefold(), name.casefold().removeprefix("survey."))
    }
    columns: dict[str, int] = {}
    for column, key in enumerate(map(column_key, table.header)):
        if key in known and columns.setdefault(known[key], column) != column:
            raise InputError(f"{table.name} has two columns for {known[key]}. Keep one.")
    people = [column for column, role in enumerate(roles) if role.kind == "population"]
    if "population" not in columns and len(people) == 1:
        # Not a part of it, such as the children, nor one in thousands.
        is_whole = re.fullmatch(
            r"(total )?\w+( total)?\W*((19|20)\d\d)?\W*",
            name_key(table.header[people[0]]).replace("_", " "),
        )
        if is_whole and roles[people[0]].senses <= {"population", "total"}:
            columns["population"] = people[0]
    return dict(sorted(columns.items(), key=lambda item: item[1]))


def _numbers(table: Grid, columns: dict[str, int], decimal: str | None) -> dict[str, Numbers]:
    """Read the columns together, so that one's decimal mark settles another's."""
    missing = set(filter(is_missing, table.cells[:, list(columns.values())].ravel().tolist()))
    apart = {}
    if (
        not decimal
        and "population" in columns
        and (mark := mark_of_people(table, columns["population"]))
    ):
        people = parse_numbers(table, [columns["population"]], decimal=mark, missing=missing)
        apart["population"] = people[:, 0]
    others = {name: column for name, column in columns.items() if name not in apart}
    numbers = parse_numbers(table, list(others.values()), decimal=decimal, missing=missing)
    by_name = dict(zip(others, numbers.T, strict=True)) | apart
    return {name: shares_in(table, column, by_name[name]) for name, column in columns.items()}


def _check(table: Grid, column: int, name: str, values: Numbers, is_share: bool) -> None:
    if name not in _OPTIONAL and np.isnan(values).any():
        raise InputError(
            f"{table.where(int(np.isnan(values).argmax()), column)} is blank. Fill it in."
        )
    is_outside = (values < 0) | (values > 1)
    if is_share and is_outside.any():
        row = int(is_outside.argmax())
        raise InputError(
            f"{table.where(row, column)} is {values[row]:g}, but a {name} is from 0 to 1. "
            f"If these are percentages, name the column '{name} (%)'."
        )


def _check_once_each(table: Grid, names: list[str], column: int) -> None:
    first_rows: dict[str, int] = {}
    for row, name in enumerate(names):
        if not name:
            raise InputError(f"{table.where(row, column)}: the district is blank. Fill it in.")
        if is_total(name):
            raise InputError(
                f"{table.where(row, column)}: {show(name)} looks like a total, and would count twice. "
                "Delete its row."
            )
        if (first := first_rows.setdefault(name_key(name), row)) != row:
            raise InputError(
                f"{table.where(row, column)}: {show(name)} has two rows, this and row "
                f"{table.rows[first]}. Keep one, or add a column of regions that tells them apart."
            )


def read_districts(
    path: str | os.PathLike[str],
    model: Model | None = None,
    *,
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each district, as `project` and `allocate` do.

    Args:
        path: A CSV, TSV, xlsx or xls file. A share may be headed with ``(%)``.
        model: That whose parameters may be columns; by default `programme`.
        decimal: The decimal mark, where the file does not show it.
        dates: ``"day-first"`` or ``"month-first"``, likewise.
        sheet: The workbook's sheet.
        encoding: The text's code page.

    Returns:
        By district: ``population``; any of ``prevalence``, ``tested``, ``survey_date`` and the
        ranges, which may be blank; and each column that names a parameter. The districts are the
        finest places, and a name that is in two regions becomes ``REGION / NAME``.

    Example:
        >>> from pathlib import Path
        >>> import jaxmal as jm
        >>> _ = Path("districts.csv").write_text('''
        ... District,Population,Prevalence (%)
        ... Lakeside,310000,42
        ... ''')
        >>> float(jm.read_districts("districts.csv").loc["Lakeside", "prevalence"])
        0.42
    """
    table = read_table(path, sheet=sheet, encoding=encoding)
    check_rows(table)
    table = without_footnotes(table)
    check_names(table, list(table.header), [f"column {letter}" for letter in table.letters])
    declared = declarations(type(load("programme") if model is None else model))
    parameters = {path: value for path, value in declared.items() if isinstance(value, Parameter)}
    roles = roles_of(table)
    columns = _value_columns(table, roles, list(parameters))
    others = [column for column in range(len(table.header)) if column not in columns.values()]
    names, place_columns = place_in_each_row(table, roles, others)
    if place_columns:
        _check_once_each(table, names, place_columns[-1])
    if unused := [table.header[column] for column in others if column not in place_columns]:
        message = (
            f"{table.name}: the columns {', '.join(unused)} name no parameter, and were not used."
        )
        if "prevalence" not in columns:
            message += f" There is no prevalence. {suggest('prevalence', unused)}"
        warn(message.partition(" Choose from")[0])
    number_columns = {name: column for name, column in columns.items() if name != "survey_date"}
    values = _numbers(table, number_columns, decimal)
    for name, column in number_columns.items():
        is_share = (
            name in ("prevalence", *RANGES)
            or getattr(parameters.get(name), "unit", "") == "proportion"
        )
        _check(table, column, name, values[name], is_share)
    if "survey_date" in columns:
        values["survey_date"] = dates_in(table, columns["survey_date"], dates)
    uses = {"districts": place_columns[-1:], "values": sorted(columns.values())}
    report_columns(
        table, {use: [table.header[column] for column in used] for use, used in uses.items()}
    )
    return pd.DataFrame(
        values, pd.Index(names, dtype=object, name="district") if place_columns else None
    )
