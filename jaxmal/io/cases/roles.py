"""What each column of a table holds, from its name and its values together."""

import re
from collections.abc import Callable, Collection
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxmal.io.cases.counts import bare_number
from jaxmal.io.cases.dates import Reading, parse_label, part_of_year, unit_of
from jaxmal.io.cases.vocabulary import (
    OTHER_CALENDARS,
    is_known,
    is_missing,
    is_total,
    senses,
    tokens,
)
from jaxmal.io.tables.cells import looks_numeric
from jaxmal.io.tables.grid import Grid

PARTS = ("day", "week", "month", "quarter", "year")
#: Kinds of numbers that can be counts of cases, the surest first. The last has no known name.
COUNTS = ("cases", "subset", "number", "numbers")
#: The others, each with what it is called in a message.
NOT_COUNTS = {
    "rate": "a rate",
    "cumulative": "a running total",
    "other": "a measure of something else",
    "population": "a population",
    "tested": "the number tested",
    "code": "a code",
    "stratum": "an age or a group",
    "patient": "a fact about a patient",
}
_SAMPLE = 300
_AGES = re.compile(
    r"[<>\u2264\u2265]=? ?\d+\D*|\d+ ?(?:-|\u2013|a|to|\u00e0) ?\d+\D*|\d+ ?\+\D*"
).fullmatch
#: As 12_23month, under 5 years or <6m. Numbers beneath it are counts or ages, and no times.
_AGE_BAND = re.compile(
    r"\d\D{1,4}\d{1,2}(?!\d)\W?[a-z]|[<>\u2264\u2265+]|(?<!\d)\d{1,2}\W?[a-z]"
).search
#: Values that are no places, whatever their header: a measurement, a level, or a flag.
_MEASUREMENT = re.compile(
    r"[<>~]? ?(\d+[.,]\d{1,2}|[\d.,]+ ?(k?m|km2|km\u00b2|mi|ha|min|h|%))"
).fullmatch
_KIND_OF_PLACE = re.compile(
    r"(adm(in)?|level|niveau|nivel)[ _-]?\d|urban[eao]?|urbain|rural|yes|no|true|false"
).fullmatch
#: In years, the least by which dates of birth come before those of cases.
_LEAST_AGE = 2


class Role(NamedTuple):
    kind: str
    """For numbers, one of `COUNTS` or `NOT_COUNTS`. Else "time", "place", "indicator", "stratum",
    "category", "code", "patient", "note", or "text" where nothing is known."""
    part: str = ""
    """What it could give of the time: one of `PARTS`, or "date" for the whole."""
    edge: str = ""
    """"start" or "end", for a time."""
    is_numeric: bool = False
    senses: frozenset[str] = frozenset()


def _most(values: list[str], test: Callable[[str], object]) -> bool:
    """Whether there are values, and at least half of them pass `test`."""
    return bool(values) and 2 * sum(map(bool, map(test, values))) >= len(values)


def _is_year(cell: str) -> bool:
    return unit_of(cell) in ("year", "decimal")


def _part_by_values(name_senses: frozenset[str], values: list[str], is_numeric: bool) -> str:
    """Say which part of the time the values could give. Numbers need a name that says so."""
    if not is_numeric:
        units = [part[0] for part in map(part_of_year, values) if part and part[0]]
        # S1 and W1 may be sites and wards.
        if (
            units
            and 2 * len(units) >= len(values)
            and ("month" in units or name_senses & {*PARTS, "date"})
        ):
            return units[0]
        return "date" if _most(values, unit_of) else ""
    if not name_senses & {*PARTS, "date", "start", "end"}:
        return ""
    if _most(values, _is_year):
        return "year" if "year" in name_senses else "date"
    if _most(values, unit_of) or (
        "week" in name_senses and _most(values, re.compile(r"\d{6}").fullmatch)
    ):
        return "date"
    part = next((part for part in PARTS[:4] if part in name_senses), "")
    highest = {"day": 31, "week": 53, "month": 13, "quarter": 4}.get(part, -1)
    numbers = [part_of_year(cell) for cell in values]
    is_of_week = {"day", "week"} <= name_senses
    return part if all(n and n[1] <= highest for n in numbers) and not is_of_week else ""


