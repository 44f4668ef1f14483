"""Periods along the header, perhaps each with what it counts, as in ``Confirmed cases January 2020``."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from jaxmal.errors import InputError, suggest
from jaxmal.io.cases.dates import FILLERS, MARKERS, MONTHS, part_of_year, unit_of
from jaxmal.io.cases.roles import NOT_COUNTS, role_of
from jaxmal.io.cases.vocabulary import UNTIL, senses, tokens
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.grid import Grid
from jaxmal.io.tables.headers import listed, option
from jaxmal.names import fold, name_key

_MOST_WORDS = 12


class Heading(NamedTuple):
    period: str
    #: A unit of `dates.unit_of`; or "part" for a month, week or quarter with no year.
    unit: str
    #: The rest of the name.
    measure: str


def _unit(text: str) -> str:
    return "part" if (parsed := part_of_year(text)) and parsed[0] else unit_of(text)


def _headings(name: str) -> list[Heading]:
    """List each stretch of the name that is a period, the longest first."""
    if unit := _unit(name):
        return [Heading(name, unit, "")]
    # World Bank tables repeat the year, as in 2019 [YR2019].
    name = re.sub(r"\s*\[YR\d{4}\]|^X(?=\d{4})", "", name[:300])
    words = list(re.finditer(r"[^\W\d_]+|\d+", name))
    of_time = [
        w[0].isdigit() or fold(w[0]) in (*MONTHS, *MARKERS, *FILLERS, *UNTIL, "s") for w in words
    ]
    headings = []
    for first, opening in enumerate(words):
        for last in range(first, min(first + _MOST_WORDS, len(words))):
            if not of_time[last]:
                break
            text = name[opening.start() : words[last].end()]
            is_cut = re.match(r"[^\W\d_]{1,3}\b", name[words[last].end() :])
            if not is_cut and fold(words[last][0]) not in FILLERS and (unit := _unit(text)):
                rest = f"{name[: opening.start()]} {name[words[last].end() :]}"
                measure = " ".join(re.sub(r"[_*()\[\]:]", " ", rest).split()).strip(" -.,/")
                headings.append(Heading(text, unit, measure))
    return sorted(headings, key=lambda heading: -len(heading.period))


def _without_ages(ways: dict[int, list[Heading]]) -> dict[int, Heading]:
    """Choose each column's longest period, but in "under 5 2020" and "under 5 2021" 5 is no month."""
    for _ in range(2):
        groups = defaultdict(list)
        for column, (best, *_) in ways.items():
            groups[best.measure].append(column)
        for measure, columns in groups.items():
            ends = [
                re.findall(r"^\d\d?(?=[ _-])|(?<=[ _])\d\d?$", ways[c][0].period) for c in columns
            ]
            is_constant = all(ends) and len(set(map(tuple, ends))) == 1 < len(columns)
            if measure and is_constant and all(len(ways[c]) > 1 for c in columns):
                ways |= {c: ways[c][1:] for c in columns}
    return {column: headings[0] for column, headings in ways.items()}


def periods_across(table: Grid, columns: list[int]) -> dict[int, Heading]:
    """Find, among `columns`, those that name a period of the usual unit."""
    names = [table.header[c] for c in columns]
    if numbers := [int(name) for name in names if re.fullmatch(r"[0-9]{1,2}", name)]:
        is_year = numbers == list(range(1, len(numbers) + 1)) and len(numbers) >= 12
        if is_year or "week" in senses(" ".join(table.title)):
            marker = (
                "M"
                if numbers == list(range(1, 13)) and "week" not in senses(" ".join(table.title))
                else "W"
            )
            names = [marker + name if re.fullmatch(r"[0-9]{1,2}", name) else name for name in names]
    headings = {c: _headings(name) for c, name in zip(columns, names, strict=True)}
    by_column = _without_ages({c: choices for c, choices in headings.items() if choices})
    usual = Counter(heading.unit for heading in by_column.values()).most_common(1)
    # Whole names of another unit stay, so that a quarter among months is reported.
    return {
        c: heading
        for c, heading in by_column.items()
        if heading.unit == usual[0][0] or not heading.measure
    }


def _key(measure: str) -> tuple[str, ...]:
    idle = {"provisional", "year", "month", "week", "quarter", "date", "epi"}
    return tuple(token for token in tokens(measure) if not senses(token) & idle)


def of_one_measure(
    table: Grid, headings: dict[int, Heading], count: str | None
) -> tuple[list[int], str]:
    """Choose the columns that hold the counts, and give what their names call those."""
    groups = defaultdict(list)
    names: dict[tuple[str, ...], str] = {}
    for column, heading in headings.items():
        groups[_key(heading.measure)].append(column)
        names.setdefault(_key(heading.measure), heading.measure)
    at = f"{table.name}, row {table.header_row}"
    if count:
        chosen = [
            key
            for key, name in names.items()
            if name_key(name) == name_key(count) or key == _key(count)
        ]
        if not chosen:
            raise InputError(
                f"{at} has no columns of {count!r}. {suggest(count, filter(None, names.values()))}"
            )
        return groups[chosen[0]], names[chosen[0]]
    kinds = {key: role_of(name, ["0"]).kind for key, name in names.items()}
    possible = [key for key in groups if kinds[key] not in NOT_COUNTS]
    if len(groups.get((), ())) > 1:
        chosen = [()]  # The columns that name only a period.
    else:
        chosen = [key for key in possible if kinds[key] == "cases"] or possible
    if len(chosen) == 1:
        return groups[chosen[0]], names[chosen[0]] if chosen[0] else ""
    if chosen:
        problem = f"each period has {listed([names[key] for key in chosen])}. Name the counts"
    else:
        first = next(iter(names))
        seems = NOT_COUNTS[kinds[first]]
        problem = f"{show(names[first])} seems to be {seems}. If it does count cases, say so"
    raise InputError(f"{at}: {problem}: {option('count', names[(chosen or list(names))[0]])}.")
