"""`project`, from files or tables."""

import datetime
import os
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from jaxmal.core.model import Model
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError
from jaxmal.io.campaigns import read_campaigns
from jaxmal.io.cases.reader import read_cases
from jaxmal.io.cases.vocabulary import is_total
from jaxmal.io.districts import read_districts
from jaxmal.planning.project import projection

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def project(
    model: Model,
    districts: Source,
    campaigns: Source,
    until: str | float | datetime.date,
    *,
    data: Source | None = None,
    baseline: Source | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Project each district's cases and prevalence by month, with its past and planned campaigns.

    Args:
        model: ``jm.load("programme")``, or a scenario based on it.
        districts: A file or a DataFrame with ``district`` and ``population``; a survey as
            ``prevalence``, ``survey_date`` and perhaps ``tested``; and any parameter by its path.
        campaigns: One with ``district`` (blank for all), ``date``, ``measure``, ``product`` and
            ``coverage``, and a row for each round.
        until: The date that the projection ends on.
        data: Routine counts, as for `forecast`. A district needs these, a survey, or both.
        baseline: The campaigns to compare with after the last data. By default there are none.
        seed: For the draws.
        progress: As in `sweep`.
        reading: For the files of districts and campaigns: ``decimal``, ``dates``, ``sheet`` and
            ``encoding``.

    Returns:
        ``value`` by district, series, month and quantile. A district that cannot be matched holds
        NaN, and is named in a warning. `to_table` also gives ``"baseline"``, ``"averted"``,
        ``"total"``, ``"fit"``, and for campaigns within the counts, ``"past"``.
    """
    if not isinstance(districts, pd.DataFrame):
        districts = read_districts(districts, prepare(model), has_dated_surveys=True, **reading)
    for name in districts.get("district", districts.index):
        if is_total(str(name)):
            raise InputError(f"'{name}' looks like a total, and would count twice. Delete its row.")
    plan, instead = (
        source if isinstance(source, pd.DataFrame) else read_campaigns(source, **reading)
        for source in (campaigns, pd.DataFrame() if baseline is None else baseline)
    )
    if not isinstance(data, pd.DataFrame | None):
        data = read_cases(data, tested=False)
    return projection(model, districts, plan, until, data, instead, seed, progress)
