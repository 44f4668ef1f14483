"""The best option for each district within a budget."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import provenance
from jaxmal.batches.cards import warn_of_unused_card
from jaxmal.core.derived import abilities_of
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve
from jaxmal.core.values import as_numbers
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError, suggest, warn
from jaxmal.planning import firmness
from jaxmal.planning.appraisal import BURDENS, Appraisal, Appraiser
from jaxmal.planning.knapsack import Choice, best_choice, total
from jaxmal.planning.options import options_of
from jaxmal.progress import progress_bar

_UNITS = {"cases": "clinical cases", "deaths": "deaths", "dalys": "DALYs"}
_LEFT_OUT = {
    "unreachable": "no EIR up to 2,000 gives so high a prevalence",
    "too_low": "the model cannot keep up so low a prevalence",
    "missing": "the prevalence is blank",
    "invalid": "the values break a constraint of the model",
    "failed": "a run could not be solved within tolerance",
}


def _checked(model: Model, districts: pd.DataFrame) -> pd.DataFrame:
    """Numbers by district, under the model's own spelling of each path."""
    table = districts.set_index("district") if "district" in districts else districts
    for needed in ("population", "prevalence"):
        if needed not in table or table.empty:
            raise InputError(f"The districts need rows, and a column {needed}.")
    names = pd.Index(map(str, table.index), dtype=object)
    if names.has_duplicates:
        raise InputError(f"'{names[names.duplicated()][0]}' has two rows. Give each district one.")
    columns = {}
    for name, column in table.items():
        values = as_numbers(column.to_numpy(), str(name))
        if name in ("prevalence", *firmness.RANGES):
            for at in np.flatnonzero((values < 0) | (values > 1))[:1]:
                raise InputError(f"{names[at]}: {name} is {values[at]:g}. Give a share, 0 to 1.")
        else:
            name, parameter = (address := resolve(model, name)).path, address.parameter
            for district, value in zip(names, values, strict=True):
                parameter.check(f"{district}: {name}", value)
        columns[name] = values
    return pd.DataFrame(columns, names)


def _frontier(found: Appraisal, objective: str, budget: float) -> dict[str, Any]:
    """Budgets are closer together at the low end, where a dollar does most."""
    everything = np.nan_to_num(found.costs).max(1).sum()
    budgets = np.unique([*np.ceil(everything * np.linspace(0, 1, 31) ** 2), budget])
    choices = [best_choice(found.costs, found.averted(objective), each) for each in budgets]
    return {
        "budget": ("budget", budgets, {"units": "dollars"}),
        **{
            f"frontier.{name}": (
                "budget",
                [total(values, choice) for choice in choices],
                {"units": unit, "table": "frontier"},
            )
            for name, (values, unit) in _figures(found).items()
        },
    }


def _figures(found: Appraisal) -> dict[str, tuple[np.ndarray, str]]:
    averted = {f"{name}_averted": (found.averted(name), _UNITS[name]) for name in BURDENS}
    return {"cost": (found.costs, "dollars"), **averted}


def _firmness(drawn: np.ndarray, choice: Choice, names: np.ndarray, known: Any) -> dict[str, Any]:
    shares = (drawn[..., None] == np.arange(len(names))).mean(0)
    own = shares[np.arange(len(choice)), choice]
    shares[np.arange(len(choice)), choice] = 0
    runner_up = np.where(shares.max(1) > 0, names[shares.argmax(1)], "").astype(object)
    return {
        "firmness": ("district", np.where(known, own, np.nan), {"units": "share of draws"}),
        "runner_up": ("district", runner_up),
    }


def allocation(
    model: Model,
    districts: pd.DataFrame,
    budget: float,
    objective: str,
    document: Mapping[str, Any],
    ranges: bool,
    pcr: bool,
    progress: bool | None,
) -> xr.Dataset:
    """`jm.allocate`, once its files are read."""
    model = prepare(model)
    equilibrium = abilities_of(model).equilibrium
    if equilibrium is None or equilibrium.lasts_until is None:
        raise InputError(
            f"The model '{model.name}' cannot be calibrated to a district and given each option. "
            "Use imperial, a scenario based on it, or a subclass."
        )
    if not isinstance(budget, numbers.Real) or not 0 <= budget < math.inf:
        raise InputError(f"budget is {budget!r}. Give a finite number of dollars, 0 or more.")
    if (objective := str(objective).lower()) not in BURDENS:
        raise InputError(f"objective is '{objective}'. {suggest(objective, BURDENS)}")
    warn_of_unused_card()
    (options, years), given = options_of(document), _checked(model, districts)
    if "resistance" not in given and model.get("resistance") is not None:
        given["resistance"] = model.get("resistance")
    table, at_corners = (
        given.drop(columns=list(firmness.RANGES), errors="ignore"),
        firmness.corners(given),
    )
    appraise = Appraiser(model, table, options, years, pcr)
    with progress_bar(len(table) * len(options), "runs", progress) as report:
        found = appraise(table, np.ones((len(table), len(options)), bool), report)
    for status, why in _LEFT_OUT.items():
        if len(left := table.index[found.status == status]):
            said = f"Left out of the plan, since {why}: {', '.join(left)}."
            warn(said, stacklevel=3)
    gains, is_known = found.averted(objective), found.status == "found"
    choice, rows = best_choice(found.costs, gains, budget), np.arange(len(table))
    names, figures = np.array([each.name for each in options], dtype=object), _figures(found)
    variables: dict[str, Any] = {"option": ("district", names[choice])}
    for name, (values, unit) in figures.items():
        variables[name] = "district", values[rows, choice], {"units": unit}
        variables[f"options.{name}"] = (
            ("district", "choice"),
            values,
            {"units": unit, "table": "options"},
        )
    variables["cost"] = "district", np.nan_to_num(found.costs[rows, choice]), {"units": "dollars"}
    if ranges:
        wanted = firmness.contenders(found.costs, gains, budget, choice) & is_known[:, None]
        with progress_bar(2 * int(wanted.sum()), "runs for ranges", progress) as report:
            ends = appraise(at_corners, np.tile(wanted, (2, 1)), report)
        if len(left := at_corners.index[np.tile(is_known, 2) & (ends.status != "found")].unique()):
            said = (
                f"An end of the range cannot be run, so firmness leaves it out: {', '.join(left)}."
            )
            warn(said, stacklevel=3)
        least, most = np.split(ends.averted(objective), 2)
        three = np.where(wanted, np.stack([least, gains, most]), np.nan)
        variables |= _firmness(
            firmness.drawn_choices(found.costs, three, budget), choice, names, is_known
        )
    variables |= {
        "cases_with_nothing_new": ("district", found.burdens[:, 0, 0], {"units": _UNITS["cases"]}),
        **{name: ("district", column.to_numpy()) for name, column in table.items()},
        "eir": ("district", found.eir, {"units": "bites an adult a year"}),
        "status": ("district", np.where(is_known, "ok", found.status).astype(object)),
        **_frontier(found, objective, budget),
    }
    failed = int(np.isin(found.status, ("failed", "invalid")).sum())
    said = {"budget": float(budget), "objective": objective, "years": years, "failed": failed}
    coordinates = {"district": table.index.to_numpy(object), "choice": names}
    return xr.Dataset(variables, coordinates, provenance(model, "allocation", **said))