def _numeric_kind(name: str, name_senses: frozenset[str]) -> str:
    words = tokens(name)
    for kind in ("rate", "cumulative", "other", "population", "code"):
        if kind in name_senses and not (kind == "code" and "place" in name_senses):
            return kind
    if "positive" in name_senses or (
        "cases" in name_senses and any(w.startswith("confirm") for w in words)
    ):
        return "cases"
    if "tested" in name_senses:
        return "tested"
    if name_senses & {"cases", "disease"}:
        return "cases"
    is_numbered = any(map(str.isdigit, words))
    if "stratum" in name_senses and not is_numbered:
        return "stratum"
    if "patient" in name_senses and "number" not in name_senses and not words[-1].endswith("s"):
        return "patient"
    if name_senses & {"subset", "stratum"}:
        return "subset"
    # "Zone 2" and "North Region" are places that have counts, and "admin2" holds their codes.
    if (
        "place" in name_senses
        and is_known(name)
        and (not is_numbered or {"adm", "admin", "level"} & {*words})
    ):
        return "place"
    return "number" if name_senses & {"number", "total"} and is_known(name) else "numbers"


def _is_stratum(cell: str) -> bool:
    cell_senses = senses(cell)
    is_named = cell_senses & {"subset", "whole"} and not cell_senses & {"cases", "tested", "other"}
    return bool(is_named or _AGES(cell)) or cell.casefold() in ("m", "f", "h")


def _is_kind_of_place(cell: str) -> bool:
    """Whether a cell is a kind of place, as admin1, rural or District, and not a name."""
    is_bare_word = (
        senses(cell) >= {"place"} and len(tokens(cell)) == 1 and not re.search(r"\d", cell)
    )
    return bool(_KIND_OF_PLACE(cell.casefold())) or is_bare_word


def _text_kind(name_senses: frozenset[str], values: list[str]) -> str:
    if name_senses & {"note", "stamp"}:
        return "note"
    if "place" in name_senses and not name_senses & {"category", "stratum"}:
        return "code" if "code" in name_senses else "place"
    if "stratum" in name_senses or (values and all(map(_is_stratum, values))):
        return "stratum"
    counted = {"cases", "positive", "disease", "tested", "rate", "population", "other"}
    if "indicator" in name_senses or _most(values, lambda cell: senses(cell) & counted):
        return "indicator"
    if name_senses & {*COUNTS, *NOT_COUNTS, "positive"} - {"code", "patient", "number"}:
        return "category"
    return next((kind for kind in ("category", "code", "patient") if kind in name_senses), "text")


def _sample(cells: list[str]) -> list[str]:
    distinct = (cell for cell in dict.fromkeys(cells) if not is_missing(cell))
    return [cell for cell in islice(distinct, _SAMPLE) if not is_total(cell)]


def _is_numeric(name_senses: frozenset[str], values: list[str]) -> bool:
    """Whether a column is of numbers. One is enough, so that a slip in another cell is reported."""
    numbers = [cell for cell in values if looks_numeric(bare_number(cell))]
    if not numbers:
        return all(re.fullmatch(r"[<>]=? ?\d+|\d+ [a-z]+", cell) for cell in values)
    if _most(values, numbers.__contains__):
        return True
    return not name_senses & {"place", "stratum", "note", "code"} and not _most(values, unit_of)


def _kind(name: str, values: list[str], is_numeric: bool) -> str:
    name_senses = senses(name)
    if not values and "note" in name_senses:
        return "note"
    kind = _numeric_kind(name, name_senses) if is_numeric else _text_kind(name_senses, values)
    if kind in ("place", "text") and values:
        # Codes such as 3.10 have their decimals too, but not under such a name or with a unit.
        is_measured = not is_numeric or {"area", "aire", "zone"} & set(tokens(name))
        if is_measured and _most(values, lambda cell: _MEASUREMENT(cell.casefold())):
            return "other" if is_numeric else "note"
        if all(map(_is_kind_of_place, values)):
            return "category"
    return kind


def _part_by_name(name: str) -> str:
    """Give the one part of the time that a name plainly means."""
    name_senses = senses(name)
    named = [part for part in (*PARTS, "date") if part in name_senses]
    is_sure = "vague" not in name_senses or "ethiopian" in name_senses
    return named[0] if len(named) == 1 and is_sure else ""


