"""The command that shares a budget among districts."""

import functools
from pathlib import Path
from typing import Annotated

import typer

import jaxmal as jm
from jaxmal.cli import data as d
from jaxmal.cli import options as o
from jaxmal.cli.reporting import Handout, MapFile, Report
from jaxmal.errors import InputError

_rule = functools.partial(typer.Option, rich_help_panel="A programme's rules; each is repeatable")
_WHERE = "MEASURE[=DISTRICT,...]"


def _rules_by_district(verb: str, texts: list[str] | None) -> list[dict[str, object]]:
    rules: list[dict[str, object]] = []
    for text in texts or ():
        subject, equals, districts = text.partition("=")
        rules.append({verb: subject, "districts": districts} if equals else {verb: subject})
    return rules


def _rules_by_amount(
    verb: str, key: str, flag: str, texts: list[str] | None
) -> list[dict[str, object]]:
    rules: list[dict[str, object]] = []
    for text in texts or ():
        subject, _, amount = text.partition("=")
        try:
            rules.append({verb: subject, key: float(amount)})
        except ValueError:
            raise InputError(
                f"{flag} has '{text}'. Write it as MEASURE=NUMBER, in digits alone."
            ) from None
    return rules


@d.reads_cases
def allocate(
    context: typer.Context,
    districts: Annotated[
        Path,
        typer.Option(metavar="FILE", help="With district, population, prevalence, resistance."),
    ],
    budget: Annotated[float, typer.Option(metavar="DOLLARS", help="For all the plan's years.")],
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="SCENARIO", help="programme (the default), imperial, or a file."),
    ] = None,
    campaigns: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Past rounds, as for project.")
    ] = None,
    data: o.Counts = None,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="DATE", help="When the plan begins; by default after all data and rounds."
        ),
    ] = None,
    objective: Annotated[
        str, typer.Option(metavar="NAME", help="What to avert: cases, deaths or dalys.")
    ] = "cases",
    options: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Measures, prices and rules, as in options.toml."),
    ] = None,
    most_per_daly: Annotated[
        float | None,
        typer.Option(metavar="DOLLARS", help="Buy no step whose further DALYs cost more."),
    ] = None,
    require: Annotated[
        list[str] | None, _rule(metavar=_WHERE, help="Give it to all districts, or to these.")
    ] = None,
    bar: Annotated[
        list[str] | None, _rule(metavar=_WHERE, help="Give it to no district, or not to these.")
    ] = None,
    fix: Annotated[
        list[str] | None, _rule(metavar="OPTION=DISTRICT,...", help="Give them this and no more.")
    ] = None,
    cap: Annotated[
        list[str] | None, _rule(metavar="MEASURE=DOLLARS", help="Spend no more on it.")
    ] = None,
    cap_districts: Annotated[
        list[str] | None, _rule(metavar="MEASURE=N", help="Give it to no more districts.")
    ] = None,
    earmark: Annotated[
        list[str] | None,
        _rule(metavar="MEASURE=DOLLARS", help="Keep this part of the budget for it."),
    ] = None,
    no_ranges: Annotated[
        bool, typer.Option("--no-ranges", help="Save time, and do not say how firm choices are.")
    ] = False,
    report: Report = False,
    map_file: MapFile = None,
    pcr: o.Pcr = False,
    seed: o.Seed = 0,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Choose nets, spraying, chemoprevention and vaccines for each district, within a budget."""
    from jaxmal.cli.usual_scenario import scenario_for

    folder = o.output_folder(out, "allocation", districts, options, campaigns, data, map_file)
    handout = Handout.of(report, map_file)
    reading = {name: context.params[name] for name in ("decimal", "dates", "encoding")}
    # With counts, --sheet is theirs, as in `project`.
    reading["sheet"] = None if data else context.params["sheet"]
    rules = [
        *_rules_by_district("require", require),
        *_rules_by_district("bar", bar),
        *_rules_by_district("fix", fix),
        *_rules_by_amount("cap", "dollars", "--cap", cap),
        *_rules_by_amount("cap", "most_districts", "--cap-districts", cap_districts),
        *_rules_by_amount("earmark", "dollars", "--earmark", earmark),
    ]
    if scenario is None:
        has_projection_files = bool(campaigns or data or start)
        scenario = "programme"
        if not has_projection_files:
            scenario = scenario_for(districts, options, sets, model_file, reading)
    result = jm.allocate(
        o.load_model(scenario, sets, model_file),
        districts,
        budget,
        campaigns=campaigns,
        data=data and d.read(data, context, tested=False),
        start=start and o.parsed(start),
        objective=objective,
        options=options,
        rules=rules,
        most_per_daly=most_per_daly,
        ranges=not no_ranges,
        pcr=pcr,
        seed=seed,
        **reading,
    )
    o.finish(result, folder.write(result, handout.files(result)))
