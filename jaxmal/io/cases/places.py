"""Which columns name a table's places, and the place of each row.

A word in a header is not enough: a place has to vary, and `roles` has checked that its values look
like names or codes.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.errors import InputError, warn
from jaxmal.io.cases.columns import only_one, without_copies
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.roles import COUNTS, NOT_COUNTS, Role
from jaxmal.io.cases.vocabulary import is_known, senses
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import listed, option, words
from jaxmal.names import WITHIN, name_key

_MEASURES = {"cases", "positive", "subset", "disease", "number", "stratum", *NOT_COUNTS} - {"code"}


def _distinct(table: Grid, *columns: int) -> int:
    """Count the distinct rows of these columns, as names are matched."""
    rows = set(zip(*table.cells[:, columns].T, strict=True))
    return len({tuple(map(name_key, row)) for row in rows})


def is_region_of(table: Grid, region: int, place: int) -> bool:
    """Whether the column `region` groups the places, of which at most half may be in several."""
    is_upper = ["upper" in senses(table.header[column]) for column in (region, place)]
    regions, places = _distinct(table, region), _distinct(table, place)
    is_coarser = regions < places or (regions == places and is_upper == [True, False])
    pairs = pd.DataFrame(table.cells[:, [region, place]], dtype=object).drop_duplicates()
    pairs = pairs[(pairs != "").all(axis=1)].map(name_key)
    is_in_one = pairs.groupby(1)[0].nunique() == 1
    return is_coarser and is_upper != [False, True] and is_in_one.mean() >= 0.5


def finest(table: Grid, columns: Sequence[int]) -> list[int]:
    """Drop each column that only holds the regions of another."""
    return [c for c in columns if not any(is_region_of(table, c, other) for other in columns)]


def _candidates(
    table: Grid, roles: list[Role], columns: list[int], repeated: bool, options: Options
) -> tuple[list[int], list[int], list[int]]:
    """List the columns of place names, of place codes, and of other text that could be places."""
    chosen = set(map(name_key, options.wanted))
    named = [c for c in columns if roles[c].kind == "place" and any(table.cells[:, c])]
    names = [c for c in named if not roles[c].is_numeric]
    # Numbers under "Zone" are counts, unless another column is, or they tell rows apart.
    is_coded = repeated or any(role.kind in COUNTS[:3] for role in roles)
    codes = [c for c in named if c not in names and (is_coded or _distinct(table, c) == 1)]
    codes += [c for c in columns if roles[c].kind == "code" and "place" in roles[c].senses]
    if options.rows:
        # In a list of patients, text with no known name is as likely a person's.
        return names, codes, []
    text = [
        c for c in columns if roles[c].kind == "text" and name_key(table.header[c]) not in chosen
    ]
    others = [
        c for c in text if repeated or (_distinct(table, c) == 1 and (c == 0 or len(text) == 1))
    ]
    if repeated and all(_distinct(table, c) == 1 for c in names):
        names += [c for c in text if "name" in roles[c].senses and _distinct(table, c) > 1]
    return names, codes, [c for c in others if c not in names]


def find_place(
    table: Grid, roles: list[Role], columns: list[int], repeated: bool, options: Options
) -> int | None:
    """Find the column of places, if there is one. Only they explain why times are `repeated`."""
    names, codes, others = _candidates(table, roles, columns, repeated, options)
    groups = [group for group in (names, codes, others) if group]
    if not groups:
        return None
    # A column with one value throughout, such as the country, tells no places apart.
    varied = [[c for c in group if _distinct(table, c) > 1] for group in groups]
    candidates = next(filter(None, varied if repeated else varied[:1]), groups[0][-1:])
    if names and candidates[0] in others:
        # The rows of one place differ in something else, which is reported later.
        return names[-1]
    if not options.rows:
        # Among regions and their districts, the rows are of the districts.
        most_distinct = [
            c for c in candidates if _distinct(table, c) == _distinct(table, *candidates)
        ]
        candidates = finest(table, most_distinct or candidates)
    candidates = without_copies(table, candidates)
    candidates = [c for c in candidates if "name" in roles[c].senses] or candidates
    return only_one(table, candidates, "the places", option("place"))


def with_places_filled(
    table: Grid, columns: Sequence[int], order: NDArray[np.generic] | None = None
) -> Grid:
    """Carry a place that is written once, as in a merged cell, down over the rows below it.

    That is safe only if no name is written again, and times keep their `order` under each.
    """
    cells = table.cells.copy() if (table.cells[:, columns] == "").any() else table.cells
    for column in columns:
        is_named = cells[:, column] != ""
        # A lone blank is more likely a slip.
        if (~is_named).sum() < 2 or not is_named[0]:
            continue
        named = [
            tuple(map(name_key, row))
            for row in cells[is_named][:, columns[: columns.index(column) + 1]]
        ]
        steps = np.zeros(1) if order is None else np.diff(order.astype(float))[~is_named[1:]]
        is_in_order = column != columns[-1] or (steps >= 0).all() or (steps <= 0).all()
        if len(set(named)) == len(named) and is_in_order and (steps.any() or column != columns[-1]):
            cells[:, column] = cells[is_named, column][np.cumsum(is_named) - 1]
    return replace(table, cells=cells)


def _joined(table: Grid, columns: Sequence[int]) -> NDArray[np.object_]:
    names = table.cells[:, columns[0]]
    for column in columns[1:]:
        names = names + WITHIN + table.cells[:, column]
    return names


def _kept_apart(table: Grid, place: int, regions: Sequence[int]) -> NDArray[np.object_]:
    """Give each row's place, with its region in front where one name is in several."""
    names = table.cells[:, place]
    for region in sorted(regions, key=lambda column: _distinct(table, column)):
        if not is_region_of(table, region, place):
            continue
        filled = with_places_filled(table, [region, place])
        rows = pd.DataFrame({"name": names, "region": filled.cells[:, region]}, dtype=object)
        keys = rows.apply(lambda column: column.map({cell: name_key(cell) for cell in set(column)}))
        regions_of_name = keys["region"].mask(keys["region"] == "").groupby(keys["name"])
        is_shared = (regions_of_name.transform("nunique") > 1).to_numpy()
        if is_shared.any():
            names = np.where(is_shared, filled.cells[:, region] + WITHIN + names, names)
            warn(
                f"{table.name}: one name is in several of {show(table.header[region])}, so these are "
                f"kept apart: {listed(list(dict.fromkeys(names[is_shared])))}."
            )
    return names


