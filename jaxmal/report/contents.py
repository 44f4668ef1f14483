"""What a report holds. Each kind of result fills this in, and the page and the workbook show it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd
import xarray as xr

from jaxmal.report.columns import Column, column_of
from jaxmal.report.style import Picture


@dataclasses.dataclass(frozen=True)
class Sheet:
    """One table. Its title has to fit a workbook's tab, so it has at most 31 characters."""

    title: str
    rows: pd.DataFrame
    note: str = ""
    #: The columns that the page shows; by default all. With none, it is in the workbook alone.
    on_the_page: Sequence[str] | None = None
    #: By name, columns that mean something else here than they usually do.
    own_columns: Mapping[str, Column] = dataclasses.field(default_factory=dict)

    def column(self, name: str) -> Column:
        return self.own_columns.get(name) or column_of(name)


class Illustration(NamedTuple):
    caption: str
    draw: Callable[[], Picture]


class Layer(NamedTuple):
    """What a map shows. `values` are by place: numbers, or categories in their order."""

    title: str
    legend: str
    values: pd.Series


@dataclasses.dataclass(frozen=True)
class Contents:
    title: str
    #: Paragraphs.
    answer: Sequence[str]
    figures: Sequence[Illustration]
    tables: Sequence[Sheet]
    inputs: Sequence[Sheet]
    assumptions: Sequence[str]
    layers: Sequence[Layer] = ()


class Origin(NamedTuple):
    """How a result was made."""

    version: str
    command: str
    #: Each file that was read, with its SHA-256.
    files: pd.DataFrame
    warnings: Sequence[str]


def lines_of(result: xr.Dataset, attribute: str) -> list[str]:
    return str(result.attrs.get(attribute, "")).splitlines()
