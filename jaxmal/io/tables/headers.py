"""Column names: how options find them, and how messages give them."""

import logging
import re
import shlex
from collections.abc import Mapping, Sequence
from functools import lru_cache

from jaxmal.errors import InputError, suggest
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.grid import Grid
from jaxmal.names import fold, name_key

#: The end of a header whose numbers are percentages.
PERCENT = re.compile(r"[\s_]*[(\[]?%[)\]]?$")
_LOG = logging.getLogger("jaxmal")


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|\d+", fold(text)))


def column_key(header: str) -> str:
    """Give the name that a header stands for, as ``survey_date`` for "Survey date"."""
    return name_key(PERCENT.sub("", header)).replace(" ", "_")


def option(name: str, value: str | bool | None = None) -> str:
    """Say how to give an option in Python and on the command line, for a message."""
    if value is None or value is True:
        return f"{name}={value or ''} in Python, --{name} on the command line"
    return f'{name}="{value}" in Python, --{name} {shlex.quote(str(value))} on the command line'


def report_columns(table: Grid, uses: Mapping[str, list[str]], notes: Sequence[str] = ()) -> None:
    """Log, in one line, which columns were used for what. The command line prints it."""

    def some(names: list[str]) -> str:
        if len(names) > 4:
            return f"{len(names)} columns from {show(names[0])} to {show(names[-1])}"
        return " and ".join(map(show, names))

    summary = ", ".join(f"{some(names)} as {use}" for use, names in uses.items() if names)
    _LOG.info(" ".join([f"Read {table.name}: {summary}.", *dict.fromkeys(notes)]))


def listed(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(show, names[:most])) + more


def find_column(table: Grid, name: str, purpose: str) -> int:
    """Find the position of the column that the option `purpose` names."""
    matches = [c for c, header in enumerate(table.header) if name_key(header) == name_key(name)]
    matches = [c for c in matches if table.header[c] == name.strip()] or matches
    at = f"{table.name}, row {table.header_row}"
    if not matches:
        raise InputError(
            f"{at} has no column {name!r}, given as {purpose}. {suggest(name, table.header)}"
        )
    if len(matches) > 1:
        letters = " and ".join(table.letters[column] for column in matches)
        raise InputError(f"{at}: columns {letters} are both called {name!r}. Rename one.")
    return matches[0]
