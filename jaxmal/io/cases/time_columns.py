"""Find the columns that give a table's times, and read them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmal.dates import add_days
from jaxmal.errors import InputError
from jaxmal.io.cases.dates import MONTHS, parse_label
from jaxmal.io.cases.periods import Times, join_ends, read_times
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Table
from jaxmal.io.tables.headers import find_column, fold, listed, option, role, with_role, words

Columns = tuple[int, ...]
_PARTS = {"month": "M", "week": "W", "quarter": "Q"}
_ROLES = {"year", "day", "start", "end", "time", *_PARTS}
_VAGUE = {"t", "data", "pe", "an", "mon", "from", "to"}  # T may be a temperature.
_BARE = re.compile(r"(?:[mwqts]|wk|week|sem|semana|semaine)?[ .]*(\d\d?)(?:[.,]0+)?")
_ENDING = {"end", "ending", "ended", "fim", "fin"}


def is_time(cell: str) -> bool:
    return bool(parse_label(cell) or parse_label(cell, month_first=True))


def time_like(table: Table) -> set[int]:
    """Columns that describe the time, whether or not it is read from them."""
    found = set()
    for column, name in enumerate(table.header):
        cell = _sample(table, column)
        named = role(name) in _ROLES or words(name) in (("start", "year"), ("end", "year"))
        if fold(name) in _VAGUE and looks_numeric(cell):
            named = is_time(cell)
        if named or (not looks_numeric(cell) and is_time(cell)):
            found.add(column)
    return found


def find_time(table: Table, time: str | Sequence[str] | None) -> list[Columns]:
    """The sets of columns that could give the time, finest first."""
    years = with_role(table, "year")
    if time is not None:
        if isinstance(time, str):
            time = [time] if fold(time) in map(fold, table.header) else time.split(",")
        named = [find_column(table, name, "time") for name in time]
        if not 1 <= len(named) <= 3:
            raise InputError(f"time is {time!r}. Name one column, or the year, month and day.")
        if len(named) == len(years) == 1 and named != years and _is_bare(table, named[0]):
            named = years + named
        order = {"year": -1, "start": -1, "day": 1, "end": 1}
        return [tuple(sorted(named, key=lambda c: order.get(role(table.header[c]) or "", 0)))]
    found: list[Columns] = [
        (start, end) for start in with_role(table, "start") for end in with_role(table, "end")
    ]
    paired = {column for pair in found for column in pair}
    singles = [c for c in sorted(time_like(table) - paired) if _sample(table, c)]
    bare = [c for c in singles if c not in years and _is_bare(table, c)]
    days = [c for c in bare if role(table.header[c]) == "day"]
    for column in sorted(bare, key=lambda c: "WMQ-".index(_part(table, c) or "-")):
        if (part := _part(table, column)) and years:
            found += [(year, column, *(days[:1] if part == "M" else [])) for year in years]
    dated = [c for c in singles if c not in bare and is_time(_sample(table, c))]
    if not found and {*dated} <= {*years}:  # A mistyped date must not leave the year alone.
        dated = [c for c in singles if role(table.header[c]) == "time"][:1] or dated
    found += [(c,) for c in dated if words(table.header[c])[-1:] != ("year",) or not paired]
    if not found:
        first = [0] if is_time(_sample(table, 0)) else []
        found = [(c,) for c in singles or with_role(table, "time") or first]
    if not found:
        raise InputError(
            f"{table.name}, row {table.header_row}: none of {listed(table.header)} is known as "
            f"the date or period. Name its column: {option('time')}."
        )
    return sorted(found, key=lambda c: -len(set(zip(*table.cells[:, c].T, strict=True))))


def read_time(table: Table, choices: list[Columns], dates: str | None) -> Times:
    """The times in the first choice of columns, which the others must not contradict."""
    times = _read(table, choices[0], dates)
    for columns in choices[1:]:
        try:
            other = _read(table, columns, dates)
        except InputError:
            continue  # Exports repeat the period in forms that are only meant for people.
        # A week can begin in the month or year before its own.
        apart = (other.start > _reach(times)) | (times.start > _reach(other))
        if apart.any() and "yearly" not in (times.kind, other.kind):
            row = int(apart.argmax())
            raise InputError(
                f"{times.cell(row)} disagrees with {show(' '.join(table.cells[row, columns]))} in "
                f"column {show(table.header[columns[-1]])}. Correct it, or name the column to "
                f"use: {option('time')}."
            )
    return times


def _reach(times: Times) -> np.ndarray:
    weekly = (times.end - times.start).astype(int) <= 7
    return add_days(times.end, 371 if times.kind == "years" else np.where(weekly, 6, -1))


def _sample(table: Table, column: int) -> str:
    return next(filter(None, table.cells[:, column]), "")


def _is_bare(table: Table, column: int) -> bool:
    """Whether the column holds months, weeks or days without their year."""
    cell = fold(_sample(table, column))
    if role(table.header[column]) in _PARTS and not is_time(cell):
        return True  # Even if mistyped, or the year alone would be read.
    return cell.rstrip(".") in MONTHS or bool(_BARE.fullmatch(cell))


def _part(table: Table, column: int) -> str | None:
    if fold(_sample(table, column)).rstrip(".") in MONTHS:
        return "M"
    return _PARTS.get(role(table.header[column]) or "")


def whole_year(cell: str) -> str:
    """A year's four digits, without what number formats add."""
    return re.sub(r"^([12])[., '\u00a0\u202f]?(\d{3})(?:[.,]0+)?$", r"\1\2", cell)


def _read(table: Table, columns: Columns, dates: str | None) -> Times:
    def cell(row: int) -> str:
        cells = table.cells[row, columns].tolist()
        column = columns[cells.index("") if "" in cells else min(1, len(columns) - 1)]
        return f"{table.where(row, column)}: {show(' '.join(cells) if all(cells) else '')}"

    name = table.header[columns[0]]
    if len(columns) == 1:
        texts = table.cells[:, columns[0]].tolist()
        if role(name) == "month":
            names = {str(number): month for month, number in MONTHS.items()}
            texts = [names.get(_number(text), text) for text in texts]
        elif role(name) == "year":
            texts = list(map(whole_year, texts))
        weeks = role(name) == "week" or bool({"week", "semana", "semaine"} & set(words(name)))
        times = read_times(texts, cell, dates, weeks or "".join(words(name)) == "yearweek")
        return replace(times, ending=bool(_ENDING & set(words(name))) or "ending" in fold(name))
    if not _is_bare(table, columns[1]):
        # Read as one run, so that a date in either column settles the order in both.
        size = len(table.rows)

        def either(i: int) -> str:
            row, column = i % size, columns[i // size]
            return f"{table.where(row, column)}: {show(table.cells[row, column])}"

        return join_ends(read_times(table.cells[:, columns[:2]].T.ravel().tolist(), either, dates))
    if not (part := _part(table, columns[1])):
        raise InputError(f"{cell(0)} could be a month or a week. Call the column month or week.")

    def join(year: str, within: str, *day: str) -> str:
        if not (year and within and all(day)):
            return ""
        number = _number(within)
        marker = part if number.isdigit() and not day else ""
        return " ".join([whole_year(year), marker + number, *map(_number, day)])

    rows = list(zip(*table.cells[:, columns].T, strict=True))
    joined = {row: join(*row) for row in set(rows)}
    return read_times([joined[row] for row in rows], cell, dates)


def _number(cell: str) -> str:
    match = _BARE.fullmatch(cell.casefold())
    return str(int(match[1])) if match else cell
