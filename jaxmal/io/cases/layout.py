"""Where a case table keeps its counts, and the time and the place of each."""

import operator
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmal.errors import InputError, warn
from jaxmal.io.cases import rows
from jaxmal.io.cases.across import Heading, of_one_measure, periods_across
from jaxmal.io.cases.calendars import check_calendar, refuse_other_calendar, warn_of_weeks
from jaxmal.io.cases.columns import find_count, find_tested
from jaxmal.io.cases.dates import is_time, part_of_year, unit_of
from jaxmal.io.cases.options import Options
from jaxmal.io.cases.periods import Times, read_times
from jaxmal.io.cases.places import (
    are_places,
    column_places,
    find_place,
    region_columns,
    row_places,
    with_places_filled,
)
from jaxmal.io.cases.roles import Role, roles_of, without_birth_dates
from jaxmal.io.cases.time_columns import (
    When,
    find_time,
    in_year,
    no_time,
    read_time,
    sample,
    year_from_title,
)
from jaxmal.io.cases.vocabulary import is_total, senses
from jaxmal.io.tables.cells import looks_numeric, show
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import find_column, listed, option
from jaxmal.names import name_key


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the counts are: `table.cells[:, columns]`, or one case a row if `columns` is empty.

    `time` and `place` broadcast to the shape of the counts.
    """

    table: Grid
    roles: list[Role]
    columns: list[int]
    times: Times
    time: NDArray[np.intp]
    """Positions in `times`."""
    names: list[str]
    place: NDArray[np.intp]
    """Positions in `names`."""
    uses: dict[str, list[int]]
    """The columns that were used, by what for."""
    tested: int | None = None


def _given_place(table: Grid, place: str | None) -> list[int]:
    if not place:
        return []
    is_one = name_key(place) in map(name_key, table.header)
    names = [place] if is_one else str(place).split(",")
    return [find_column(table, str(name), "place") for name in names]


def find_layout(table: Grid, options: Options) -> Layout:
    """Find the counts, times and places of a table, and leave out the rows that are not data."""
    table = rows.without_footnotes(table)
    table = rows.with_headings_as_places(table)
    table = rows.matching(table, options)
    roles = roles_of(table)
    if options.rows and not options.time:
        roles = without_birth_dates(table, roles)
    place = _given_place(table, options.place)
    if (
        is_time(table.header[0])
        and is_time(sample(table, 0))
        and 0 not in place
        and not roles[0].is_numeric
    ):
        raise InputError(
            f"{table.name}, row {table.header_row}: {show(table.header[0])} is a time, not the "
            "name of a column. Put a row of names, such as date, place and cases, above the values."
        )
    is_by_row = (
        options.rows
        or options.wide
        or name_key(options.count or "\0") in map(name_key, table.header)
    )
    numeric = [
        c
        for c, role in enumerate(roles)
        if role.is_numeric and role.kind != "time" and c not in place
    ]
    # A column headed "Week 1" holds counts, even if its values look like week numbers.
    for column, name in enumerate(table.header):
        if (
            roles[column].is_numeric
            and roles[column].part
            and re.search(r"\d", name)
            and not is_by_row
        ):
            roles[column] = Role("numbers", is_numeric=True)
            numeric = sorted({*numeric, column})
    ways = find_time(table, roles, options.time)
    if is_by_row:
        return _by_row(table, roles, ways, place, options)
    return _by_row_or_column(table, roles, ways, numeric, place, options)


def _unit_wanted_across(cell_down: str) -> str:
    """Give the unit that completes a time down the side: months or weeks for years, and the reverse."""
    if unit_of(cell_down) == "year":
        return "part"
    return "year" if part_of_year(cell_down) else ""


def _by_row_or_column(
    table: Grid,
    roles: list[Role],
    ways: list[When],
    numeric: list[int],
    place: list[int],
    options: Options,
) -> Layout:
    """Decide whether the periods run down the side or across the header, and lay the table out."""
    down = ways[0].columns[0] if ways and len(ways[0].used) == 1 else None
    wanted = _unit_wanted_across("" if down is None else sample(table, down))
    if not ways or wanted or down in numeric:
        across = periods_across(table, [c for c in numeric if c != down or not wanted])
        units = {heading.unit for heading in across.values()}
        is_several = len({heading.period for heading in across.values()}) > 1
        if across and (not ways or (down in across and is_several)):
            return _by_column(table, roles, across, None, place, options)
        if units == {wanted} and (
            is_several or (wanted == "year" and any(not h.measure for h in across.values()))
        ):
            return _by_column(table, roles, across, down, place, options)
    times_across = [name for c in numeric if is_time(name := table.header[c])]
    if len(times_across) > 1 or any(map(looks_numeric, times_across)):
        raise InputError(
            f"{table.name}, row {table.header_row}: {listed(table.header)} has times both across "
            f"and down. Put them in one column; or, if those across are places, give {option('wide', True)}."
        )
    return _by_row(table, roles, ways, place, options)


def _named_counts(table: Grid, options: Options) -> dict[str, int]:
    """Find the columns that the options `count` and `tested` name."""
    names = {"count": options.count, "tested": options.tested}
    return {
        use: find_column(table, name, use) for use, name in names.items() if isinstance(name, str)
    }


def _count_and_tested(
    table: Grid,
    roles: list[Role],
    numeric: list[int],
    place: list[int],
    named_columns: dict[str, int],
    options: Options,
) -> tuple[int, int | None]:
    """Choose the column of counts, and that of the people tested if the table is a survey."""
    if options.count:
        count = named_columns["count"]
    else:
        count = find_count(table, roles, numeric, place[0] if place else None, options)
    if options.tested is None:
        return count, find_tested(table, roles, count, bool(options.count))
    return count, named_columns.get("tested")


def _place_columns(
    table: Grid, roles: list[Role], candidates: list[int], repeated: bool, options: Options
) -> list[int]:
    column = find_place(table, roles, candidates, repeated, options)
    return [] if column is None else [column]


def _by_row(
    table: Grid, roles: list[Role], ways: list[When], place: list[int], options: Options
) -> Layout:
    """Lay out a table that has a row for each period, or for each case."""
    if not ways:
        raise no_time(table)
    if options.rows and ways[0].ends:
        ways = [When(ways[0].columns)]
    used = list(ways[0].used)
    table = rows.without_totals(table, used)
    if len(ways[0].columns) > 1:
        table = rows.with_years_filled(table, *ways[0].columns[:2])
    table = rows.without_unknown(table, used, "time")
    named_columns = _named_counts(table, options)
    taken = {*used, *place, *named_columns.values()}
    rest = [
        c for c, role in enumerate(roles) if c not in taken and role.kind not in ("time", "note")
    ]
    repeated = pd.DataFrame(table.cells[:, used], dtype=object).duplicated().any()
    place = place or _place_columns(table, roles, rest, bool(repeated), options)
    if options.rows and place:
        table = rows.without_unknown(table, place, "place", operator.not_)
    rows.check_one_indicator(table, roles, {*taken, *place}, options)
    times = read_time(table, roles, ways, options)
    time = np.arange(len(table.rows))[:, None]
    uses = {"the time": used, "places": place}
    regions = region_columns(roles, place)
    if options.rows:
        return Layout(table, roles, [], times, time, *row_places(table, place), uses)
    table = with_places_filled(table, place, times.start)
    numeric = [c for c in rest if c not in place and roles[c].is_numeric]
    numeric = [c for c in numeric if not (place and roles[c].kind == "place")]
    possible = [c for c in numeric if roles[c] != Role("code", is_numeric=True)]
    is_wide = options.wide or (not place and are_places([table.header[c] for c in possible]))
    if "count" not in named_columns and possible and is_wide:
        if place:
            raise InputError(
                f"{table.name} has its places in column {show(table.header[place[0]])}, so its other "
                f"columns are not places. Leave out wide, and name the counts: {option('count')}."
            )
        names = column_places(table, possible)
        uses = {"the time": used, "counts by place": possible}
        return Layout(table, roles, possible, times, time, names, np.arange(len(possible)), uses)
    roles = [
        role._replace(kind="numbers") if c in numeric and role.kind == "place" else role
        for c, role in enumerate(roles)
    ]
    count, tested = _count_and_tested(table, roles, numeric, place, named_columns, options)
    if tested is None:
        uses["counts"] = [count]
    else:
        uses |= {"the positive": [count], "the tested": [tested]}
    return Layout(
        table, roles, [count], times, time, *row_places(table, place, regions), uses, tested
    )


def _with_years(
    table: Grid, roles: list[Role], labels: list[str], unit: str, down: int | None, first_name: str
) -> list[str]:
    """Complete the header's `labels` from the column `down` the side, or else from the title's year."""
    if down is not None:
        cells = table.cells[:, down]
        if unit == "year":
            return [in_year(year, cell, roles[down].part) for cell in cells for year in labels]
        return [in_year(year, label, "") for year in cells for label in labels]
    if unit != "part":
        return labels
    year = year_from_title(table, labels)
    if not year:
        raise InputError(
            f"{table.name}, row {table.header_row}: {show(first_name)} is a period without a year. "
            "Add a column called year, or a title that gives the one year."
        )
    return [in_year(year, label, "") for label in labels]


def _by_column(
    table: Grid,
    roles: list[Role],
    across: dict[int, Heading],
    down: int | None,
    place: list[int],
    options: Options,
) -> Layout:
    """Lay out a table with a column a period. Months may have years `down` the side, or the reverse."""
    refuse_other_calendar(table, [], [table.header[column] for column in across])
    periods, measure = of_one_measure(table, across, options.count)
    side = [] if down is None else [down]
    table = rows.without_totals(table, side)
    rest = [
        c
        for c, role in enumerate(roles)
        if c not in {*across, *place, *side} and role.kind != "note"
    ]
    repeated = pd.Index(table.cells[:, down] if side else np.zeros(len(table.rows))).has_duplicates
    place = place or _place_columns(table, roles, rest, repeated, options)
    rows.check_one_indicator(table, roles, {*across, *place, *side}, options)
    other_numeric = [
        c for c in rest if c not in place and roles[c].is_numeric and any(table.cells[:, c])
    ]
    texts = {c: across[c].period for c in periods}
    for column in other_numeric:
        name = table.header[column]
        is_among = periods[0] < column < periods[-1] or re.search(r"\d", name)
        if is_among and not measure and roles[column].kind == "numbers" and not is_total(name):
            texts[column] = name  # Probably a mistyped period, reported below.
    others = [c for c in across if c not in texts and not measure]
    if unused := [
        table.header[c]
        for c in (*other_numeric, *others)
        if c not in texts and roles[c].kind != "code"
    ]:
        warn(f"{table.name}: the columns {listed(unused)} are not periods, and are left out.")
    names = [table.header[c] for c in (*periods, *side)]
    periods = sorted(texts)
    labels = [texts[c] for c in periods]
    check_calendar(table, names, [*labels, *table.cells[:, side].flat])
    unit = next(iter(across.values())).unit
    labels = _with_years(table, roles, labels, unit, down, names[0])

    def cell(i: int) -> str:
        row = table.rows[i // len(periods)] if side else table.header_row
        column = table.letters[periods[i % len(periods)]]
        return f"{table.name}, row {row}, column {column}: {show(labels[i])}"

    heading_text = " ".join([names[0], *table.title])
    in_weeks = "week" in senses(heading_text) and not any(
        re.search(r"[^\W\d]", label) for label in labels
    )
    times = read_times(labels, cell, options, in_weeks)
    if times.numbers_weeks and not options.weeks:
        warn_of_weeks(table, [names[0], names[-1]], "")
    uses = {"the time": side, "places": place, "counts by period": periods}
    time = np.arange(len(labels)).reshape(-1, len(periods))
    table = with_places_filled(table, place, times.start[time[:, 0]] if side else None)
    names, places = row_places(table, place, region_columns(roles, place))
    return Layout(table, roles, periods, times, time, names, places, uses)
