"""Choose the columns of places and of counts, among those that the time leaves."""

import re
from collections.abc import Callable, Sequence
from itertools import takewhile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.errors import InputError, warn
from jaxmal.io.cases.counts import bare_number
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.roles import COUNTS, NOT_COUNTS, Role
from jaxmal.io.cases.vocabulary import is_known, is_missing, senses, tokens
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.grid import Table
from jaxmal.io.tables.headers import listed, option, words
from jaxmal.names import name_key

_MEASURES = {"cases", "positive", "subset", "disease", "number", "stratum", *NOT_COUNTS} - {"code"}
_AS_ROWS = f"if each row is one case, give {option('rows', True)}"


def only_one(table: Table, columns: list[int], what: str, remedy: str) -> int:
    if len(columns) > 1:
        raise InputError(
            f"{table.name}, row {table.header_row}: {what} could be in any of "
            f"{listed([table.header[c] for c in columns])}. Name the column: {remedy}."
        )
    return columns[0]


def _distinct(table: Table, *columns: int) -> int:
    return len(set(zip(*table.cells[:, columns].T, strict=True)))


def _unlike(table: Table, columns: list[int], plain: Callable[[str], str] = str) -> list[int]:
    """Without any column that only repeats an earlier one."""
    first: dict[tuple[str, ...], int] = {}
    for column in columns:
        first.setdefault(tuple(map(plain, table.cells[:, column])), column)
    return list(first.values())


def find_place(
    table: Table, roles: list[Role], columns: list[int], repeated: bool, options: Options
) -> int | None:
    """The column of places, if any. Only they explain why times are `repeated`."""
    chosen = set(map(name_key, options.wanted))
    named = [c for c in columns if roles[c].kind == "place" and any(table.cells[:, c])]
    text = [
        c for c in columns if roles[c].kind == "text" and name_key(table.header[c]) not in chosen
    ]
    # Numbers under "Zone" are counts, unless another column is, or they tell rows apart.
    is_coded = repeated or any(role.kind in COUNTS[:3] for role in roles)
    names = [c for c in named if not roles[c].is_numeric]
    codes = [c for c in named if c not in names and (is_coded or _distinct(table, c) == 1)]
    codes += [c for c in columns if roles[c].kind == "code" and "place" in roles[c].senses]
    # In a list of patients, text with no known name is as likely a person's.
    others = (
        []
        if options.rows
        else [
            c for c in text if repeated or (_distinct(table, c) == 1 and (c == 0 or len(text) == 1))
        ]
    )
    groups = [group for group in (names, codes, others) if group]
    # A column with one value throughout, such as the country, tells no places apart.
    varied = [[c for c in group if _distinct(table, c) > 1] for group in groups]
    found = next(filter(None, varied[: None if repeated else 1]), groups[0][-1:] if groups else [])
    if not found:
        return None
    if names and found[0] in others:
        return names[-1]  # The rows of one place differ in something else, which is reported.
    # Among regions and their districts, the rows are of the districts.
    finest = [c for c in found if _distinct(table, c) == _distinct(table, *found)]
    finest = _unlike(table, finest if finest and not options.rows else found)
    finest = [c for c in finest if "name" in roles[c].senses] or finest
    return only_one(table, finest, "the places", option("place"))


def _unlike_counts(table: Table, column: int, place: int | None, options: Options) -> str:
    """What the values of a column with no known name seem to be, if they are hardly counts."""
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
    table: Table, roles: list[Role], columns: list[int], place: int | None, options: Options
) -> int:
    columns = [c for c in columns if any(table.cells[:, c])] or columns
    at = f"{table.name}, row {table.header_row}"
    cases, subsets, numbers, unknown = ([c for c in columns if roles[c].kind == k] for k in COUNTS)
    # "cases" beside "severe" is all of them, but "confirmed" beside "severe" need not be.
    is_whole = len(cases) == 1 and not roles[cases[0]].senses & {"subset", "stratum"}
    totals = [c for c in numbers if "total" in roles[c].senses]
    found = cases + totals + ([] if is_whole else subsets) if cases or subsets else numbers
    if found := _unlike(table, found or unknown, lambda cell: bare_number(cell).replace(" ", "")):
        wide = f"; or, if each is a place, {option('wide', True)}" if place is None else ""
        column = only_one(table, found, "the counts", option("count") + wide)
        has_people = any(
            role.kind == "patient" or (role.is_numeric and role.kind == "stratum") for role in roles
        )
        seems = "" if column not in unknown else _unlike_counts(table, column, place, options)
        seems = seems or "a fact about a patient" * (column in unknown and has_people)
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
    raise InputError(
        f"{at} has no column of counts: {show(name)} seems to be {seems}. "
        + (
            f"To count the rows: {_AS_ROWS}. "
            if not seems.startswith(("a rate", "a running"))
            else ""
        )
        + f"If it does count cases, give {option('count', name)}."
    )