def _has_foreign_month(cell: str) -> bool:
    return any(not months.isdisjoint(tokens(cell)) for months in OTHER_CALENDARS.values())


def role_of(name: str, cells: list[str], fitting: Collection[str] = ()) -> Role:
    """Say what a column holds. `fitting` are the parts of the time that other columns' values give."""
    name_senses = senses(name)
    values = _sample(cells)
    is_numeric = _is_numeric(name_senses, values)
    kind = _kind(name, values, is_numeric)
    is_of_ages = is_numeric and bool(
        name_senses & {"stratum", "subset"} or _AGE_BAND(name.casefold())
    )
    if is_of_ages and not _most(values, lambda cell: unit_of(cell) not in ("", "year", "decimal")):
        return Role(kind, is_numeric=True, senses=name_senses)
    part = "" if kind == "place" else _part_by_values(name_senses, values, is_numeric)
    is_plain = (
        is_known(name)
        and kind in ("numbers", "number", "code", "text")
        and "stamp" not in name_senses
    )
    if not part and is_plain and _part_by_name(name) not in fitting:
        # Even if its values are mistyped, or else a coarser column would be read in its place.
        part = _part_by_name(name)
    if _most(values, _has_foreign_month):
        if "month" in name_senses:
            part = "month"
        elif kind == "text":
            part = "date"
    if part and "stamp" in name_senses:
        return Role("note")
    edges = {"start", "end"} & name_senses
    # Symptoms have their own start, which is no period's.
    edge = next(iter(edges)) if part and len(edges) == 1 else ""
    is_time = part and (is_plain or not is_numeric)
    return Role("time" if is_time else kind, part, edge, is_numeric, name_senses)


def _years(cells: list[str]) -> list[float]:
    readings = Reading(), Reading(month_first=True)
    labels = [
        parse_label(cell, readings[0]) or parse_label(cell, readings[1]) for cell in _sample(cells)
    ]
    days = [label.value for label in labels if label and label.unit == "day"]
    return (1970 + np.array(days) / 365.25).tolist()


def without_birth_dates(table: Grid, roles: list[Role]) -> list[Role]:
    """Set aside dates of birth: those years earlier than another column's dates, and more spread."""
    dated = [column for column, role in enumerate(roles) if role.part == "date"]
    years = {
        column: column_years
        for column in dated
        if (column_years := _years(table.cells[:, column].tolist()))
    }

    def is_of_births(column: int) -> bool:
        return any(
            np.median(later) - np.median(years[column]) >= _LEAST_AGE
            and 0 < np.ptp(later) < np.ptp(years[column])
            for later in years.values()
        )

    return [
        Role("note") if c in years and is_of_births(c) else role for c, role in enumerate(roles)
    ]


def _roles(table: Grid, fitting: Collection[str]) -> list[Role]:
    roles = []
    for name, tag, column in zip(table.header, table.tags, table.cells.T, strict=True):
        cells = column.tolist()
        role = role_of(name, cells, fitting)
        if tag and role.kind in ("text", "numbers", "number"):
            role = role_of(tag, cells, fitting)
        roles.append(role)
    return roles


def roles_of(table: Grid) -> list[Role]:
    roles = _roles(table, (*PARTS, "date"))
    # A name alone gives a part of the time only if no column's values do.
    fitting = {role.part for role in roles if role.kind == "time" and role.part in PARTS}
    has_part_in_name_only = any(
        not role.part and _part_by_name(name)
        for role, name in zip(roles, table.header, strict=True)
    )
    if has_part_in_name_only or any(table.tags):
        roles = _roles(table, fitting)
    first = table.cells[:, 0].tolist()
    heading = tokens(table.header[0])
    is_serial = first[0] in ("0", "1") and first == [
        str(n + int(first[0])) for n in range(len(first))
    ]
    is_unnamed = heading in ((), ("unnamed", "0"), ("x",)) or roles[0].kind == "number"
    if (
        is_serial
        and len(roles) > 2
        and (is_unnamed or (roles[0].kind == "numbers" and len(first) > 4))
    ):
        roles[0] = Role("code", is_numeric=True)
    return roles
