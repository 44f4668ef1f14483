"""What a district can be given: measures with their prices, and each combination of them."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

from jaxmal.core.paths import flatten_keys
from jaxmal.errors import InputError, suggest

NOTHING = "nothing new"
_MOST_OPTIONS = 1000


@dataclasses.dataclass(frozen=True)
class Option:
    name: str
    values: Mapping[str, float]
    #: Each a counter, and the dollars for one of what it counts.
    prices: tuple[tuple[str, float], ...]


def _entries(given: Any, what: str, needed: tuple[str, ...], optional: tuple[str, ...] = ()) -> Any:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} is {given!r}, but has to be a table of {', '.join(needed)}.")
    for key in given:
        if key not in (*needed, *optional):
            raise InputError(f"{what} has the key '{key}'. {suggest(key, (*needed, *optional))}")
    if missing := [key for key in needed if key not in given]:
        raise InputError(f"{what} needs {' and '.join(missing)}.")
    return given


def _number(value: Any, what: str, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"{what} is {value!r}. Give a plain number.")
    if value < least:
        raise InputError(f"{what} is {value:g}. Give {least:g} or more.")
    return float(value)


def _listed(given: Any, what: str) -> list[Any]:
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f"{what} has to be a list of one or more tables.")
    return list(given)


def _measure(given: Any) -> tuple[str, Option]:
    given = _entries(given, "A measure", ("name", "kind", "set", "prices"))
    name, prices = str(given["name"]), []
    for price in _listed(given["prices"], f"prices of '{name}'"):
        _entries(price, f"A price of '{name}'", ("per", "dollars"), ("item", "year", "source"))
        prices.append((str(price["per"]), _number(price["dollars"], f"A price of '{name}'", 0)))
    if not isinstance(given["set"], Mapping) or not given["set"]:
        raise InputError(f"set of '{name}' has to give values, as {{ \"nets.coverage\" = 0.8 }}.")
    values = {k: _number(v, f"{k} of '{name}'") for k, v in flatten_keys(given["set"]).items()}
    return str(given["kind"]), Option(name, values, tuple(prices))


def _combined(measures: list[Option]) -> Option:
    for first, second in itertools.combinations(measures, 2):
        paid = [{counter for counter, _ in each.prices} for each in (first, second)]
        if shared := (first.values.keys() & second.values.keys()) or paid[0] & paid[1]:
            raise InputError(
                f"'{first.name}' and '{second.name}' both have {min(shared)}, so a district cannot "
                "get both. Give them the same kind."
            )
    return Option(
        " + ".join(each.name for each in measures) or NOTHING,
        {path: value for each in measures for path, value in each.values.items()},
        tuple(price for each in measures for price in each.prices),
    )


def options_of(document: Mapping[str, Any]) -> tuple[list[Option], float]:
    """The options of a file, with nothing new first; and for how many years they are run."""
    _entries(document, "The options", ("measures",), ("years",))
    kinds: dict[str, list[Option | None]] = {}
    for kind, measure in map(_measure, _listed(document["measures"], "measures")):
        kinds.setdefault(kind, [None]).append(measure)
    if (count := math.prod(map(len, kinds.values()))) > _MOST_OPTIONS:
        raise InputError(f"These measures have {count:,} combinations. Keep to {_MOST_OPTIONS:,}.")
    mixes = sorted(
        (list(filter(None, each)) for each in itertools.product(*kinds.values())), key=len
    )
    options = list(map(_combined, mixes))
    names = [each.name for each in options]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two options are named '{repeated[0]}'. Rename one.")
    return options, _number(document.get("years", 3), "years", 0.1)
