"""A table of districts with a prevalence each, and any parameters that differ among them."""

import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.core.declarations import Parameter, declarations
from jaxmal.core.model import Model
from jaxmal.dates import to_years
from jaxmal.errors import InputError, suggest, warn
from jaxmal.io.cases.dates import Reading
from jaxmal.io.cases.periods import labels_of
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Table, read_table
from jaxmal.io.tables.headers import report_columns
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.io.tables.numeric import check_names, check_rows

_PERCENT = re.compile(r"[\s_]*\(?%\)?$")
_OF_SURVEYS = ["tested", "survey_date"]
_DAYS_TO_THE_MIDDLE = {"day": 0, "week": 3, "month": 14}
Numbers = Float[np.ndarray, " rows"]


def column_key(header: str) -> str:
    return re.sub(r"\s+", "_", _PERCENT.sub("", header).casefold())


def shares_in(table: Table, column: int, numbers: Numbers) -> Numbers:
    """The `numbers` of a column. Under a header with ``(%)``, 42 is 0.42, as 42% is anywhere."""
    if not _PERCENT.search(table.header[column]):
        return numbers
    return np.where(["%" in cell for cell in table.cells[:, column]], numbers, numbers / 100)


def dates_in(table: Table, column: int, dates: str | None) -> Numbers:
    """A column's dates as decimal years, and NaN for a blank. A week or a month stands for its middle."""
    rows = np.flatnonzero(table.cells[:, column] != "")
    texts, years = table.cells[rows, column].tolist(), np.full(len(table.rows), np.nan)

    def cell(at: int) -> str:
        return f"{table.where(rows[at], column)}: {show(texts[at])}"

    for at, label in enumerate(labels_of(texts, cell, dates, Reading()) if texts else ()):
        if label.unit == "decimal":
            years[rows[at]] = label.value
        elif label.unit in _DAYS_TO_THE_MIDDLE:
            day = np.array(int(label.value) + _DAYS_TO_THE_MIDDLE[label.unit], "M8[D]")
            years[rows[at]] = to_years(day)
        else:
            raise InputError(f"{cell(at)} needs a month and a year. Write it as 2027-07-31.")
    return years


def read_districts(
    path: str | os.PathLike[str],
    model: Model,
    extra: Iterable[str] = (),
    *,
    has_dated_surveys: bool = False,
    decimal: str | None = None,
    dates: str | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """By district: ``prevalence``, and the columns that name a parameter or are among `extra`.

    A column may leave off ``survey.``, and a share may be headed with ``(%)``. The first other
    column names the districts. A blank is NaN in the prevalence and in `extra`. With
    `has_dated_surveys`, the prevalence may be absent, and ``tested`` and ``survey_date`` are read.
    """
    table = read_table(path, **reading)
    check_rows(table)
    check_names(table, list(table.header), [f"column {letter}" for letter in table.letters])
    keys = list(map(column_key, table.header))
    if keys.count("prevalence") != 1 and not has_dated_surveys:
        raise InputError(
            f"{table.name} needs one column named prevalence. {suggest('prevalence', table.header)}"
        )
    shares = ["prevalence", *extra]
    optional = shares + _OF_SURVEYS * has_dated_surveys
    paths = {k: v for k, v in declarations(type(model)).items() if isinstance(v, Parameter)}
    known = {
        key: name
        for name in (*paths, *optional)
        for key in (name.casefold(), name.casefold().removeprefix("survey."))
    }
    others = [at for at, key in enumerate(keys) if key not in (*known, *_OF_SURVEYS)]
    named = next(
        (at for at in others if not all(map(looks_numeric, table.cells[:, at]))),
        others[0] if others else None,
    )
    named = keys.index("district") if "district" in keys else named
    if unused := [table.header[at] for at in others if at != named]:
        message = (
            f"{table.name}: the columns {', '.join(unused)} name no parameter, and were not used."
        )
        warn(message, stacklevel=2)
    given = [at for at, key in enumerate(keys) if key in known and key != "survey_date"]
    # Together, so that one column's decimal mark settles another's.
    numbers, columns = parse_numbers(table, given, decimal=decimal), {}
    for at, values in zip(given, numbers.T, strict=True):
        name = known[keys[at]]
        if name in columns:
            raise InputError(f"{table.name} has two columns for {name}. Keep one.")
        values = shares_in(table, at, values)
        if name not in optional and np.isnan(values).any():
            raise InputError(
                f"{table.where(int(np.isnan(values).argmax()), at)} is blank. Fill it in."
            )
        is_share = name in shares or (name in paths and paths[name].unit == "proportion")
        for row in np.flatnonzero(is_share & ((values < 0) | (values > 1)))[:1]:
            raise InputError(
                f"{table.where(row, at)} is {values[row]:g}, but a {name} is from 0 to 1. "
                f"If these are percentages, name the column '{name} (%)'."
            )
        columns[name] = values
    if has_dated_surveys and "survey_date" in keys:
        given.append(keys.index("survey_date"))
        columns["survey_date"] = dates_in(table, given[-1], dates)
    uses = {"districts": [] if named is None else [named], "values": given}
    report_columns(table, {use: [table.header[at] for at in own] for use, own in uses.items()})
    return pd.DataFrame(columns, None if named is None else table.cells[:, named])