def row_places(
    table: Grid, columns: Sequence[int], regions: Sequence[int] = ()
) -> tuple[list[str], NDArray[np.intp]]:
    """Give the places in their first spelling, and the one in each row.

    `regions` are further columns that may tell apart two places of one name.
    """
    if not table.cells[:, columns].any():
        return [""], np.zeros((1, 1), np.intp)
    if (blank := table.cells[:, columns] == "").any():
        row, at = np.argwhere(blank)[0]
        raise InputError(
            f"{table.where(row, columns[at])}: the place is blank. Fill it in; a merged cell fills "
            "only its first row."
        )
    cells = (
        _kept_apart(table, columns[0], regions) if len(columns) == 1 else _joined(table, columns)
    )
    codes, spellings = pd.factorize(cells)
    keys = [name_key(name) for name in spellings]
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    return [str(name) for name in spellings[first]], same[codes][:, None]


def region_columns(roles: Sequence[Role], place: Sequence[int]) -> list[int]:
    return [c for c, role in enumerate(roles) if role.kind == "place" and c not in place]


def place_in_each_row(
    table: Grid, roles: Sequence[Role], columns: Sequence[int]
) -> tuple[list[str], list[int]]:
    """Name the rows of a table that has no periods, such as one of districts, by some of `columns`.

    Also give the columns that were used, with that of the names last. With none, the names are blank.
    """
    named = [c for c in columns if name_key(table.header[c]) == "district"]
    places = [c for c in columns if roles[c].kind == "place" and any(table.cells[:, c])]
    texts = [
        c for c in columns if not roles[c].is_numeric and roles[c].kind not in ("time", "note")
    ]
    most = max((_distinct(table, c) for c in places), default=0)
    places += [c for c in texts if roles[c].kind == "text" and _distinct(table, c) > most]

    def fitness(column: int) -> tuple[bool, ...]:
        role = roles[column]
        return role.kind == "place", not role.is_numeric, "upper" not in role.senses

    candidates = named or finest(table, places) or texts[:1] or list(columns[:1])
    if not candidates:
        return [""] * len(table.rows), []
    place = max(candidates, key=fitness)
    regions = [c for c in columns if c != place and roles[c].kind == "place"]
    return _kept_apart(table, place, regions).tolist(), [*regions, place]


def _short_names(names: list[str]) -> list[str]:
    """Strip an indicator that all the names share, as in "Confirmed cases Gaza"."""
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
        measures = {"cases", "positive", "rate", "population", "tested"}
        is_plain = short == names and senses(name) & measures
        return bool(
            is_plain
            or (is_known(name) and senses(name) & _MEASURES and "place" not in senses(name))
        )

    return len(names) > 1 and not any(map(is_measure, short))


def column_places(table: Grid, columns: list[int]) -> list[str]:
    names = [table.header[c] for c in columns]
    if "" in names:
        raise InputError(
            f"{table.name}, row {table.header_row}, column {table.letters[columns[names.index('')]]}"
            ": the name is blank. Fill in the place, or delete its values."
        )
    names = _short_names(names)
    repeats = []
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
