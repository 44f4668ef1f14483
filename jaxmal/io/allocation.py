"""`allocate`, from files or tables."""

import datetime
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import with_its_warnings
from jaxmal.core.model import Model
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError
from jaxmal.io.options_file import usual_options
from jaxmal.io.projection import Source, campaigns_from, counts_from, districts_from
from jaxmal.io.scenarios import parsed_toml, toml_text
from jaxmal.planning.allocate import Request, allocation
from jaxmal.planning.options import menu_of
from jaxmal.planning.project import is_programme
from jaxmal.planning.projected_appraiser import Inputs


@with_its_warnings
def allocate(
    model: Model,
    districts: Source | Mapping[str, Sequence[object]],
    budget: float,
    *,
    campaigns: Source | None = None,
    data: Source | None = None,
    start: str | float | datetime.date | None = None,
    objective: str = "cases",
    options: str | os.PathLike[str] | None = None,
    rules: Sequence[Mapping[str, object]] = (),
    most_per_daly: float | None = None,
    ranges: bool = True,
    pcr: bool = False,
    seed: int = 0,
    progress: bool | None = None,
    **reading: str | None,
) -> xr.Dataset:
    """Choose one option for each district, so as to avert most within a budget.

    Args:
        model: ``jm.load("programme")``, which stands the plan on projections. Or `imperial`, which
            starts each district at a steady state, and begins the plan at ``nets.start``.
        districts: A file or a DataFrame, as for `project`. Surveys with no ``survey_date`` are
            taken to be just before the plan. ``prevalence_low``, ``prevalence_high``,
            ``resistance_low`` and ``resistance_high`` give ranges.
        budget: In dollars, for all the years of the plan.
        campaigns: Those that took place or are already paid for, as for `project`.
        data: Routine counts, as for `project`.
        start: When the plan begins. By default it is the month after the last data and campaign.
        objective: What to avert: ``"cases"``, ``"deaths"`` or ``"dalys"``.
        options: A TOML file of measures, prices and rules. `save` writes the one in use, to edit.
        rules: Further rules, such as ``{"require": "nets"}``, ``{"bar": "DDT", "districts":
            ["Gulu"]}``, ``{"fix": "PBO nets", "districts": ["Lira"]}``, ``{"cap": "spraying",
            "dollars": 1e6, "most_districts": 5}`` or ``{"earmark": "vaccine", "dollars": 5e5}``.
        most_per_daly: Leave money unspent where a further DALY would cost more dollars than this.
        ranges: Find how firm each choice is.
        pcr: The prevalence is by PCR, and not by microscopy.
        seed: For the draws.
        progress: As in `sweep`.
        reading: For the files of districts and campaigns: ``decimal``, ``dates``, ``sheet`` and
            ``encoding``.

    Returns:
        By district: ``option``, ``cost``, ``cases_averted`` with its 90% interval, deaths and
        DALYs likewise, ``extra_cost_per_case``, ``firmness`` and ``status``. `to_table` also gives
        ``"frontier"``, ``"options"``, ``"measures"`` and ``"rounds"``.

    Example:
        >>> import jaxmal as jm
        >>> import pandas as pd
        >>> districts = pd.DataFrame(
        ...     {"district": ["Lakeside"], "population": 310_000, "prevalence": 0.42}
        ... ).assign(survey_date="2025-06-15")
        >>> plan = jm.allocate(jm.load("programme"), districts, budget=1e6, ranges=False)
        >>> bool(0 < plan["cost"].sum() <= 1e6)
        True
    """
    request = Request(budget, str(objective).lower(), most_per_daly, rules, ranges, progress)
    model = prepare(model)
    if not isinstance(districts, str | os.PathLike):
        districts = pd.DataFrame(districts)
        if reading and not isinstance(campaigns, str | os.PathLike):
            raise InputError(
                f"{next(iter(reading))} is no option for a table that is already read."
            )
    text = usual_options(is_programme(model)) if options is None else toml_text(Path(options))
    inputs = Inputs(
        districts_from(districts, model, **reading),
        campaigns_from(campaigns, **reading),
        counts_from(data),
        start,
        pcr,
        seed,
    )
    return allocation(model, inputs, menu_of(parsed_toml(text)), request).assign_attrs(options=text)
