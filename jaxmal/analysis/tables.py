"""Results as flat tables."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import HasResult, as_dataset
from jaxmal.batches.store import LARGE
from jaxmal.errors import InputError, suggest


def row_blocks(result: xr.Dataset, size: int) -> Iterator[pd.DataFrame]:
    """Yield tables of up to `size` rows, over every dimension of the result, the last one fastest."""
    widest = sorted(result.data_vars.values(), key=lambda variable: -variable.ndim)
    dimensions = list(dict.fromkeys(dim for variable in widest for dim in variable.dims))
    shape = [result.sizes[dim] for dim in dimensions]
    if math.prod(shape) > LARGE:
        # A slab at a time, since the result may be on disk.
        dim = next(dim for dim in dimensions if result.sizes[dim] > 1)
        step = max(LARGE // 5 * result.sizes[dim] // math.prod(shape), 1)
        for first in range(0, result.sizes[dim], step):
            yield from row_blocks(result.isel({dim: slice(first, first + step)}), size)
        return
    labels = [name for name in result.coords if name not in dimensions]
    names = [*(dim for dim in dimensions if dim in result.coords), *labels, *result.data_vars]
    leading = [name for name in result.attrs.get("first_columns", "").split() if name in names]
    names = list(dict.fromkeys([*leading, *names]))
    arrays = {name: np.asarray(result[name].values) for name in names}
    # A table with no rows still has its header.
    for top in range(0, max(math.prod(shape), 1), size):
        rows = np.arange(top, min(top + size, math.prod(shape)))
        at = dict(
            zip(dimensions, np.unravel_index(rows, np.maximum(shape or [1], 1)), strict=False)
        )
        columns = {
            name: np.broadcast_to(array[tuple(at[dim] for dim in result[name].dims)], len(rows))
            for name, array in arrays.items()
        }
        block = pd.DataFrame({k: pd.Series(v, dtype=v.dtype) for k, v in columns.items()})
        if result.attrs.get("kind") == "trajectory" and "time" in block and "patch" not in block:
            block.insert(1, "patch", "all")
        yield block


def parts_of(result: xr.Dataset) -> dict[str | None, xr.Dataset]:
    """Split a result into tables: the main one under None, and the others by the attribute ``table``."""
    groups: dict[str | None, list[str]] = {}
    for name, variable in result.data_vars.items():
        groups.setdefault(variable.attrs.get("table"), []).append(str(name))
    # Tables whose columns have the same names hold them as TABLE.NAME.
    parts = {
        table: result[names].rename({name: name.removeprefix(f"{table}.") for name in names})
        for table, names in groups.items()
    }
    if "latest" in parts and "place" in parts["latest"].dims:
        parts["alerts"] = parts["latest"].isel(place=parts["latest"]["alert"].values != "")
    return parts


def to_table(
    result: xr.Dataset | HasResult, part: str | None = None, *, missing_ok: bool = False
) -> pd.DataFrame:
    """Give a result as a flat table, with the rows and columns of its CSV file.

    Args:
        result: That of any tool, a fit included.
        part: A further table in place of the main one, by the end of its file's name, such as a
            forecast's ``"totals"``.
        missing_ok: Give an empty table, and no error, for a part that the result lacks.

    Returns:
        A row for each combination of the result's dimensions.

    Example:
        >>> import jaxmal as jm
        >>> grid = jm.sweep(jm.load("assembly"), {"mda.coverage": [0, 0.9]}, outcomes=["incidence"])
        >>> table = jm.to_table(grid)
        >>> list(table.columns)
        ['mda.coverage', 'incidence.patch1', 'incidence.patch2', 'status']
        >>> len(table)
        2
    """
    parts = parts_of(as_dataset(result))
    if part not in parts and missing_ok:
        return pd.DataFrame()
    if part not in parts:
        raise InputError(
            f"This result has no table '{part}'. {suggest(str(part), filter(None, parts))}"
        )
    return pd.concat(row_blocks(parts[part], 2**62)).infer_objects()
