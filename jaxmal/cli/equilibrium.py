"""The command for equilibria, and for the EIR behind a prevalence."""

from pathlib import Path
from typing import Annotated

import typer

import jaxmal as jm
from jaxmal.cli import options as o
from jaxmal.errors import InputError


def equilibrium(
    scenario: o.Scenario,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    ages: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="Lower edges of the age bands.")
    ] = None,
    prevalence: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="Find the EIR behind these.")
    ] = None,
    districts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Find the EIR behind each row's prevalence.")
    ] = None,
    pcr: o.Pcr = False,
    vary: o.Vary = None,
    points: o.PointsFile = None,
    out: o.Out = o.DEFAULT_OUT,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
) -> None:
    """Find the steady state, or the EIR that gives a prevalence."""
    from jaxmal.analysis.cautions import warn_if_idle
    from jaxmal.analysis.equilibrium import has_equilibrium
    from jaxmal.batches.axes import axis_values
    from jaxmal.io.districts import read_districts
    from jaxmal.planning.evidence import RANGES

    model = o.load_model(scenario, sets, model_file)
    prevalence_sources = (prevalence is not None) + (districts is not None)
    if prevalence_sources + bool(vary or points) > 1 or (pcr and not prevalence_sources):
        raise InputError(
            "Give one of --prevalence, --districts, --vary and --points; --pcr goes with the first two."
        )
    if ages is not None and prevalence_sources:
        raise InputError(
            "--ages gives the model's age bands, and not the ages surveyed. For those, give "
            "--set survey.age_from=0 --set survey.age_to=5."
        )
    if prevalence_sources:
        kind = "eir"
    elif has_equilibrium(model):
        kind = "equilibrium"
    else:
        kind = "steady_state"
    folder = o.output_folder(out, kind, districts, points)
    if ages is not None:
        model = model.set({"ages": axis_values("--ages", ages)})
    if prevalence_sources:
        warn_if_idle(model, (), is_steady=True)
    if districts is not None:
        table = read_districts(districts, model, decimal=decimal, sheet=sheet, encoding=encoding)
        if "prevalence" not in table:
            raise InputError(f"{districts} needs one column named prevalence.")
        table = table.drop(columns=["tested", "survey_date", *RANGES], errors="ignore")
        result = jm.eir_from_prevalence(model, table.pop("prevalence"), points=table, pcr=pcr)
    elif prevalence is not None:
        result = jm.eir_from_prevalence(model, axis_values("--prevalence", prevalence), pcr=pcr)
    else:
        result = jm.equilibrium(
            model, **o.where(vary, points, decimal=decimal, sheet=sheet, encoding=encoding)
        )
    o.finish(result, folder.write(result))
