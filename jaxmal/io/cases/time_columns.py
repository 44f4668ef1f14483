"""Find the columns that give a table's times, and read them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmal.dates import add_days
from jaxmal.errors import InputError
from jaxmal.io.cases.calendars import check_calendar, other_calendar, title_year, warn_of_weeks
from jaxmal.io.cases.dates import MONTHS, is_time, part_of_year, unit_of
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.periods import Times, elapsed_times, join_ends, read_times
from jaxmal.io.cases.roles import Role
from jaxmal.io.cases.vocabulary import is_known, is_missing, senses
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import find_column, listed, option
from jaxmal.io.tables.numbers import parse_numbers
from jaxmal.names import fold

Columns = tuple[int, ...]
_WITHIN_YEAR = ("week", "month", "quarter")


class When(NamedTuple):
    """Columns that give the time together: a whole one, or a year, a part of it and perhaps a day."""

    columns: Columns
    #: The same for each period's end, if the table has that too.
    ends: Columns = ()

    @property
    def used(self) -> Columns:
        return tuple(dict.fromkeys((*self.columns, *self.ends)))


def sample(table: Grid, column: int) -> str:
    return next((cell for cell in table.cells[:, column] if not is_missing(cell)), "")


def _distinct(table: Grid, columns: Columns) -> int:
    return len(set(zip(*table.cells[:, columns].T, strict=True)))


def _ways(table: Grid, roles: list[Role], columns: list[int], years: list[int]) -> list[Columns]:
    """List the sets of `columns` that could each give a time, finest first."""

    def having(part: str) -> list[int]:
        matches = [c for c in columns if roles[c].part == part]
        return [c for c in matches if roles[c].kind == "time"] or matches

    years = having("year") or years
    days = having("day")[:1]
    ways: list[Columns] = []
    for part in _WITHIN_YEAR:
        for column in having(part) if years else ():
            # ISO weeks go with ISO years.
            shared_senses = {c: len(roles[c].senses & roles[column].senses) for c in years}
            year = max(years, key=shared_senses.__getitem__)
            ways.append((year, column, *days) if part == "month" else (year, column))
    dated = [(c,) for c in having("date") if is_time(sample(table, c)) or not ways]
    dated = [c for c in dated if is_time(sample(table, *c))] or dated
    # A date that is named a week's start or end leaves no doubt of how weeks are numbered.
    ways = (
        [c for c in dated if roles[c[0]].edge] + ways + [c for c in dated if not roles[c[0]].edge]
    )
    # A mistyped date must not leave the year alone.
    is_mistyped = bool(ways) and not any(len(c) > 1 or is_time(sample(table, *c)) for c in ways)
    if not is_mistyped:
        ways += [(c,) for c in having("year")]
    return sorted(ways, key=lambda c: -_distinct(table, c))


def _named(table: Grid, roles: list[Role], time: str | Sequence[str]) -> When:
    if isinstance(time, str):
        time = [time] if fold(time) in map(fold, table.header) else time.split(",")
    named = [find_column(table, name, "time") for name in time]
    if not 1 <= len(named) <= 6:
        raise InputError(f"time is {time!r}. Name one column, or the year, month and day.")

    def is_part(column: int) -> bool:
        cell = sample(table, column)
        return bool(part_of_year(cell)) or (
            roles[column].part in _WITHIN_YEAR and not is_time(cell)
        )

    def in_order(columns: list[int]) -> Columns:
        years = [c for c, role in enumerate(roles) if role.part == "year" and not role.edge]
        if len(years) == 1 and all(map(is_part, columns)) and roles[columns[0]].part != "day":
            columns = years + columns
        return tuple(sorted(columns, key=lambda c: is_part(c) + (roles[c].part == "day")))

    ends = [c for c in named if roles[c].edge == "end"]
    if len(named) == 2 and not ends and not any(map(is_part, named)):
        ends = named[1:] if roles[named[1]].edge != "start" else named[:1]
    if not ends or ends == named:
        return When(in_order(named))
    return When(in_order([c for c in named if c not in ends]), in_order(ends))


def _by_unnamed_years(table: Grid, roles: list[Role], columns: list[int]) -> list[When]:
    """Take a column of years with no known name, where nothing else could be the time."""
    years = [
        c
        for c, role in enumerate(roles)
        if role.kind == "numbers" and all(map(is_time, set(table.cells[:300, c])))
    ]
    parts = [c for c in columns if roles[c].kind == "time"]
    within_year = [c for c in parts if roles[c].part in _WITHIN_YEAR]
    if years and within_year:
        return [When((years[0], part)) for part in within_year]
    if parts:
        return [When((part,)) for part in parts]
    return [When((0,))] if years[:1] == [0] else []


def _by_plain_numbers(table: Grid, roles: list[Role]) -> list[When]:
    """Find a model's own time: numbers under start and end, or under t."""
    named = [c for c, role in enumerate(roles) if role.is_numeric and is_known(table.header[c])]
    starts, ends = ([c for c in named if edge in roles[c].senses] for edge in ("start", "end"))
    if starts and ends:
        return [When((starts[0],), (ends[0],))]
    return [When((c,)) for c, name in enumerate(table.header) if fold(name) == "t"][:1]


