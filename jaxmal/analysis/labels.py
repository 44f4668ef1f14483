"""What every labelled result carries."""

import functools
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxmal.analysis.wording import names_of, values_as_json
from jaxmal.core.derived import abilities_of, declared_outcome, outcome_period
from jaxmal.core.model import Model
from jaxmal.core.scenario_text import to_toml
from jaxmal.dates import YEARS, Clock
from jaxmal.errors import InputError, noted_warnings, noting_warnings, warn
from jaxmal.tracing.outline import outline
from jaxmal.version import __version__

RESULT_FORMAT = 1
_WITH_REPORTS = ("allocation", "projection", "forecast", "estimates")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: By name: the dimensions, the values and the attributes, as a dataset is made from them.
Variables = dict[str, tuple[str | tuple[str, ...], np.ndarray, dict[str, str]]]


class HasResult(Protocol):
    """An object that holds a result's dataset, as a `Fit` does."""

    @property
    def result(self) -> xr.Dataset: ...


def _caveat(model: Model, kind: str) -> str:
    """Give the model's caveat on interventions, if this kind of result or this scenario involves any."""
    abilities = abilities_of(model)
    if not abilities.caveat or kind in ("sweep", "threshold", "decision", "plan"):
        return abilities.caveat
    interventions = abilities.interventions() if abilities.interventions else ()
    is_intervening = any(np.any(intervention.size) for intervention in interventions)
    return abilities.caveat if is_intervening else ""


def provenance(model: Model, kind: str, **more: object) -> dict[str, Any]:
    """Build the attributes that say what a result is, and let it be made again."""
    clock = model._clock
    attributes: dict[str, Any] = {
        "kind": kind,
        "jaxmal_version": __version__,
        "result_format": RESULT_FORMAT,
        "scenario_name": model._study.name or model.name,
        "scenario": to_toml(model),
        "names": names_of(model),
    }
    if clock != YEARS:
        attributes["time_unit"] = clock.unit
        attributes["origin"] = clock.origin
    if caveat := _caveat(model, kind):
        attributes["caveat"] = caveat
    if kind in _WITH_REPORTS:
        attributes["values"] = values_as_json(model)
    return attributes | more


def further_table(name: str, rows: pd.DataFrame) -> Variables:
    """Give the variables of a table with any number of rows, which `to_table` gives back by `name`."""
    return {
        f"{name}.{column}": (f"{name}_row", values.to_numpy(), {"table": name})
        for column, values in rows.items()
        if len(rows)
    }


def clock_of(result: xr.Dataset) -> Clock:
    return Clock(result.attrs.get("time_unit", "year"), result.attrs.get("origin", ""))


def time_coordinates(model: Model, times: tuple[float, ...]) -> dict[str, object]:
    """Build the coordinate ``time``; and ``date`` too, for days or weeks from an origin."""
    clock = model._clock
    coordinates: dict[str, object] = {"time": ("time", list(times), {"units": clock.unit})}
    if clock.origin and (days := clock.days(np.array(times))) is not None:
        coordinates["date"] = "time", days.astype(str).astype(object)
    return coordinates


def in_order(model: Model, names: Collection[str]) -> list[str]:
    """Sort names: compartments and their sum, then other states and outputs, then counters."""
    first = [*model.compartments, "population"]
    counters = outline(model).counters
    others = [name for name in names if name not in (*first, *counters)]
    return [*first, *others, *(name for name in counters if name in names)]


def series_attributes(model: Model, name: str, period: str) -> dict[str, str]:
    """Give the role and units of a state, an output, or a counter whose counts are for `period`."""
    if name in outline(model).counters:
        return {"role": "counter", "units": f"{model.units().get(name, 'people')} {period}"}
    if name in (*model.compartments, "population"):
        return {"role": "people", "units": model.units().get(name, "people")}
    return {"role": "output", "units": model.units().get(name, "")}


def as_dataset(result: object) -> xr.Dataset:
    """Give the dataset of a result, or of a fit that holds one."""
    dataset = result if isinstance(result, xr.Dataset) else getattr(result, "result", None)
    if not isinstance(dataset, xr.Dataset) or "kind" not in dataset.attrs:
        raise InputError(
            f"This {type(result).__name__} is not a jaxmal result. Pass the whole dataset."
        )
    return dataset


def with_its_warnings(tool: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have a tool keep the warnings that it gave in its result's ``warnings``, a line each."""

    @functools.wraps(tool)
    def noting(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with noting_warnings():
            result = tool(*arguments, **options)
            for one in result if isinstance(result, list) else [result]:
                as_dataset(one).attrs["warnings"] = "\n".join(noted_warnings())
        return result

    return noting


def outcome_attributes(model: Model, name: str) -> dict[str, str | float]:
    """Give an outcome's units, its name without a patch, its period, and any level of elimination."""
    stem = next(stem for stem in model._outcomes() if f"{name}.".startswith(f"{stem}."))
    outcome = declared_outcome(model, name)
    level = {} if outcome.elimination is None else {"elimination": outcome.elimination}
    return {"units": outcome.unit, "outcome": stem, "period": outcome_period(model, name), **level}


def warn_of_failures(failed: int, total: int) -> None:
    if failed:
        warn(
            f"{failed:,} of {total:,} points failed, and hold NaN; see 'status'. 'invalid' breaks "
            "a constraint of the model, and 'failed' could not be solved within tolerance.",
            stacklevel=3,
        )
