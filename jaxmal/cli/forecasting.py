"""The command that forecasts a file of cases."""

from pathlib import Path
from typing import Annotated

import typer

import jaxmal as jm
from jaxmal.cli import data as d
from jaxmal.cli import fitting as f
from jaxmal.cli import options as o
from jaxmal.cli.reporting import Handout, MapFile, Report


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
    series: f.Series = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="PLACE", help="Keep this place. Repeatable.")
    ] = None,
    population: f.Population = None,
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
    cases = d.read(data, context, population=population or True, tested=False)
    result = jm.forecast(
        model,
        cases,
        horizon,
        seasonal=seasonal,
        drift=drift,
        series=series,
        only=only or (),
        backtest=backtest,
        seed=seed,
    )
    totals = result["count"].sel(quantile=[0.5, 0.025, 0.975]).isel(start=0, drop=True).to_pandas()
    if len(totals) <= o.MOST_ROWS:
        typer.echo(f"Cases in the period from {result['origin'].values[0]}, with a 95% interval:")
        o.print_rows(totals.set_axis(["median", "lower", "upper"], axis=1).reset_index())  # type: ignore[call-overload, union-attr]
    if "population" not in cases:
        typer.echo("The file gives no population, so each place has one assumed; see --population.")
    if backtest:
        scores = jm.to_table(result, "backtest").dropna()
        o.print_rows(scores)
        means = scores.iloc[:, 2:].mul(scores["periods"], axis=0).sum() / scores["periods"].sum()
        typer.echo(
            f"Backtest on {scores['periods'].sum():,} counts: the median was off by {means['error']:,.1f} on "
            f"average, and the same period of last year by {means['error_of_last_year']:,.1f}. The 95% "
            f"interval held {means['within_95']:.0%}."
        )
    o.finish(result, folder.write(result, handout.files(result)))
