"""A table of districts with a prevalence each, and any parameters that differ among them."""

import os
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxmal.errors import InputError, ResultWarning, suggest
from jaxmal.io.tables.cells import looks_numeric
from jaxmal.io.tables.grid import read_table
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.io.tables.numeric import check_names, check_rows, complete_numbers


def read_districts(
    path: str | os.PathLike[str],
    paths: Iterable[str],
    *,
    decimal: str | None = None,
    **reading: Any,
) -> tuple[pd.Series, pd.DataFrame]:
    """The prevalence by district, and the columns that are among `paths`.

    A column may leave off the first part of its path, as ``age_to`` for ``survey.age_to``. The
    first other column names the districts. A blank prevalence is NaN.
    """
    table = read_table(path, **reading)
    check_rows(table)
    check_names(table, list(table.header), [f"column {letter}" for letter in table.letters])
    keys = [re.sub(r"\s+", "_", name.casefold()) for name in table.header]
    measured = [at for at, key in enumerate(keys) if re.fullmatch(r"prevalence_?(\(?%\)?)?", key)]
    if len(measured) != 1:
        raise InputError(
            f"{table.name} needs one column named prevalence. {suggest('prevalence', table.header)}"
        )
    known = {
        key: name
        for name in paths
        for key in (name.casefold(), name.casefold().removeprefix("survey."))
    }
    given = [at for at, key in enumerate(keys) if key in known]
    others = [at for at in range(len(keys)) if at not in (*measured, *given)]
    named = next(
        (at for at in others if not all(map(looks_numeric, table.cells[:, at]))),
        others[0] if others else None,
    )
    if unused := [table.header[at] for at in others if at != named]:
        message = (
            f"{table.name}: the columns {', '.join(unused)} name no parameter, and were not used."
        )
        warnings.warn(message, ResultWarning, stacklevel=2)
    values = parse_numbers(table, measured, decimal=decimal)[:, 0]
    if "%" in keys[measured[0]]:
        values = np.where(
            ["%" in cell for cell in table.cells[:, measured[0]]], values, values / 100
        )
    for row in np.flatnonzero((values < 0) | (values > 1))[:1]:
        raise InputError(
            f"{table.where(row, measured[0])} is {values[row]:g}, but a prevalence is from 0 to 1. "
            "If these are percentages, name the column 'prevalence (%)'."
        )
    numbers = complete_numbers(table, given, decimal) if given else np.empty((len(values), 0))
    names = None if named is None else table.cells[:, named]
    return pd.Series(values, names), pd.DataFrame(
        numbers, columns=[known[keys[at]] for at in given]
    )
