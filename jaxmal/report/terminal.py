"""Tables as text, for a command to print."""

import pandas as pd
import xarray as xr

from jaxmal.analysis.tables import to_table
from jaxmal.report.columns import column_of, plain_number

#: A longer table is left to the files.
MOST_ROWS = 25


def table_text(rows: pd.DataFrame, with_units: bool = False) -> str:
    """Write a short table, or nothing for a long one. `with_units` adds dollar and percent signs."""
    if not 0 < len(rows) <= MOST_ROWS:
        return ""
    formatters = {name: column_of(name).text for name in rows} if with_units else None
    return rows.to_string(index=False, na_rep="", float_format=plain_number, formatters=formatters)


def _main_variables(result: xr.Dataset) -> list[xr.DataArray]:
    return [variable for variable in result.data_vars.values() if "table" not in variable.attrs]


def outcome_meanings(result: xr.Dataset) -> list[str]:
    """Give each outcome's unit and period, a line each."""
    if "meaning" in result.attrs:
        outcome = result.attrs.get("outcome") or result.attrs["of"]
        meanings = {outcome: result.attrs["meaning"]}
    else:
        meanings = {
            variable.attrs.get("outcome", variable.name): ", ".join(
                filter(None, (variable.units, variable.period))
            )
            for variable in _main_variables(result)
            if "period" in variable.attrs
        }
    return [f"{outcome}: {meaning}" for outcome, meaning in meanings.items() if meaning]


def main_table(result: xr.Dataset) -> list[str]:
    """Give the result's main table, if it is short enough to read, and what its outcomes mean."""
    is_short = max(variable.size for variable in _main_variables(result)) <= MOST_ROWS
    table = table_text(to_table(result)) if is_short else ""
    return [table, *outcome_meanings(result)]


def no_table(result: xr.Dataset) -> list[str]:
    return []