def find_tested(table: Table, roles: list[Role], count: int, is_named: bool) -> int | None:
    """The denominator of a survey. A count that the user names has one only if it is plain positives."""
    is_own = [name_key(name) for name in table.header if name][:5] == [
        "start",
        "end",
        "place",
        "count",
        "tested",
    ]
    said = roles[count].senses
    is_positive = "positive" in said and (not is_named or said <= {"positive", "number"})
    found = [c for c, role in enumerate(roles) if role.kind == "tested" and c != count]
    if not found or not (is_own or is_positive):
        return None
    # "RDT positive" goes with "RDT tested".
    shared = {c: len({*tokens(table.header[c])} & {*tokens(table.header[count])}) for c in found}
    found = [c for c in found if shared[c] == max(shared.values())]
    return only_one(table, found, "the number tested", option("tested"))


def _short_names(names: list[str]) -> list[str]:
    """Names without an indicator that they all share, as in "Confirmed cases Gaza"."""
    parts = [re.split(r"(?<=[\s_:.])(?=\w)", name) for name in names]
    for side in (1, -1):
        runs = zip(*(part[::side][:-1] for part in parts), strict=False)
        shared = [run[0] for run in takewhile(lambda run: len({*map(words, run)}) == 1, runs)]
        cut = max(
            (i for i, w in enumerate(shared, 1) if senses(w) & {"cases", "positive"}), default=0
        )
        if cut and len(names) > 1:
            return ["".join(part[::side][cut:][::side]).strip(" _:.-") for part in parts]
    return names


def are_places(names: list[str]) -> bool:
    """Whether columns of these names are places, and not different things counted in one place."""
    short = _short_names(names)

    def is_measure(name: str) -> bool:
        # "Children Hospital" and "Lower Shire" are places, but "under 5" is not.
        is_plain = short == names and senses(name) & {
            "cases",
            "positive",
            "rate",
            "population",
            "tested",
        }
        return bool(
            is_plain
            or (is_known(name) and senses(name) & _MEASURES and "place" not in senses(name))
        )

    return len(names) > 1 and not any(map(is_measure, short))


def column_places(table: Table, columns: list[int]) -> list[str]:
    names = [table.header[c] for c in columns]
    if "" in names:
        raise InputError(
            f"{table.name}, row {table.header_row}, column {table.letters[columns[names.index('')]]}"
            ": the name is blank. Fill in the place, or delete its values."
        )
    names, repeats = _short_names(names), []
    taken = set(map(name_key, names))
    seen = set()
    for i, name in enumerate(names):
        if name_key(name) in seen:
            number = next(
                n for n in range(2, len(names) + 2) if name_key(f"{name} ({n})") not in taken
            )
            names[i] = f"{name} ({number})"
            taken.add(name_key(names[i]))
            repeats.append(f"column {table.letters[columns[i]]} as {show(names[i])}")
        seen.add(name_key(name))
    if repeats:
        warn(
            f"{table.name}, row {table.header_row}: some column names are repeated, and are kept "
            f"apart: {', '.join(repeats[:10])}{', ...' if repeats[10:] else ''}. Rename them."
        )
    return names


def row_places(table: Table, columns: Sequence[int]) -> tuple[list[str], NDArray[np.intp]]:
    """The places in their first spelling, and the one in each row."""
    if not table.cells[:, columns].any():
        return [""], np.zeros((1, 1), np.intp)
    if (blank := table.cells[:, columns] == "").any():
        row, at = np.argwhere(blank)[0]
        raise InputError(
            f"{table.where(row, columns[at])}: the place is blank. Fill it in; a merged cell fills "
            "only its first row."
        )
    cells = table.cells[:, columns[0]]
    for column in columns[1:]:
        cells = cells + " / " + table.cells[:, column]
    codes, spellings = pd.factorize(cells)
    keys = [name_key(name) for name in spellings]
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    return [str(name) for name in spellings[first]], same[codes][:, None]
