"""What a user can say about a file of cases, where the file does not show it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxmal.errors import InputError

_CHOICES = {
    "period": ("day", "week", "month", "quarter", "year", "instant"),
    "dates": ("day-first", "month-first"),
    "weeks": ("iso", "epi"),
    "repeats": ("sum",),
    "negative": ("skip", "keep"),
    "fractions": ("keep", "round"),
    "dash": ("zero", "missing"),
    "missing": ("zero", "missing"),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """See `read_cases`."""

    time: str | Sequence[str] | None = None
    place: str | None = None
    count: str | None = None
    tested: str | bool | None = None
    wide: bool = False
    rows: bool = False
    where: Mapping[str, Any] | str | Sequence[str] | None = None
    period: str | None = None
    dates: str | None = None
    weeks: str | None = None
    repeats: str | None = None
    negative: str | None = None
    fractions: str | None = None
    dash: str | None = None
    missing: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise InputError(f"{name} is {value!r}. Use {' or '.join(map(repr, choices))}.")
        if self.wide and (self.count or self.tested):
            raise InputError(
                "wide takes every column of numbers. Leave out count and tested, or wide."
            )
        if self.rows and (self.count or self.tested or self.wide):
            raise InputError("rows counts each row as one case. Leave out count, tested and wide.")

    @property
    def wanted(self) -> dict[str, list[str]]:
        """By column, the values of the rows to keep."""
        if isinstance(self.where, Mapping):
            lists = {
                k: v if isinstance(v, list | tuple | set) else [v] for k, v in self.where.items()
            }
            return {str(column): list(map(str, values)) for column, values in lists.items()}
        by_column: dict[str, list[str]] = {}
        for text in [self.where] if isinstance(self.where, str) else self.where or ():
            column, equals, value = text.partition("=")
            if not equals:
                raise InputError(f"where is {text!r}. Write it as COLUMN=VALUE.")
            by_column.setdefault(column.strip(), []).append(value.strip())
        return by_column
