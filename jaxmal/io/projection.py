"""`project`, from files or tables."""

import datetime
import os
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import with_its_warnings
from jaxmal.core.model import Model
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError
from jaxmal.io.campaigns import read_campaigns
from jaxmal.io.cases.reader import read_cases
from jaxmal.io.cases.vocabulary import is_total
from jaxmal.io.districts import read_districts
from jaxmal.planning.project import projection

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def districts_from(source: Source, model: Model, **reading: str | None) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame):
        source = read_districts(source, model, **reading)
    for name in source.get("district", source.index):
        if is_total(str(name)):
            raise InputError(f"'{name}' looks like a total, and would count twice. Delete its row.")
    return source


def campaigns_from(source: Source | None, **reading: str | None) -> pd.DataFrame:
    if source is None:
        return pd.DataFrame()
    return source if isinstance(source, pd.DataFrame) else read_campaigns(source, **reading)


def counts_from(source: Source | None) -> pd.DataFrame | None:
    return source if isinstance(source, pd.DataFrame | None) else read_cases(source, tested=False)


@with_its_warnings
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

    Example:
        >>> import jaxmal as jm
        >>> import pandas as pd
        >>> districts = pd.DataFrame(
        ...     {"district": ["Lakeside"], "population": 310_000, "prevalence": 0.42}
        ... ).assign(survey_date="2025-06-15")
        >>> campaigns = pd.DataFrame(
        ...     [["Lakeside", "2026-03-01", "nets", "pbo", 0.8]],
        ...     columns=["district", "date", "measure", "product", "coverage"],
        ... )
        >>> result = jm.project(jm.load("programme"), districts, campaigns, until="2027-01-01")
        >>> result["value"].dims
        ('district', 'series', 'start', 'quantile')
    """
    table = districts_from(districts, prepare(model), **reading)
    plan = campaigns_from(campaigns, **reading)
    instead = campaigns_from(baseline, **reading)
    return projection(model, table, plan, until, counts_from(data), instead, seed, progress)
