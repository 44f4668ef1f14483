"""The command that projects campaigns."""

from pathlib import Path
from typing import Annotated

import typer

import jaxmal as jm
from jaxmal.cli import data as d
from jaxmal.cli import options as o
from jaxmal.cli.reporting import Handout, MapFile, Report


@d.reads_cases
def project(
    context: typer.Context,
    districts: Annotated[
        Path,
        typer.Option(metavar="FILE", help="With district, population, prevalence, survey_date."),
    ],
    campaigns: Annotated[
        Path,
        typer.Option(metavar="FILE", help="With district, date, measure, product, coverage."),
    ],
    until: Annotated[str, typer.Option(metavar="DATE", help="When the projection ends.")],
    scenario: o.Scenario = "programme",
    data: o.Counts = None,
    baseline: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The campaigns to compare with; by default no more."),
    ] = None,
    report: Report = False,
    map_file: MapFile = None,
    seed: o.Seed = 0,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Project what each district's nets, spraying, drugs and vaccines will change."""
    model = o.load_model(scenario, sets, model_file)
    folder = o.output_folder(out, "projection", districts, campaigns, data, baseline, map_file)
    handout = Handout.of(report, map_file)
    result = jm.project(
        model,
        districts,
        campaigns,
        o.parsed(until),
        data=data and d.read(data, context, tested=False),
        baseline=baseline,
        seed=seed,
        **{name: context.params[name] for name in ("decimal", "dates", "encoding")},
    )
    o.finish(result, folder.write(result, handout.files(result)))