def find_time(table: Grid, roles: list[Role], time: str | Sequence[str] | None) -> list[When]:
    """List the ways in which the table could give the time, the best first. There may be none."""
    if time is not None:
        return [_named(table, roles, time)]
    columns = [c for c, role in enumerate(roles) if role.part and sample(table, c)]
    foreign = [c for c in columns if other_calendar([table.header[c]], [sample(table, c)])]
    if any(roles[c].part in ("date", "year") for c in columns if c not in foreign):
        # Ethiopian months need their own year, so a Gregorian year serves only with its own parts.
        is_whole = any(roles[c].part != "year" for c in columns if c not in foreign)
        columns = [
            c for c in columns if c not in foreign or (not is_whole and roles[c].part != "year")
        ]
    years = [c for c in columns if roles[c].part == "year" and not roles[c].edge]
    starts, ends = (
        _ways(table, roles, [c for c in columns if roles[c].edge == edge], years)
        for edge in ("start", "end")
    )
    candidates = [When(starts[0], ends[0])] if starts and ends else []
    others = [c for c in columns if not (candidates and roles[c].edge)]
    candidates += map(When, _ways(table, roles, others, []))
    candidates = (
        candidates or _by_unnamed_years(table, roles, columns) or _by_plain_numbers(table, roles)
    )
    return sorted(candidates, key=lambda when: -_distinct(table, when.used))


def no_time(table: Grid) -> InputError:
    return InputError(
        f"{table.name}, row {table.header_row}: none of {listed(table.header)} is known as "
        f"the date or period. Name its column: {option('time')}."
    )


def read_time(table: Grid, roles: list[Role], ways: list[When], options: Options) -> Times:
    """Read the times in the first of the `ways`, and check that the others agree."""
    times = _read(table, roles, ways[0], options, is_used=True)
    if times.kind == "elapsed":
        return times
    for way in ways[1:]:
        # One date throughout is that of the report.
        is_one_date = roles[way.columns[0]].part == "date" and _distinct(table, way.used) == 1
        if is_one_date and len(set(times.start)) > 1:
            continue
        try:
            other = _read(table, roles, way, options)
        except InputError:
            continue  # Exports repeat the period in forms that are only meant for people.
        # A week can begin in the month or year before its own.
        apart = (other.start > _reach(times)) | (times.start > _reach(other))
        if options.rows and times.kind == other.kind == "dates":
            apart = other.start != times.start
        if apart.any() and not {"yearly", "elapsed"} & {times.kind, other.kind}:
            row = int(apart.argmax())
            raise InputError(
                f"{times.cell(row)} disagrees with {show(' '.join(table.cells[row, way.used]))} in "
                f"column {show(table.header[way.used[-1]])}. Correct it, or name the column to "
                f"use: {option('time')}."
            )
    return times


def _reach(times: Times) -> np.ndarray:
    """Give the last day on which another column's period may start and still agree with `times`."""
    weekly = (times.end - times.start).astype(int) <= 7
    return add_days(times.end, 371 if times.kind == "years" else np.where(weekly, 6, -1))


def whole_year(cell: str) -> str:
    """Strip from a year what number formats add, as in 2,020 or 2020.0."""
    return re.sub(r"^([12])[., '\u00a0\u202f]?(\d{3})(?:[.,]0+)?$", r"\1\2", cell)


