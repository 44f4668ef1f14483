"""Commands that show and run scenarios."""

import functools
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmal as jm
from jaxmal import cache
from jaxmal.cli import options as o
from jaxmal.errors import InputError, check_replicates
from jaxmal.io.atomic import staged

Times = Annotated[
    str | None,
    typer.Option(
        metavar="VALUES", help="START:STOP:COUNT or a,b,c; by default each month, week or day."
    ),
]


def list_presets() -> None:
    """List the presets."""
    for name, description in jm.presets().items():
        typer.echo(f"{name:<17}{description}")


def example(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put them.")] = Path(),
) -> None:
    """Write three small synthetic spreadsheets to try the commands on."""
    shipped = resources.files("jaxmal") / "io" / "examples"
    names = "cases.csv", "districts.csv", "campaigns.csv"
    files = {folder / name: (shipped / name).read_bytes() for name in names}
    for file, content in files.items():
        if file.exists() and file.read_bytes() != content:
            raise InputError(
                f"{file} exists, and is left as it is. Name another folder, as in jaxmal example demo."
            )
    with staged(folder) as stage:
        for file, content in files.items():
            stage.write(file.name, functools.partial(Path.write_bytes, data=content))
        stage.publish(folder)
    typer.echo(
        "These four districts are synthetic: their monthly cases, a survey of each, and a plan."
    )
    typer.echo(f"Wrote {', '.join(map(str, files))}")


def _preset_text(name: str) -> str:
    return jm.to_toml(jm.load(name))


def show(scenario: o.Scenario, sets: o.Sets = None, model_file: o.ModelFile = None) -> None:
    """Print a complete, commented scenario to edit and run."""
    if not sets and not model_file and scenario in jm.presets() and not Path(scenario).exists():
        # A model's class cannot be imported without JAX, which takes seconds.
        text = cache.remembered(_preset_text, scenario)
    else:
        text = jm.to_toml(o.load_model(scenario, sets, model_file))
    # As bytes, so that a redirected scenario is UTF-8 on every system.
    typer.echo(text.encode(), nl=False)


def simulate(
    scenario: o.Scenario,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    times: Times = None,
    points: o.PointsFile = None,
    bands: Annotated[
        bool, typer.Option(help="For a fitted scenario, add the 95% interval from its draws.")
    ] = True,
    compartments: Annotated[
        bool, typer.Option("--compartments", help="Also draw every compartment and counter.")
    ] = False,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="Make this many stochastic runs.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Their seed.")] = None,
    since: Annotated[
        float | None, typer.Option(metavar="TIME", help="When chance begins in them.")
    ] = None,
    draw: Annotated[
        bool, typer.Option("--draw", help="Draw their parameters from a fit, and from intervals.")
    ] = False,
    bias: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="The error allowed in their mean and variance; by default 0.02."
        ),
    ] = None,
    infected: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A compartment that is empty in a clear place. Repeatable."
        ),
    ] = None,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Run a scenario through time, as an ODE or as stochastic replicates."""
    from jaxmal.io.results import compartments_figure

    if replicates is not None:
        check_replicates(replicates)
    model = o.load_model(scenario, sets, model_file, moves_nothing=True)
    folder = o.output_folder(out, "trajectory" if replicates is None else "replicates", points)
    if replicates is None:
        if seed is not None or since is not None or bias is not None or draw or infected:
            raise InputError(
                "--seed, --since, --draw, --bias and --infected are for stochastic runs. Give "
                "--replicates too."
            )
        result = jm.simulate(model, times, points=o.where(None, points)["points"], bands=bands)
    elif points is not None:
        raise InputError("--points is for runs of the ODE. For stochastic runs, give --draw.")
    elif seed is None:
        raise InputError(
            "Stochastic runs need a seed, so that they can be repeated. Give --seed 1."
        )
    else:
        bias_option: dict[str, Any] = {} if bias is None else {"bias": bias}
        result = jm.simulate_stochastic(
            model,
            replicates,
            seed=seed,
            times=times,
            since=since,
            draw=draw,
            infected=infected or (),
            **bias_option,
        )
    extra_figures = compartments_figure(result) if compartments else {}
    o.finish(result, folder.write(result, extra_figures))


def compare(
    baseline: Annotated[
        str,
        typer.Argument(metavar="BASELINE", help="What would happen otherwise: a preset or a file."),
    ],
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO", help="The plan; by default the baseline, changed by --set."
        ),
    ] = None,
    series: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The counter to compare; by default that of incidence."),
    ] = None,
    times: Times = None,
    sets: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="PATH=VALUE", help="Change the plan alone. Repeatable."),
    ] = None,
    set_baseline: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH=VALUE", help="Change the baseline alone. Repeatable."),
    ] = None,
    model_file: o.ModelFile = None,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Draw a scenario beside its baseline, with the cases that it averts."""
    if not (scenario or sets or set_baseline):
        raise InputError("There is nothing to compare. Name a second scenario, or give --set.")
    before = o.load_model(baseline, set_baseline, model_file, moves_nothing=True)
    after = o.load_model(scenario or baseline, sets, model_file, moves_nothing=True)
    folder = o.output_folder(out, "comparison")
    result = jm.compare(before, after, times, series=series)
    o.finish(result, folder.write(result))
