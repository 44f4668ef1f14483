"""The command that shares a budget among districts."""

from pathlib import Path
from typing import Annotated

import typer

import jaxmal as jm
from jaxmal.cli import options as o


def allocate(
    districts: Annotated[
        Path,
        typer.Option(metavar="FILE", help="With district, population, prevalence, resistance."),
    ],
    budget: Annotated[float, typer.Option(metavar="DOLLARS", help="For all the plan's years.")],
    scenario: o.Scenario = "imperial",
    objective: Annotated[
        str, typer.Option(metavar="NAME", help="What to avert: cases, deaths or dalys.")
    ] = "cases",
    options: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Measures and prices, as in options.toml.")
    ] = None,
    no_ranges: Annotated[
        bool, typer.Option("--no-ranges", help="Save time, and do not say how firm choices are.")
    ] = False,
    pcr: o.Pcr = False,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    out: o.Out = o.DEFAULT_OUT,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
) -> None:
    """Choose nets, spraying and chemoprevention for each district, within a budget."""
    model = o.load_model(scenario, sets, model_file)
    folder = o.output_folder(out, "allocation", districts, options)
    result = jm.allocate(
        model,
        districts,
        budget,
        objective=objective,
        options=options,
        ranges=not no_ranges,
        pcr=pcr,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    plan = jm.to_table(result)
    shown = plan.filter(["district", "option", "cost", f"{result.objective}_averted", "firmness"])
    o.print_rows(shown.round({"cost": 0, shown.columns[3]: 0}))
    o.finish(result, folder.write(result))
