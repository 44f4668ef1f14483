"""The kinds of result that have a report, and what every report adds to theirs."""

import dataclasses
import io
from collections.abc import Callable

import pandas as pd
import xarray as xr

from jaxmal.errors import InputError
from jaxmal.report.allocation import allocation_contents
from jaxmal.report.contents import Contents, Sheet, lines_of
from jaxmal.report.fit import fit_contents
from jaxmal.report.forecast import forecast_contents
from jaxmal.report.projection import projection_contents

_BY_KIND: dict[str, Callable[[xr.Dataset], Contents]] = {
    "allocation": allocation_contents,
    "projection": projection_contents,
    "forecast": forecast_contents,
    "estimates": fit_contents,
}


def contents_of(result: xr.Dataset) -> Contents:
    kind = result.attrs["kind"]
    if kind not in _BY_KIND:
        raise InputError(
            f"A result of the kind '{kind}' has no report. Those of allocate, project, forecast "
            "and fit have."
        )
    if "values" not in result.attrs:
        raise InputError(
            "This result is of an earlier release, and lacks a report's parts. Run it again."
        )
    contents = _BY_KIND[kind](result)
    values = Sheet(
        "The model's values",
        pd.read_json(io.StringIO(result.attrs["values"]), dtype=False),
        f"Those of the scenario {result.attrs['scenario_name']}. A value that is given or fitted "
        "for a place takes the place of its row here.",
    )
    return dataclasses.replace(
        contents,
        inputs=[*contents.inputs, values],
        assumptions=[*contents.assumptions, *lines_of(result, "caveat")],
    )