def in_year(year: str, within: str, part: str, *day: str) -> str:
    """Build the label of a year's month, week or quarter, or of a month's day."""
    if not (year and within and all(day)):
        return ""
    if parsed := part_of_year(within):
        unit, position = parsed
        marker = "" if day else (unit or part)[:1].upper()
        within = f"{marker}{position}"
    days = (str(number[1]) if (number := part_of_year(cell)) else cell for cell in day)
    return " ".join([whole_year(year), within, *days])


def year_from_title(table: Grid, parts: Sequence[str]) -> str:
    """Give the title's year, unless the months or weeks run on into another."""
    numbers = [parsed[1] for parsed in map(part_of_year, dict.fromkeys(parts)) if parsed]
    return title_year(table) if numbers in (sorted(numbers), sorted(numbers)[::-1]) else ""


def _with_month_names(cells: list[str]) -> list[str]:
    names = {number: month for month, number in MONTHS.items()}
    numbers = {cell: parsed[1] for cell in set(cells) if (parsed := part_of_year(cell))}
    return [names.get(numbers.get(cell, 0), cell) for cell in cells]


def _texts(table: Grid, roles: list[Role], columns: Columns) -> list[str]:
    """Join the cells of `columns` into one label of a time for each row."""
    cells = table.cells[:, columns[0]].tolist()
    role = roles[columns[min(1, len(columns) - 1)]]
    part = role.part if role.part in _WITHIN_YEAR else ""
    if len(columns) == 1:
        if part and (year := year_from_title(table, cells)):
            return [in_year(year, cell, part) for cell in cells]
        if part == "month":
            cells = _with_month_names(cells)
        return list(map(whole_year, cells)) if role.part == "year" else cells
    if not part and (parsed := part_of_year(sample(table, columns[1]))) and not parsed[0]:
        raise InputError(
            f"{table.where(0, columns[1])}: {show(sample(table, columns[1]))} could be a month or "
            "a week. Call the column month or week."
        )
    rows = list(zip(*table.cells[:, columns].T, strict=True))
    joined = {row: in_year(row[0], row[1], part, *row[2:]) for row in set(rows)}
    return [joined[row] for row in rows]


def _elapsed_unit(table: Grid, roles: list[Role], when: When, texts: list[str]) -> str:
    """Give "day", "week", "year" or "time" for plain numbers that count from a model's own zero."""
    role = roles[when.columns[0]]
    name = fold(table.header[when.columns[0]])
    if len(when.columns) > 1 or not all(map(looks_numeric, set(texts))):
        return ""
    if not any(re.fullmatch(r"[-+]?\d{1,3}([.,]\d*)?", text) for text in set(texts)):
        return ""
    unit = next((word for word in ("day", "week", "year") if word in role.senses), "")
    if "month" in role.senses or unit_of(texts[0]):
        return ""
    if unit:
        return unit
    is_named_time = name in ("t", "time", "tempo", "temps", "tiempo")
    return "time" if when.ends or is_named_time else ""


def _read(
    table: Grid, roles: list[Role], when: When, options: Options, is_used: bool = False
) -> Times:
    sides = [when.columns, when.ends] if when.ends else [when.columns]
    size = len(table.rows)

    def cell(at: int) -> str:
        side, row = divmod(at, size)
        columns = sides[side]
        cells = table.cells[row, columns].tolist()
        column = columns[cells.index("") if "" in cells else min(1, len(columns) - 1)]
        return f"{table.where(row, column)}: {show(' '.join(cells) if all(cells) else '')}"

    # Starts and ends are read as one run, so that a date in either settles the order in both.
    texts = [text for columns in sides for text in _texts(table, roles, columns)]
    if unit := _elapsed_unit(table, roles, when, texts):
        return elapsed_times(parse_numbers(table, when.used, decimal=options.decimal), unit, cell)
    names = [table.header[column] for column in when.used]
    if is_used:
        check_calendar(table, names, texts)
    in_weeks = "week" in senses(" ".join(names)) and len(when.columns) == 1
    times = read_times(texts, cell, options, in_weeks)
    if is_used and times.numbers_weeks and not options.weeks:
        warn_of_weeks(table, names, table.cells[0, when.columns[-1]])
    if when.ends:
        return join_ends(times)
    return replace(times, ending=roles[when.columns[-1]].edge == "end")
