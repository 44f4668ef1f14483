"""The command that forecasts a file of cases."""

from pathlib import Path
from typing import Annotated

import typer

import jaxmal as jm
from jaxmal.cli import data as d
from jaxmal.cli import fitting as f
from jaxmal.cli import options as o
from jaxmal.cli.reporting import Handout, MapFile, Report
from jaxmal.errors import InputError


@d.reads_cases
def forecast(
    context: typer.Context,
    data: Annotated[
        Path, typer.Option(metavar="FILE", help="Counts of cases, by period and place.")
    ],
    horizon: Annotated[int, typer.Option(metavar="N", help="How many periods to forecast.")],
    scenario: o.Scenario = "district",
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Also score forecasts from three earlier origins.")
    ] = False,
    seasonal: f.Seasonal = None,
    drift: f.Drift = None,
    covariate: f.Covariate = None,
    series: f.Series = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="PLACE", help="Keep this place. Repeatable.")
    ] = None,
    population: o.Population = None,
    region: Annotated[
        str | None,
        typer.Option(
            metavar="COL", rich_help_panel=o.READING, help="Also give totals by this column."
        ),
    ] = None,
    samples: Annotated[
        int,
        typer.Option(
            metavar="N", help="Also write so many joint samples of all places and periods."
        ),
    ] = 0,
    hub_format: Annotated[
        str | None,
        typer.Option("--format", metavar="hubverse", help="Also write a forecast hub's file."),
    ] = None,
    report: Report = False,
    map_file: MapFile = None,
    seed: o.Seed = 0,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Fit a transmission model to each place, and forecast its cases."""
    model = o.load_model(scenario, sets, model_file, moves_nothing=True)
    folder = o.output_folder(out, "forecast", data, map_file)
    handout = Handout.of(report, map_file)
    if hub_format not in (None, "hubverse"):
        raise InputError(f"--format is '{hub_format}'. Give hubverse, or leave it out.")
    covariates = o.pairs("--covariate", covariate)
    further_columns = {"population": population or True, "region": region}
    cases = d.read(
        data, context, tested=False, covariates=list(covariates.values()), **further_columns
    )
    result = jm.forecast(
        model,
        cases,
        horizon,
        seasonal=seasonal,
        drift=drift,
        covariates=covariates,
        series=series,
        baseline=o.load_model(scenario, None, model_file) if sets else None,
        samples=samples,
        only=only or (),
        backtest=backtest,
        seed=seed,
    )
    if "population" not in cases:
        typer.echo("The file gives no population, so each place has one assumed; see --population.")
    files = handout.files(result)
    if hub_format:
        from jaxmal.io.hubverse import hubverse_file

        files |= hubverse_file(result)
    o.finish(result, folder.write(result, files))
