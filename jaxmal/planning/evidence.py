"""What is known of each district: its values, its surveys and its counts."""

import dataclasses

import numpy as np
import pandas as pd

from jaxmal.core.declarations import Parameter
from jaxmal.core.model import Model
from jaxmal.core.paths import find_declared
from jaxmal.dates import YEARS
from jaxmal.errors import InputError, suggest, warn
from jaxmal.inference.rows import tidy
from jaxmal.inference.unknowns import Z95
from jaxmal.names import matched_places, name_key, some, with_nearest
from jaxmal.planning.campaigns import calendar_time

SURVEY_COLUMNS = ("prevalence", "tested", "survey_date")
RANGES = ("prevalence_low", "prevalence_high", "resistance_low", "resistance_high")
#: Assumed: what a survey is worth if it does not say how many it tested.
USUAL_TESTED = 200
#: Earlier counts say little of today, and each year of them costs time.
_MOST_YEARS = 8
_ROW = ["start", "end", "count", "tested"]


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What is known of one district.

    Attributes:
        values: By path, the parameters that are the district's own.
        rows: ``start``, ``end``, ``count`` and ``tested``, which a count of cases lacks.
        resistance_range: Its 95% interval, if the table gives any district one.
    """

    name: str
    values: dict[str, float]
    rows: pd.DataFrame
    resistance_range: tuple[float, float] | None = None

    @property
    def counts(self) -> pd.DataFrame:
        return self.rows[self.rows["tested"].isna()]

    @property
    def surveys(self) -> pd.DataFrame:
        return self.rows[self.rows["tested"].notna()]

    @property
    def last(self) -> float:
        """When the data end. Later campaigns are plans."""
        return float(self.rows["end"].max())

    def before(self, time: float) -> "Evidence":
        return dataclasses.replace(self, rows=self.rows[self.rows["end"] <= time])


def district_names(table: pd.DataFrame) -> list[str]:
    """Read the districts' names, and refuse any that is missing or repeated."""
    names = [" ".join(str(name).split()) for name in table.get("district", table.index)]
    seen = set()
    for name in names:
        if not name:
            raise InputError("A district has no name. Give it one.")
        if name_key(name) in seen:
            raise InputError(f"'{name}' has two rows. Give each district one, or rename it.")
        seen.add(name_key(name))
    if not names:
        raise InputError("The table of districts has no rows.")
    return names


def _range(name: str, row: pd.Series, column: str, middle: float) -> tuple[float, float] | None:
    """Read ``COLUMN_low`` and ``COLUMN_high``. An end that is missing mirrors the other."""
    low, high = (row.get(f"{column}_{end}", np.nan) for end in ("low", "high"))
    for end, is_wrong in (("low", low > middle or low < 0), ("high", high < middle or high > 1)):
        if is_wrong:
            raise InputError(
                f"{name}: {column}_{end} is on the wrong side of its {column}, or of 0 to 1."
            )
    if pd.isna(low) and pd.isna(high):
        return None
    low = max(2 * middle - high, 0) if pd.isna(low) else low
    high = min(2 * middle - low, 1) if pd.isna(high) else high
    return low, high


def _tested(name: str, row: pd.Series) -> float:
    """Give the size of a survey, or that which its range or else a usual survey is worth."""
    ends = _range(name, row, "prevalence", row["prevalence"])
    if pd.notna(row.get("tested")):
        return row["tested"]
    if ends is None:
        return USUAL_TESTED
    low, high = ends
    middle = np.mean(ends)
    standard_error = max(high - low, 0.01) / (2 * Z95)
    return max(float(middle * (1 - middle)) / standard_error**2, 1)


def _survey(name: str, row: pd.Series, may_be_undated: bool) -> list[tuple[float, ...]]:
    """Read a district's survey as a list of one row, or of none."""
    if pd.isna(prevalence := row.get("prevalence")):
        return []
    time = np.nan
    if "survey_date" in row or not may_be_undated:
        time = calendar_time(row.get("survey_date"), f"The survey_date of {name}")
    tested = _tested(name, row) if 0 <= prevalence <= 1 else USUAL_TESTED
    if not (0 <= prevalence <= 1 and 0 < tested < np.inf):
        raise InputError(
            f"{name} has a prevalence of {prevalence:g} among {tested:g} tested. Give a share from "
            "0 to 1, among one or more."
        )
    return [(time, time, prevalence * tested, tested)]


def _rows_by_district(model: Model, data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Match the latest years of data to the districts, and warn of places that match none."""
    rows = tidy(model, data, "clinical", (), YEARS)
    if not ((rows["count"] >= 0) & rows["start"].between(1900, 2200)).all():
        raise InputError("A projection needs counts at calendar times, and none that is negative.")
    places = rows["place"].unique().tolist()
    known = matched_places(places, names) | ({"": names[0]} if len(names) == 1 else {})
    rows["district"] = rows["place"].map(known)
    if unmatched := [place for place in places if place not in known]:
        unused = [name for name in names if name not in known.values()]
        message = f"The counts of {with_nearest(unmatched, unused)} match no district."
        if rows["district"].isna().all():
            raise InputError(f"{message} The districts are {some(names)}.")
        warn(f"{message} They were not used.")
    return rows[rows["end"] > rows["end"].max() - _MOST_YEARS]


def evidence_of(
    model: Model, table: pd.DataFrame, data: pd.DataFrame | None, may_be_undated: bool = False
) -> list[Evidence]:
    """Check the table of districts and any counts, and gather what is known of each district.

    With `may_be_undated`, a table with no ``survey_date`` gives surveys whose times are NaN.
    """
    if "population" not in table:
        raise InputError(f"The districts need a population. {suggest('population', table.columns)}")
    names = district_names(table)
    paths = [str(name) for name in table if name not in ("district", *SURVEY_COLUMNS, *RANGES)]
    for path in paths:
        declared = find_declared(model, path)
        if not isinstance(declared, Parameter) or declared.by or declared.timed:
            raise InputError(
                f"{path} cannot be a column of the districts. List rounds among the campaigns. "
                "For nets already in use, give existing_nets.coverage."
            )
    data_rows = None if data is None else _rows_by_district(model, data, names)
    has_resistance_ranges = any(column in table for column in ("resistance_low", "resistance_high"))
    districts = []
    for name, (_, row) in zip(names, table.iterrows(), strict=True):
        rows = _survey(name, row, may_be_undated)
        if data_rows is not None:
            rows += data_rows.loc[data_rows["district"] == name, _ROW].to_numpy().tolist()
        values = {path: row[path] for path in paths}
        resistance = values.get("resistance", model.get("resistance"))
        ends = None
        if has_resistance_ranges and resistance is not None:
            ends = _range(name, row, "resistance", resistance) or (resistance, resistance)
        districts.append(
            Evidence(name, values, pd.DataFrame(rows, columns=_ROW, dtype=float), ends)
        )
    return districts
