"""`allocate`, from a file or a table of districts and a file of options."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxmal.core.model import Model
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError
from jaxmal.io.cases.vocabulary import is_total
from jaxmal.io.districts import read_districts
from jaxmal.io.options_file import usual_options
from jaxmal.io.scenarios import parsed_toml, toml_text
from jaxmal.planning.allocate import allocation
from jaxmal.planning.firmness import RANGES


def allocate(
    model: Model,
    districts: Any,
    budget: float,
    *,
    objective: str = "cases",
    options: str | os.PathLike[str] | None = None,
    ranges: bool = True,
    pcr: bool = False,
    progress: bool | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Choose one option for each district, so as to avert most within a budget.

    Args:
        model: `imperial`, or a scenario based on it. The plan begins at ``nets.start``.
        districts: A file or a DataFrame with ``district``, ``population``, ``prevalence``,
            ``resistance``, and any other parameter that differs among them. ``prevalence_low``,
            ``prevalence_high``, ``resistance_low`` and ``resistance_high`` give their ranges.
        budget: In dollars, for all the years of the plan.
        objective: What to avert: ``"cases"``, ``"deaths"`` or ``"dalys"``.
        options: A TOML file of measures and prices. `save` writes the one in use, to edit.
        ranges: Find how firm each choice is.
        pcr: The prevalence is by PCR, and not by microscopy.
        progress: As in `sweep`.
        reading: For a file: ``decimal``, ``sheet`` and ``encoding``.

    Returns:
        By district, ``option``, ``cost``, ``cases_averted``, ``deaths_averted``, ``dalys_averted``,
        ``firmness`` and ``status``. ``to_table(result, "frontier")`` has the totals at other budgets,
        and ``to_table(result, "options")`` every option in every district.
    """
    if isinstance(districts, str | os.PathLike):
        districts = read_districts(districts, prepare(model), RANGES, **reading)
    elif reading:
        raise InputError(f"{next(iter(reading))} is no option for a table that is already read.")
    text = usual_options() if options is None else toml_text(Path(options))
    table, document = pd.DataFrame(districts), parsed_toml(text)
    for name in table.get("district", table.index):
        if is_total(str(name)):
            raise InputError(
                f"'{name}' looks like a total, and would be given money. Delete its row."
            )
    result = allocation(model, table, budget, objective, document, ranges, pcr, progress)
    return result.assign_attrs(options=text)
