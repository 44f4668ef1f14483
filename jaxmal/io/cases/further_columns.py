"""Columns that are kept beside the counts: populations, covariates and regions."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.errors import InputError, warn
from jaxmal.io.cases.counts import read_counts
from jaxmal.io.cases.layout import Layout
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.vocabulary import is_missing
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import find_column, listed, option
from jaxmal.io.tables.numbers import mark_of_people, parse_numbers
from jaxmal.names import name_key

#: Those of the reader's result.
COLUMNS = ["start", "end", "place", "count", "tested", "start_year", "end_year"]


class Further(NamedTuple):
    """The arguments of `read_cases` that ask for further columns."""

    population: str | bool | None
    covariates: str | Sequence[str]
    region: str | None


def number_columns(layout: Layout, further: Further) -> dict[str, int]:
    """Find the columns of numbers to keep, by the name that each gets."""
    table = layout.table
    names = [further.covariates] if isinstance(further.covariates, str) else further.covariates
    kept = {name: find_column(table, name, "covariate") for name in names}
    if isinstance(further.population, str):
        kept["population"] = find_column(table, further.population, "population")
    elif further.population and len(layout.columns) == 1:
        candidates = [c for c, role in enumerate(layout.roles) if role.kind == "population"]
        if len(candidates) == 1 and candidates != layout.columns:
            kept["population"] = candidates[0]
    if kept and len(layout.columns) != 1:
        raise InputError(
            f"{table.name} has no one row for each place and period, so {listed(list(kept))} cannot "
            "be matched to its counts. Give such rows."
        )
    if taken := {*kept} & {*COLUMNS, "time", "series"}:
        raise InputError(f"A covariate cannot be called '{taken.pop()}'. Rename its column.")
    return kept


def _numbers(
    table: Grid, name: str, kept: dict[str, int], decimal: str | None
) -> NDArray[np.float64]:
    """Read a kept column. Whole numbers, or the other kept columns, may show the thousands mark."""
    column = kept[name]
    if name == "population":
        decimal = decimal or mark_of_people(table, column)
        with contextlib.suppress(InputError):
            return read_counts(table, [column], Options(decimal=decimal, negative="skip"))[:, 0]
    columns = [column, *kept.values()]
    missing = set(filter(is_missing, set(table.cells[:, columns].ravel())))
    with contextlib.suppress(InputError):
        return parse_numbers(table, columns, decimal=decimal, missing=missing)[:, 0]
    return parse_numbers(table, [column], decimal=decimal, missing=missing)[:, 0]


def with_numbers(
    frame: pd.DataFrame, table: Grid, kept: dict[str, int], further: Further, decimal: str | None
) -> pd.DataFrame:
    """Add the `kept` columns to a frame with a row for each of the table's."""
    for name in kept:
        try:
            frame[name] = _numbers(table, name, kept, decimal)
        except InputError as error:
            # A column that nobody asked for by name stops nothing.
            if (name, further.population) != ("population", True):
                raise
            warn(f"The populations are left out. {error}")
            frame[name] = np.nan
    return frame


def regions_by_place(layout: Layout, column: int) -> dict[str, str]:
    table = layout.table
    if layout.place.ndim == 1:
        raise InputError(
            f"{table.name} has a column for each place, so no column gives their regions."
        )
    places = np.broadcast_to(layout.place[:, 0], len(table.rows))
    regions: dict[str, str] = {}
    for row, (place, region) in enumerate(zip(places, table.cells[:, column], strict=True)):
        name = layout.names[place]
        if region and name_key(regions.setdefault(name, region)) != name_key(region):
            raise InputError(
                f"{table.where(row, column)}: {show(name)} is in {show(region)}, and earlier in "
                f"{show(regions[name])}. Correct it, or name both columns: {option('place')}."
            )
    return regions
