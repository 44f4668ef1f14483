"""Choose the column of counts, among those that the time and the places leave."""

import re
from collections.abc import Callable

import numpy as np

from jaxmal.errors import InputError
from jaxmal.io.cases.counts import bare_number
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.roles import COUNTS, NOT_COUNTS, Role
from jaxmal.io.cases.vocabulary import is_missing, tokens
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import listed, option
from jaxmal.names import name_key

_AS_ROWS = f"if each row is one case, give {option('rows', True)}"


def only_one(table: Grid, columns: list[int], what: str, remedy: str) -> int:
    if len(columns) > 1:
        raise InputError(
            f"{table.name}, row {table.header_row}: {what} could be in any of "
            f"{listed([table.header[c] for c in columns])}. Name the column: {remedy}."
        )
    return columns[0]


def _distinct(table: Grid, *columns: int) -> int:
    return len(set(zip(*table.cells[:, columns].T, strict=True)))


def without_copies(table: Grid, columns: list[int], plain: Callable[[str], str] = str) -> list[int]:
    """Drop each column that only repeats an earlier one."""
    first: dict[tuple[str, ...], int] = {}
    for column in columns:
        first.setdefault(tuple(map(plain, table.cells[:, column])), column)
    return list(first.values())


def _unlike_counts(table: Grid, column: int, place: int | None, options: Options) -> str:
    """Say what the values of a column with no known name seem to be, if they are hardly counts."""
    cells = [cell for cell in table.cells[:, column] if not is_missing(cell)]
    if not options.fractions and any(
        re.search(r"%|[.,]\d?[1-9]$|[.,]\d{3,}[1-9]$", c) for c in cells
    ):
        return f"a rate or a measure, since it is not whole (see {option('fractions', 'keep')})"
    is_serial = len(cells) > 4 and all(map(str.isdecimal, cells))
    if is_serial and (np.diff([int(cell[-15:]) for cell in cells]) == 1).all():
        return "a serial number"
    is_long = len({*map(len, cells)}) == 1 and len(cells[0]) > 3 and cells[0].isdigit()
    places = 1 if place is None else _distinct(table, place)
    is_fixed = len(cells) >= 3 * places and len(set(cells)) <= places and min(map(len, cells)) > 2
    if any(re.fullmatch(r"0\d+", cell) for cell in cells) or is_fixed:
        return "a code"
    return "a code" if is_long and len(cells[0]) > 8 else ""


def find_count(
    table: Grid, roles: list[Role], columns: list[int], place: int | None, options: Options
) -> int:
    columns = [c for c in columns if any(table.cells[:, c])] or columns
    at = f"{table.name}, row {table.header_row}"
    cases, subsets, numbers, unknown = ([c for c in columns if roles[c].kind == k] for k in COUNTS)
    # "cases" beside "severe" is all of them, but "confirmed" beside "severe" need not be.
    is_whole = len(cases) == 1 and not roles[cases[0]].senses & {"subset", "stratum"}
    totals = [c for c in numbers if "total" in roles[c].senses]
    parts = [] if is_whole else subsets
    candidates = cases + totals + parts if cases or subsets else numbers
    candidates = without_copies(
        table, candidates or unknown, lambda cell: bare_number(cell).replace(" ", "")
    )
    if candidates:
        wide = f"; or, if each is a place, {option('wide', True)}" if place is None else ""
        column = only_one(table, candidates, "the counts", option("count") + wide)
        has_people = any(
            role.kind == "patient" or (role.is_numeric and role.kind == "stratum") for role in roles
        )
        if column not in unknown:
            return column
        seems = _unlike_counts(table, column, place, options)
        if not seems and has_people:
            seems = "a fact about a patient"
        if not seems:
            return column
    elif others := [c for c in columns if roles[c].kind in NOT_COUNTS]:
        column = min(others, key=lambda c: roles[c].kind == "code")
        seems = NOT_COUNTS[roles[column].kind]
    else:
        raise InputError(
            f"{at}: none of {listed(table.header)} is known as a column of counts. Name it: "
            f"{option('count')}; or, {_AS_ROWS}."
        )
    name = table.header[column]
    is_rate_or_total = seems.startswith(("a rate", "a running"))
    as_rows = "" if is_rate_or_total else f"To count the rows: {_AS_ROWS}. "
    raise InputError(
        f"{at} has no column of counts: {show(name)} seems to be {seems}. {as_rows}"
        f"If it does count cases, give {option('count', name)}."
    )


def find_tested(table: Grid, roles: list[Role], count: int, is_named: bool) -> int | None:
    """Find a survey's denominator. A count that the user names has one only if it is plain positives."""
    keys = [name_key(name) for name in table.header if name]
    is_saved_survey = keys[:5] == ["start", "end", "place", "count", "tested"]
    count_senses = roles[count].senses
    is_positive = "positive" in count_senses and (
        not is_named or count_senses <= {"positive", "number"}
    )
    candidates = [c for c, role in enumerate(roles) if role.kind == "tested" and c != count]
    if not candidates or not (is_saved_survey or is_positive):
        return None
    # "RDT positive" goes with "RDT tested".
    shared = {
        c: len({*tokens(table.header[c])} & {*tokens(table.header[count])}) for c in candidates
    }
    candidates = [c for c in candidates if shared[c] == max(shared.values())]
    return only_one(table, candidates, "the number tested", option("tested"))
