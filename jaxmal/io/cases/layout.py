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
    """The counts are `table.cells[:, columns]`, or with no columns the rows. Arrays broadcast to that."""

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
    is_one = not place or name_key(place) in map(name_key, table.header)
    names = [place] * bool(place) if is_one else str(place).split(",")
    return [find_column(table, str(name), "place") for name in names]


def find_layout(table: Grid, options: Options) -> Layout:
    table = rows.matching(rows.with_headings_as_places(rows.without_footnotes(table)), options)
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
    is_long = (
        options.rows
        or options.wide
        or name_key(options.count or "\0") in map(name_key, table.header)
    )
    numeric = [
        c
        for c, role in enumerate(roles)
        if role.is_numeric and role.kind != "time" and c not in place
    ]
    # Under "Week 1" are counts, however much they look like the numbers of weeks.
    for column, name in enumerate(table.header):
        if (
            roles[column].is_numeric
            and roles[column].part
            and re.search(r"\d", name)
            and not is_long
        ):
            roles[column], numeric = Role("numbers", is_numeric=True), sorted({*numeric, column})
    ways = find_time(table, roles, options.time)
    if is_long:
        return _by_row(table, roles, ways, place, options)
    down = ways[0].columns[0] if ways and len(ways[0].used) == 1 else None
    cell = "" if down is None else sample(table, down)
    # Years across take months or weeks down the side, and those take years.
    wanted = "part" if unit_of(cell) == "year" else "year" if part_of_year(cell) else ""
    if not ways or wanted or down in numeric:
        across = periods_across(table, [c for c in numeric if c != down or not wanted])
        units = {each.unit for each in across.values()}
        is_several = len({each.period for each in across.values()}) > 1
        if across and (not ways or (down in across and is_several)):
            return _by_column(table, roles, across, None, place, options)
        if units == {wanted} and (
            is_several or (wanted == "year" and any(not h.measure for h in across.values()))
        ):
            return _by_column(table, roles, across, down, place, options)
    named = [name for c in numeric if is_time(name := table.header[c])]
    if len(named) > 1 or any(map(looks_numeric, named)):
        raise InputError(
            f"{table.name}, row {table.header_row}: {listed(table.header)} has times both across "
            f"and down. Put them in one column; or, if those across are places, give {option('wide', True)}."
        )
    return _by_row(table, roles, ways, place, options)


def _by_row(
    table: Grid, roles: list[Role], ways: list[When], place: list[int], options: Options
) -> Layout:
    """A row for each period, or for each case."""
    if not ways:
        raise no_time(table)
    if options.rows and ways[0].ends:
        ways = [When(ways[0].columns)]
    used = list(ways[0].used)
    table = rows.without_totals(table, used)
    if len(ways[0].columns) > 1:
        table = rows.with_years_filled(table, *ways[0].columns[:2])
    table = rows.without_unknown(table, used, "time")
    given = {
        k: find_column(table, v, k)
        for k in ("count", "tested")
        if isinstance(v := getattr(options, k), str)
    }
    taken = {*used, *place, *given.values()}
    rest = [
        c for c, role in enumerate(roles) if c not in taken and role.kind not in ("time", "note")
    ]
    repeated = pd.DataFrame(table.cells[:, used], dtype=object).duplicated().any()
    if not place and (found := find_place(table, roles, rest, bool(repeated), options)) is not None:
        place = [found]
    if options.rows and place:
        table = rows.without_unknown(table, place, "place", operator.not_)
    rows.check_one_indicator(table, roles, {*taken, *place}, options)
    times, time = read_time(table, roles, ways, options), np.arange(len(table.rows))[:, None]
    uses = {"the time": used, "places": place}
    regions = region_columns(roles, place)
    if options.rows:
        return Layout(table, roles, [], times, time, *row_places(table, place), uses)
    table = with_places_filled(table, place, times.start)
    numeric = [c for c in rest if c not in place and roles[c].is_numeric]
    numeric = [c for c in numeric if not (place and roles[c].kind == "place")]
    possible = [c for c in numeric if roles[c] != Role("code", is_numeric=True)]
    is_wide = options.wide or (not place and are_places([table.header[c] for c in possible]))
    if "count" not in given and possible and is_wide:
        if place:
            raise InputError(
                f"{table.name} has its places in column {show(table.header[place[0]])}, so its other "
                f"columns are not places. Leave out wide, and name the counts: {option('count')}."
            )
        names, uses = (
            column_places(table, possible),
            {"the time": used, "counts by place": possible},
        )
        return Layout(table, roles, possible, times, time, names, np.arange(len(possible)), uses)
    roles = [
        role._replace(kind="numbers") if c in numeric and role.kind == "place" else role
        for c, role in enumerate(roles)
    ]
    count = (
        given["count"]
        if options.count
        else find_count(table, roles, numeric, next(iter(place), None), options)
    )
    tested = given.get("tested")
    if options.tested is None:
        tested = find_tested(table, roles, count, bool(options.count))
    uses |= (
        {"counts": [count]} if tested is None else {"the positive": [count], "the tested": [tested]}
    )
    return Layout(
        table, roles, [count], times, time, *row_places(table, place, regions), uses, tested
    )


