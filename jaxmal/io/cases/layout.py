"""Where a case table keeps its counts, and the time and the place of each."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.errors import InputError, ResultWarning
from jaxmal.io.cases.counts import is_missing
from jaxmal.io.cases.dates import parse_label
from jaxmal.io.cases.periods import Times, read_times
from jaxmal.io.cases.time_columns import find_time, is_time, read_time, time_like, whole_year
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Table
from jaxmal.io.tables.headers import (
    TOTALS,
    find_column,
    listed,
    name_key,
    option,
    role,
    with_role,
    words,
)
from jaxmal.io.tables.numeric import check_rows

_CASES = (
    "case cases caso casos cas count counts malaria paludisme confirmed confirmados confirmes "
    "positive positives positivos positifs rdt tdr microscopy"
)
_NOT_CASES = (
    "population pop populacao rain rainfall precip precipitation chuva pluie temp temperature "
    "humidity lat latitude lon longitude id uid code codigo tested tests examined testados testes "
    "examinados death deaths obitos deces incidence incidencia prevalence rate taxa taux"
)
_KINDS = (
    "value valor valeur n number suspected suspeitos presumed clinical severe treated imported "
    "indigenous admissions inpatient outpatient negative age ages years under over u menores "
    "maiores anos ans adults children male males female females sex sexo sexe pregnant pf pv "
    "falciparum vivax observed reported predicted expected mean lower upper nets itn irs coverage "
    "season"
)
CASES, NOT_CASES = frozenset(_CASES.split()), frozenset(_NOT_CASES.split())
MEASURES = CASES | NOT_CASES | frozenset(_KINDS.split())
# What `jaxmal data` writes for a survey.
_OWN_SURVEY = ["start", "end", "place", "count", "tested"]


@dataclass(frozen=True, eq=False)
class Layout:
    """The counts are `table.cells[:, columns]`. The arrays broadcast to that shape."""

    table: Table
    columns: list[int]
    times: Times
    time: NDArray[np.intp]
    """Positions in `times`."""
    names: list[str]
    place: NDArray[np.intp]
    """Positions in `names`."""
    tested: int | None = None


def find_layout(
    table: Table,
    time: str | Sequence[str] | None,
    place: str | None,
    count: str | None,
    tested: str | None,
    wide: bool,
    dates: str | None,
) -> Layout:
    if wide and (count or tested):
        raise InputError("wide takes every column of numbers. Leave out count and tested, or wide.")
    check_rows(table)
    table = _without_footnotes(table)
    given = {"place": place, "count": count, "tested": tested}
    at = {key: find_column(table, name, key) for key, name in given.items() if name}
    periods = [c for c, name in enumerate(table.header) if is_time(name) and c not in at.values()]
    if 0 in periods and 0 in time_like(table):
        raise InputError(
            f"{table.name}, row {table.header_row}: {show(table.header[0])} is a time, not the "
            "name of a column. Put a row of names, such as date, place and cases, above the values."
        )
    down = [c for c in sorted(time_like(table) - {*periods}) if role(table.header[c])]
    across = len(periods) > 1 or not time_like(table) - {*periods}
    if periods and across and not count:
        if isinstance(time, str):
            down = [find_column(table, time, "time")]
        # Years across take months down the side, and months take years.
        wanted = {"year": "month", "name": "year"}.get(_unit(table.header[periods[0]]), "")
        other = next((c for c in down if time or role(table.header[c]) == wanted), None)
        if not down or (
            wanted and other is not None and _unit(table.cells[0, other]) in ("", "name", "year")
        ):
            return _by_period(table, periods, at.get("place"), other, dates)
    plainly = len(periods) > 1 or any(looks_numeric(table.header[c]) for c in periods)
    if plainly and not (count or wide):
        raise InputError(
            f"{table.name}, row {table.header_row}: {listed(table.header)} has times both across "
            "and down. Put them in one column; or, if those across are places, "
            "give wide=True in Python, --wide on the command line."
        )
    choices = find_time(table, time)
    table = _without_total_rows(table, choices[0])
    times = read_time(table, choices, dates)
    rest = _others(table, time_like(table).union(choices[0], at.values()))
    rows = np.arange(len(table.rows))[:, None]
    repeated = pd.Index(times.start).has_duplicates
    where = at["place"] if place else _find_place(table, rest, repeated)
    numeric = [c for c in rest if c != where and _holds_counts(table, c)]
    if where is not None:
        numeric = [c for c in numeric if role(table.header[c]) != "place"]
    if "count" not in at and numeric and (wide or (where is None and _are_places(table, numeric))):
        if where is not None:
            raise InputError(
                f"{table.name} has its places in column {show(table.header[where])}, so its other "
                f"columns are not places. Leave out wide, and name the counts: {option('count')}."
            )
        return Layout(
            table, numeric, times, rows, _column_places(table, numeric), np.arange(len(numeric))
        )
    column = at["count"] if count else _find_count(table, numeric, where is None)
    denominator = at.get("tested")
    own = [name_key(name) for name in table.header if name][:5] == _OWN_SURVEY
    if denominator is None and (own or role(table.header[column]) == "positive"):
        found = with_role(table, "tested")
        denominator = _only(table, found, "the number tested", option("tested")) if found else None
    return Layout(table, [column], times, rows, *_row_places(table, where), denominator)


def _unit(cell: str) -> str:
    return label.unit if (label := parse_label(cell)) else ""


def _by_period(
    table: Table, periods: list[int], place: int | None, down: int | None, dates: str | None
) -> Layout:
    """A column for each period. Months across may have years `down` the side, or the reverse."""
    rest = _others(table, {*periods, *(c for c in (place, down) if c is not None)})
    if place is None:
        keys = np.zeros(len(table.rows)) if down is None else table.cells[:, down]
        place = _find_place(table, rest, pd.Index(keys).has_duplicates)
    left = [c for c in rest if c != place and _holds_counts(table, c) and any(table.cells[:, c])]
    for column in left:
        if periods[0] < column < periods[-1] or re.search(r"\d", table.header[column]):
            name = set(words(table.header[column]))
            if not name & (TOTALS | NOT_CASES) and role(table.header[column]) != "place":
                periods = sorted([*periods, column])  # Mistyped, so it is reported below.
    if unused := [table.header[c] for c in left if c not in periods]:
        _warn(f"{table.name}: the columns {listed(unused)} are not periods, and are left out.")
    texts = [table.header[c] for c in periods]
    positions = np.arange(len(periods))[None]
    if down is not None:
        table = _without_total_rows(table, [down])
        given = table.cells[:, down]
        texts = [f"{whole_year(a)} {whole_year(b)}" if a else "" for a in given for b in texts]
        positions = np.arange(len(texts)).reshape(len(given), -1)

    def cell(i: int) -> str:
        row = table.rows[i // len(periods)] if down is not None else table.header_row
        column = table.letters[periods[i % len(periods)]]
        return f"{table.name}, row {row}, column {column}: {show(texts[i])}"

    times = read_times(texts, cell, dates)
    return Layout(table, periods, times, positions, *_row_places(table, place))


def _warn(message: str) -> None:
    warnings.warn(message, ResultWarning, stacklevel=5)


def _keep(table: Table, rows: slice | NDArray[np.bool_]) -> Table:
    table = replace(table, cells=table.cells[rows], rows=table.rows[rows])
    check_rows(table)
    return table


def _without_footnotes(table: Table) -> Table:
    def is_note(row: NDArray[np.object_]) -> bool:
        return not any(row[1:]) and not looks_numeric(row[0]) and not is_time(row[0])

    notes = sum(1 for _ in takewhile(is_note, table.cells[:0:-1]))
    return _keep(table, slice(len(table.rows) - notes))


def _without_total_rows(table: Table, columns: Sequence[int]) -> Table:
    cells = pd.DataFrame(table.cells[:, columns], dtype=object)
    totals = [cell for cell in set(table.cells[:, columns].flat) if TOTALS & set(words(cell))]
    rows = cells.isin(totals).any(axis=1).to_numpy()
    if rows.any():
        _warn(
            f"{table.name}, row {table.rows[rows.argmax()]}: a total is not a period. Rows of "
            f"totals left out: {rows.sum()}."
        )
    return _keep(table, ~rows) if rows.any() else table


def _others(table: Table, used: set[int]) -> list[int]:
    """The columns still to be explained, without notes and row numbers."""
    first = table.cells[:, 0].tolist()
    if words(table.header[0]) in ((), ("unnamed", "0"), ("x",), ("no",), ("index",), ("row",)):
        counted = first[0] in "01" and first == [
            str(i + (first[0] == "1")) for i in range(len(first))
        ]
        used = used | {0} if counted else used
    return [c for c, name in enumerate(table.header) if c not in used and role(name) != "note"]


def _holds_counts(table: Table, column: int) -> bool:
    cells = set(table.cells[:, column])
    return any(map(looks_numeric, cells)) or all(
        is_missing(cell) or re.fullmatch(r"[<>]=? ?\d+|\d+ \w+", cell) for cell in cells
    )


def _only(table: Table, columns: list[int], what: str, remedy: str) -> int:
    if len(columns) > 1:
        raise InputError(
            f"{table.name}, row {table.header_row}: {what} could be in any of "
            f"{listed([table.header[c] for c in columns])}. Name the column: {remedy}."
        )
    return columns[0]


def _find_place(table: Table, columns: list[int], repeated: bool) -> int | None:
    """The column of places, if any. Only they explain why times are `repeated`."""
    text = [c for c in columns if not _holds_counts(table, c)]
    named = [c for c in columns if role(table.header[c]) == "place"]
    # Numbers under "Zone" are counts, unless another column is, or they tell rows apart.
    coded = repeated or any(MEASURES & set(words(name)) for name in table.header)
    found = [c for c in named if c in text or coded or len(set(table.cells[:, c])) == 1]
    found = found or [
        c
        for c in text
        if not MEASURES & set(words(table.header[c]))
        and (repeated or (len(set(table.cells[:, c])) == 1 and (c == 0 or len(text) == 1)))
    ]
    if not found:
        return None
    found = [c for c in found if any(table.cells[:, c])] or found[:1]
    # A column with one value throughout, such as the country, tells no places apart.
    varied = [c for c in found if len(set(table.cells[:, c])) > 1] or found[-1:]
    return _only(table, varied, "the places", option("place"))


def _find_count(table: Table, columns: list[int], could_be_wide: bool) -> int:
    columns = [c for c in columns if any(table.cells[:, c])] or columns
    possible = [c for c in columns if not NOT_CASES & set(words(table.header[c]))]
    if not possible:
        raise InputError(
            f"{table.name}, row {table.header_row}: none of {listed(table.header)} is known as a "
            f"column of counts. Name it: {option('count')}."
        )
    wide = "; or, if each is a place, wide=True in Python, --wide on the command line"
    return _only(table, possible, "the counts", option("count") + (wide if could_be_wide else ""))


def _short_names(names: list[str]) -> list[str]:
    """Names without an indicator that they all share, as in "Confirmed cases Gaza"."""
    parts = [re.split(r"(?<=[\s_:.])(?=\w)", name) for name in names]
    for side in (1, -1):
        runs = zip(*(part[::side][:-1] for part in parts), strict=False)
        shared = [run[0] for run in takewhile(lambda run: len({*map(words, run)}) == 1, runs)]
        cut = max((i for i, word in enumerate(shared, 1) if CASES & set(words(word))), default=0)
        if cut and len(names) > 1:
            return ["".join(part[::side][cut:][::side]).strip(" _:.-") for part in parts]
    return names


def _are_places(table: Table, columns: list[int]) -> bool:
    """Whether these columns are places, and not different things counted in one place."""
    names = [table.header[c] for c in columns]
    short = _short_names(names)
    # After a shared indicator, "Children Hospital" is a place but "under 5" is not.
    test = any if short == names else all
    named = ([w in MEASURES for w in words(name) if not w.isdigit()] for name in short)
    return len(names) > 1 and not any(test(known) for known in named)


def _column_places(table: Table, columns: list[int]) -> list[str]:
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
        _warn(
            f"{table.name}, row {table.header_row}: some column names are repeated, and are kept "
            f"apart: {', '.join(repeats[:10])}{', ...' if repeats[10:] else ''}. Rename them."
        )
    return names


def _row_places(table: Table, column: int | None) -> tuple[list[str], NDArray[np.intp]]:
    """The places in their first spelling, and the one in each row."""
    if column is None or not any(cells := table.cells[:, column]):
        return [""], np.zeros((1, 1), np.intp)
    if (blank := cells == "").any():
        raise InputError(
            f"{table.where(int(blank.argmax()), column)}: the place is blank. Fill it in; a merged "
            "cell fills only its first row."
        )
    codes, spellings = pd.factorize(cells)
    keys = [name_key(name) for name in spellings]
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    return [str(name) for name in spellings[first]], same[codes][:, None]
