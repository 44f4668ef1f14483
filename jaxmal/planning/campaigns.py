"""A table of campaigns: its check, and its rounds as the values of `programme`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmal.core.editing import sized_for
from jaxmal.errors import InputError, suggest
from jaxmal.inference.rows import as_times
from jaxmal.models.products import PRODUCTS
from jaxmal.models.programme import SIZES, Programme
from jaxmal.names import matched_places, with_nearest

COLUMNS = ("district", "date", "measure", "product", "coverage")
_OTHER_NAMES = {"irs": "spraying", "itn": "nets", "llin": "nets", "net": "nets"}


def _text(cell: object) -> str:
    return "" if pd.isna(cell) else str(cell).strip()  # type: ignore[call-overload]


def _letters(word: str) -> str:
    return re.sub(r"[\W_]", "", word.casefold())


def _measure(cell: str) -> str:
    measure = _OTHER_NAMES.get(_letters(cell), _letters(cell))
    if measure not in PRODUCTS:
        raise InputError(f"the measure is '{cell}'. Give one of {', '.join(PRODUCTS)}.")
    return measure


def product_named(cell: str, measure: str) -> str:
    """Match a cell to one of a measure's products. It may be empty where there is no choice."""
    known = {_letters(name): name for name in PRODUCTS[measure]}
    if not cell and len(known) <= 1:
        return next(iter(known.values()), "")
    if _letters(cell) not in known:
        choices = f"one of {'; '.join(known.values())}" if known else "none"
        raise InputError(f"the product is '{cell}'. For {measure}, give {choices}.")
    return known[_letters(cell)]


def _coverage(cell: object) -> float:
    coverage = float(pd.to_numeric(pd.Series([cell]), errors="coerce").iloc[0])
    if not 0 <= coverage <= 1:
        shown = _text(cell) or "blank"
        raise InputError(f"the coverage is {shown}. Give a share from 0 to 1, as 0.8 or 80%.")
    return coverage


def calendar_time(cell: object, what: str) -> float:
    """Read a date or a decimal year as a decimal year. `what` names it in messages."""
    try:
        time = float(as_times([cell])[0])
    except (InputError, ValueError):
        time = np.nan
    if not 1900 < time < 2200:
        raise InputError(f"{what} is {_text(cell) or 'blank'}. Write a date as 2027-07-31.")
    return time


def _districts_by_cell(
    cells: pd.Series, districts: Sequence[str], what: str
) -> dict[str, list[str]]:
    """Match each row's district. A blank stands for all."""
    names = cells[cells != ""].unique().tolist()
    matches = matched_places(names, districts)
    if unmatched := [name for name in names if name not in matches]:
        first, *others = unmatched
        message = f"'{first}' is not among the districts. {suggest(first, districts)}"
        if others:
            message += f" Nor are {with_nearest(others, districts)}."
        raise InputError(f"{what}, row {(cells == first).idxmax()}: {message}")
    return {name: [district] for name, district in matches.items()} | {"": list(districts)}


def rounds_of(table: pd.DataFrame, districts: Sequence[str], what: str) -> pd.DataFrame:
    """Check a table of campaigns, and give a row for each round in each district, by date.

    `what` names the table in messages, and its index names the rows.
    """
    what = table.attrs.get("file", what)
    absent = [name for name in ("date", "measure", "coverage") if name not in table]
    if len(table) and absent:
        raise InputError(f"{what} has no column '{absent[0]}'. Give {', '.join(COLUMNS)}.")
    cells = table.get("district", pd.Series("", table.index, object)).map(_text)
    by_cell = _districts_by_cell(cells, districts, what)
    rounds = []
    first_rows: dict[tuple[str, float, str], object] = {}
    for number, row in table.iterrows():
        try:
            date = calendar_time(row["date"], "the date")
            measure = _measure(_text(row["measure"]))
            product = product_named(_text(row.get("product")), measure)
            coverage = _coverage(row["coverage"])
            for district in by_cell[_text(row.get("district"))]:
                if (key := (district, date, measure)) in first_rows:
                    raise InputError(
                        f"row {first_rows[key]} already has {measure} in {district} on that date. "
                        "Keep one."
                    )
                first_rows[key] = number
                rounds.append((district, date, measure, product, coverage))
        except InputError as error:
            raise InputError(f"{what}, row {number}: {error}") from None
    checked = pd.DataFrame(rounds, columns=list(COLUMNS)).astype({"date": float, "coverage": float})
    is_idle = (checked["coverage"] == 0) & ~checked["measure"].isin(["vaccine", "treatment"])
    return checked[~is_idle].sort_values("date", kind="stable", ignore_index=True)


def most_rounds(tables: Sequence[pd.DataFrame]) -> dict[str, int]:
    """Count, by measure that is used, the most rounds that one district has in one of `tables`."""
    counts = pd.concat([table.groupby(["measure", "district"]).size() for table in tables])
    return {str(measure): int(most) for measure, most in counts.groupby(level=0).max().items()}


def with_rounds(model: Programme, rounds: pd.DataFrame, max_rounds: Mapping[str, int]) -> Programme:
    """Give `model` one district's `rounds`.

    Each measure is filled up to its `max_rounds` with rounds that do nothing, and the other measures are
    dropped. So the districts' models have one structure, and share their kernels.
    """
    values: dict[str, object] = {}
    for measure, most in max_rounds.items():
        of_measure = rounds[rounds["measure"] == measure]
        padding = 0, most - len(of_measure)
        sizes = of_measure["coverage"] - (model.get("treated") if measure == "treatment" else 0)
        values[f"{measure}.rounds"] = most
        values[f"{measure}.date"] = np.pad(of_measure["date"], padding, constant_values=model.end)
        values[SIZES[measure]] = np.pad(sizes, padding)
        if len(names := PRODUCTS[measure]) > 1:
            numbers = [names.index(name) + 1.0 for name in of_measure["product"]]
            values[f"{measure}.product"] = np.pad(numbers, padding, constant_values=1)
    model = model.set(values)
    for measure, names in PRODUCTS.items():
        if len(names) > 1:
            model = sized_for(model, f"{measure}.product", len(names))
    return model._pruned(list(max_rounds))
