"""The points of a sweep: a grid, or the rows of a table."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmal.batches.axes import MOST_POINTS, axis_values, too_many
from jaxmal.core.declarations import declarations
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve_distinct
from jaxmal.dates import holds_date
from jaxmal.errors import InputError

#: The column of a table that names its rows.
LABEL = "label"


def listed_times(model: Model, times: Any) -> Float[np.ndarray, " times"] | None:
    """Read the times to save, which are given as an axis is."""
    return None if times is None else axis_values("times", times, model._clock)


def _as_labels(column: ArrayLike) -> np.ndarray:
    cells = np.ravel(np.asarray(column, dtype=object))
    return np.array(["" if pd.isna(cell) else str(cell) for cell in cells], dtype=object)


def _table_columns(
    model: Model, table: Mapping[str, Any] | pd.DataFrame | None
) -> tuple[list[tuple[Any, Any]], np.ndarray | None]:
    """Split a table into its paths with their values, and the labels of its rows if it has any."""
    if table is None:
        return [], None
    columns = list(table.items())
    if LABEL not in table or LABEL in declarations(type(model)):
        return columns, None
    position = [path for path, _ in columns].index(LABEL)
    _, labels = columns.pop(position)
    return columns, _as_labels(labels)


@dataclasses.dataclass(frozen=True)
class Points:
    """Values for `paths`: the first `table_width` are a table's columns, and the rest a grid's axes.

    Each row of the table meets each point of the grid. Points are made a block at a time, last axis fastest.
    """

    paths: tuple[str, ...]
    columns: tuple[Float[np.ndarray, " values"], ...]
    units: tuple[str, ...]
    table_width: int
    labels: np.ndarray | None = None

    @classmethod
    def of(cls, model: Model, vary: Mapping[str, Any] | None, points: Any = None) -> "Points":
        """Check a grid's axes, or a table with a column a path. With neither, there is one point."""
        if isinstance(vary, pd.DataFrame) or not isinstance(vary, Mapping | None):
            raise InputError("Give the values to vary as a mapping by path, or a table as points=.")
        if points is not None and not isinstance(points, Mapping | pd.DataFrame):
            raise InputError("points has to be a DataFrame or a mapping, with a column a path.")
        values_by_path, labels = _table_columns(model, points)
        width = len(values_by_path)
        values_by_path += (vary or {}).items()
        addresses = resolve_distinct(model, [path for path, _ in values_by_path])
        columns = tuple(axis_values(path, values, model._clock) for path, values in values_by_path)
        for address, column, (_, values) in zip(addresses, columns, values_by_path, strict=True):
            if address.parameter.is_module and address.is_whole:
                raise InputError(f"{address.path} holds a module, so it cannot be varied whole.")
            if not address.parameter.is_date and holds_date(values):
                raise InputError(
                    f"{address.path} is given dates, but is no date. Give numbers; a spreadsheet "
                    "may have turned one such as 1.5 into a date."
                )
            address.parameter.check(address.path, column)
        for address, axis in zip(addresses[width:], columns[width:], strict=True):
            if len(np.unique(axis)) < len(axis):
                raise InputError(f"{address.path} lists a value twice. Give each value once.")
        lengths = {len(column) for column in (*columns[:width], labels) if column is not None}
        if points is not None and (len(lengths) != 1 or not width):
            raise InputError("points needs one or more columns of values, all of the same length.")
        paths = tuple(address.path for address in addresses)
        units = tuple(address.parameter.unit for address in addresses)
        checked = cls(paths, columns, units, width, labels)
        if checked.count > MOST_POINTS:
            raise too_many("The sweep", checked.count)
        return checked

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.columns[max(self.table_width - 1, 0) :]))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def lowest(self) -> dict[str, float]:
        return dict(zip(self.paths, map(np.min, self.columns), strict=True))

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("point", *self.paths[self.table_width :]) if self.table_width else self.paths

    def block(self, first: int, last: int) -> Float[np.ndarray, "points paths"]:
        rows = np.arange(first, min(last, self.count))
        if not self.paths:
            return np.empty((len(rows), 0))
        indices = np.unravel_index(rows, self.shape)
        # All the table's columns share the first index.
        indices = indices[:1] * max(self.table_width - 1, 0) + indices
        return np.stack([c[at] for c, at in zip(self.columns, indices, strict=True)], axis=1)

    def coordinates(self) -> dict[str, Any]:
        coordinates: dict[str, Any] = {}
        if self.labels is not None:
            coordinates[LABEL] = "point", self.labels, {}
        for position, path in enumerate(self.paths):
            dimension = "point" if position < self.table_width else path
            coordinates[path] = dimension, self.columns[position], {"units": self.units[position]}
        return coordinates

    def variable(self, values: np.ndarray, **attributes: object) -> xr.Variable:
        """Arrange one value a point in the shape of the sweep."""
        return xr.Variable(self.dimensions, values.reshape(self.shape), attributes)