def _by_column(
    table: Grid,
    roles: list[Role],
    across: dict[int, Heading],
    down: int | None,
    place: list[int],
    options: Options,
) -> Layout:
    """A column for each period. Months across may have years `down` the side, or the reverse."""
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
    if not place and (found := find_place(table, roles, rest, repeated, options)) is not None:
        place = [found]
    rows.check_one_indicator(table, roles, {*across, *place, *side}, options)
    left = [c for c in rest if c not in place and roles[c].is_numeric and any(table.cells[:, c])]
    texts = {c: across[c].period for c in periods}
    for column in left:
        name = table.header[column]
        is_among = periods[0] < column < periods[-1] or re.search(r"\d", name)
        if is_among and not measure and roles[column].kind == "numbers" and not is_total(name):
            texts[column] = name  # Mistyped, so it is reported below.
    others = [c for c in across if c not in texts and not measure]
    if unused := [
        table.header[c] for c in (*left, *others) if c not in texts and roles[c].kind != "code"
    ]:
        warn(f"{table.name}: the columns {listed(unused)} are not periods, and are left out.")
    periods, names = sorted(texts), [table.header[c] for c in (*periods, *side)]
    labels, part = (
        [texts[c] for c in periods],
        roles[down].part if side and down is not None else "",
    )
    check_calendar(table, names, [*labels, *table.cells[:, side].flat])
    if side and across[next(iter(across))].unit == "year":
        labels = [in_year(year, cell, part) for cell in table.cells[:, down] for year in labels]
    elif side:
        labels = [in_year(year, cell, "") for year in table.cells[:, down] for cell in labels]
    elif across[next(iter(across))].unit == "part":
        if not (year := year_from_title(table, labels)):
            raise InputError(
                f"{table.name}, row {table.header_row}: {show(names[0])} is a period without a year. "
                "Add a column called year, or a title that gives the one year."
            )
        labels = [in_year(year, cell, "") for cell in labels]

    def cell(i: int) -> str:
        row = table.rows[i // len(periods)] if side else table.header_row
        column = table.letters[periods[i % len(periods)]]
        return f"{table.name}, row {row}, column {column}: {show(labels[i])}"

    said = " ".join([names[0], *table.title])
    in_weeks = "week" in senses(said) and not any(re.search(r"[^\W\d]", each) for each in labels)
    times = read_times(labels, cell, options, in_weeks)
    if times.numbers_weeks and not options.weeks:
        warn_of_weeks(table, [names[0], names[-1]], "")
    uses = {"the time": side, "places": place, "counts by period": periods}
    time = np.arange(len(labels)).reshape(-1, len(periods))
    table = with_places_filled(table, place, times.start[time[:, 0]] if side else None)
    names, places = row_places(table, place, region_columns(roles, place))
    return Layout(table, roles, periods, times, time, names, places, uses)
