"""Commands that ask how much is enough, and what matters."""

from typing import Annotated

import typer

import jaxmal as jm
from jaxmal.cli import options as o
from jaxmal.errors import InputError, check_samples

Outcome = Annotated[str, typer.Option(metavar="NAME", help="An outcome, such as incidence.patch2.")]
Level = Annotated[
    float | None,
    typer.Option(metavar="NUMBER", help="The level to get below; by default elimination."),
]
Goal = Annotated[str, typer.Option(metavar="below|above", help="The side of the level to aim for.")]
Between = Annotated[str | None, typer.Option(metavar="LOW:HIGH", help="The values to search.")]
Probability = Annotated[
    float | None,
    typer.Option(metavar="P", help="For a fitted scenario: how sure the answer has to be, as 0.9."),
]


def threshold(
    scenario: o.Scenario,
    solve_for: Annotated[str, typer.Option(metavar="PATH", help="The parameter to find.")],
    outcome: Outcome,
    level: Level = None,
    gradient: Annotated[
        list[str] | None, typer.Option(metavar="PATH", help="Differentiate by this. Repeatable.")
    ] = None,
    between: Between = None,
    goal: Goal = "below",
    probability: Probability = None,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    vary: o.Vary = None,
    points: o.PointsFile = None,
    out: o.Out = o.DEFAULT_OUT,
    chunk_size: o.ChunkSize = None,
    devices: o.Devices = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
) -> None:
    """Find the value of a parameter at which an outcome crosses a level."""
    model = o.load_model(scenario, sets, model_file)
    folder = o.output_folder(out, "threshold" if probability is None else "decision", points)
    if probability is not None:
        if vary or points or gradient:
            raise InputError("--probability takes no --vary, --points or --gradient.")
        search = o.interval(model, "--between", between)
        result = jm.decision(
            model, solve_for, outcome, level, probability=probability, between=search, goal=goal
        )
        return o.finish(result, folder.write(result))
    result = jm.threshold(
        model,
        solve_for,
        outcome,
        level,
        **o.where(vary, points, decimal=decimal, sheet=sheet, encoding=encoding),
        gradient=gradient or (),
        between=o.interval(model, "--between", between),
        goal=goal,
        chunk_size=chunk_size,
        devices=devices,
    )
    o.warn_if_overridden(sets, [result.solve_for, *map(str, result.coords)])
    o.finish(result, folder.write(result))


def sensitivity(
    scenario: o.Scenario,
    outcome: Outcome,
    parameter: Annotated[
        list[str] | None, typer.Option(metavar="PATH", help="By default all. Repeatable.")
    ] = None,
    solve_for: Annotated[
        str | None, typer.Option(metavar="PATH", help="Study this parameter's threshold instead.")
    ] = None,
    level: Level = None,
    between: Between = None,
    over_time: Annotated[
        bool,
        typer.Option(
            "--over-time", help="Follow a trajectory's column, such as prevalence.patch1."
        ),
    ] = False,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range", metavar="PATH=LOW:HIGH", help="Find Sobol indices over ranges. Repeatable."
        ),
    ] = None,
    samples: Annotated[
        int, typer.Option(metavar="N", help="For Sobol indices: a power of two.")
    ] = 1024,
    seed: o.Seed = 0,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Find how an outcome or a threshold responds to each parameter."""
    check_samples(samples)
    model = o.load_model(scenario, sets, model_file)
    if ranges:
        kind = "global_sensitivity"
    elif over_time:
        kind = "sensitivity_over_time"
    else:
        kind = "sensitivity"
    folder = o.output_folder(out, kind)
    of_threshold = solve_for is not None or level is not None or between is not None
    if of_threshold + over_time + bool(ranges) > 1 or (ranges and parameter):
        raise InputError(
            "Give only one of --solve-for, --over-time and --range; --range names its own paths."
        )
    if ranges:
        ends = {
            path: o.interval(model, path, text) for path, text in o.pairs("--range", ranges).items()
        }
        result = jm.global_sensitivity(model, outcome, ends, samples=samples, seed=seed)
    elif over_time:
        result = jm.sensitivity_over_time(model, outcome, parameter)
    else:
        search = o.interval(model, "--between", between)
        result = jm.sensitivity(
            model, outcome, parameter, solve_for=solve_for, level=level, between=search
        )
    o.finish(result, folder.write(result))


def optimise(
    scenario: o.Scenario,
    outcome: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="By default the model's own. Repeatable."),
    ] = None,
    level: Level = None,
    budget: Annotated[
        float | None,
        typer.Option(
            metavar="NUMBER", help="Minimise cases within this many doses, or dollars with --price."
        ),
    ] = None,
    choose: Annotated[
        str | None, typer.Option(metavar="PATH", help="The coverage to choose.")
    ] = None,
    between: Between = None,
    timing: Annotated[bool, typer.Option("--timing", help="Choose start times too.")] = False,
    start_between: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="The start times allowed.")
    ] = None,
    last_mile: Annotated[
        float, typer.Option(metavar="NUMBER", help="Extra doses that the last person costs.")
    ] = 0.0,
    price: Annotated[
        list[str] | None,
        typer.Option(metavar="COUNT=DOLLARS", help="The price of one, as doses=1.5. Repeatable."),
    ] = None,
    probability: Probability = None,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Find the cheapest plan that meets the target, or the best one within a budget."""
    model = o.load_model(scenario, sets, model_file)
    folder = o.output_folder(out, "plan")
    result = jm.optimise(
        model,
        outcome,
        level,
        budget=budget,
        choose=choose,
        between=o.interval(model, "--between", between),
        timing=timing,
        start_between=o.interval(model, "--start-between", start_between),
        last_mile=last_mile,
        prices={name: o.parsed(text) for name, text in o.pairs("--price", price).items()},
        probability=probability,
    )
    o.warn_if_overridden(sets, map(str, result.filter_by_attrs(role="chosen")))
    o.finish(result, folder.write(result))
