"""What a district can be given: measures with their prices, and each combination of them."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

from jaxmal.core.paths import flatten_keys
from jaxmal.errors import InputError, suggest

NOTHING = "nothing new"
_MOST_OPTIONS = 1000
#: Assumed: the share of a year's cases that four months have to hold for SMC to be offered.
_SMC_SEASON = 0.6
#: A table of a TOML file, before its entries are checked.
Entries = Mapping[str, object]


@dataclasses.dataclass(frozen=True)
class Measure:
    """One thing that a district can be given, with the values that it sets and its prices."""

    name: str
    #: A district gets at most one measure of a kind.
    kind: str
    #: By path. Only a product is given as text.
    values: Mapping[str, float | str]
    #: Each a counter, and the dollars for one of what it counts.
    prices: tuple[tuple[str, float], ...]


@dataclasses.dataclass(frozen=True)
class Option:
    """A combination of measures, with at most one of each kind."""

    measures: tuple[Measure, ...]

    @property
    def name(self) -> str:
        return " + ".join(measure.name for measure in self.measures) or NOTHING

    @property
    def values(self) -> dict[str, float | str]:
        return {path: value for measure in self.measures for path, value in measure.values.items()}


@dataclasses.dataclass(frozen=True)
class Menu:
    """What a file of options holds. The first option is nothing new."""

    measures: tuple[Measure, ...]
    options: tuple[Option, ...]
    years: float
    smc_season: float
    rules: tuple[object, ...]

    @property
    def priced_counters(self) -> tuple[str, ...]:
        return tuple(sorted({counter for m in self.measures for counter, _ in m.prices}))


def checked_entries(
    value: object, what: str, needed: tuple[str, ...], optional: tuple[str, ...] = ()
) -> Entries:
    """Refuse all but a table with the `needed` keys, and no others than the `optional` ones."""
    if not isinstance(value, Mapping):
        raise InputError(f"{what} is {value!r}, but has to be a table of {', '.join(needed)}.")
    for key in value:
        if key not in (*needed, *optional):
            raise InputError(f"{what} has the key '{key}'. {suggest(key, (*needed, *optional))}")
    if missing := [key for key in needed if key not in value]:
        raise InputError(f"{what} needs {' and '.join(missing)}.")
    return value


def checked_number(value: object, what: str, least: float = -math.inf) -> float:
    """Refuse all but a finite number of `least` or more."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{what} is {value!r}. Give a plain number.")
    if value < least:
        raise InputError(f"{what} is {value:g}. Give {least:g} or more.")
    return float(value)


def _tables(value: object, what: str) -> Sequence[object]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"{what} has to be a list of one or more tables.")
    return value


def _measure(measure_table: object) -> Measure:
    """Check one table of ``measures``."""
    entries = checked_entries(measure_table, "A measure", ("name", "kind", "set", "prices"))
    name = str(entries["name"])
    prices = []
    for table in _tables(entries["prices"], f"prices of '{name}'"):
        what = f"A price of '{name}'"
        price = checked_entries(table, what, ("per", "dollars"), ("item", "year", "source"))
        prices.append((str(price["per"]), checked_number(price["dollars"], what, 0)))
    if not isinstance(entries["set"], Mapping) or not entries["set"]:
        raise InputError(f"set of '{name}' has to give values, as {{ \"nets.coverage\" = 0.8 }}.")
    values: dict[str, float | str] = {}
    for path, value in flatten_keys(entries["set"]).items():
        is_name = path.endswith(".product") and isinstance(value, str)
        values[path] = value if is_name else checked_number(value, f"{path} of '{name}'")
    return Measure(name, str(entries["kind"]), values, tuple(prices))


def _check_can_be_combined(first: Measure, second: Measure) -> None:
    shared_paths = first.values.keys() & second.values.keys()
    shared_counters = dict(first.prices).keys() & dict(second.prices).keys()
    if shared := shared_paths or shared_counters:
        raise InputError(
            f"'{first.name}' and '{second.name}' both have {min(shared)}, so a district cannot "
            "get both. Give them the same kind."
        )


def _combinations(measures: Sequence[Measure]) -> tuple[Option, ...]:
    """Combine at most one measure of each kind in every way, those with fewest first."""
    for first, second in itertools.combinations(measures, 2):
        if first.kind != second.kind:
            _check_can_be_combined(first, second)
    by_kind: dict[str, list[Measure | None]] = {}
    for measure in measures:
        by_kind.setdefault(measure.kind, [None]).append(measure)
    if (count := math.prod(map(len, by_kind.values()))) > _MOST_OPTIONS:
        raise InputError(f"These measures have {count:,} combinations. Keep to {_MOST_OPTIONS:,}.")
    mixes = (tuple(filter(None, mix)) for mix in itertools.product(*by_kind.values()))
    return tuple(Option(mix) for mix in sorted(mixes, key=len))


def menu_of(document: Entries) -> Menu:
    """Check a parsed file of options."""
    checked_entries(document, "The options", ("measures",), ("years", "smc_season", "rules"))
    measures = tuple(map(_measure, _tables(document["measures"], "measures")))
    options = _combinations(measures)
    names = [option.name for option in options]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two options are named '{repeated[0]}'. Rename one.")
    smc_season = checked_number(document.get("smc_season", _SMC_SEASON), "smc_season", 0)
    if smc_season > 1:
        raise InputError(f"smc_season is {smc_season:g}. Give a share from 0 to 1.")
    years = checked_number(document.get("years", 3), "years", 0.1)
    rules = _tables(document["rules"], "rules") if document.get("rules") else ()
    return Menu(measures, options, years, smc_season, tuple(rules))
