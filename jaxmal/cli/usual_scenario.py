"""The scenario of an allocation that names none. Commands that were written for `imperial` keep it."""

from collections.abc import Mapping
from pathlib import Path

import typer

from jaxmal.cli import options as o
from jaxmal.core.declarations import declarations
from jaxmal.errors import ignoring_warnings
from jaxmal.io.scenarios import parsed_toml, toml_text
from jaxmal.io.tables.grid import read_table
from jaxmal.io.tables.headers import column_key
from jaxmal.models.imperial import Imperial
from jaxmal.models.programme import Programme
from jaxmal.planning.option_rounds import PATHS
from jaxmal.planning.options import menu_of

#: `programme` has these too, but a plan with it sets them from its dates.
_OF_TIME = ("start", "end", "survey.time")


def _only_of_imperial() -> set[str]:
    of_programme = {
        path
        for path, declared in declarations(Programme).items()
        if not getattr(declared, "by", ()) and path not in _OF_TIME
    }
    return {path.casefold() for path in declarations(Imperial).keys() - of_programme}


def scenario_for(
    districts: Path,
    options: Path | None,
    sets: list[str] | None,
    model_file: Path | None,
    reading: Mapping[str, str | None],
) -> str:
    """Give `programme`, unless the command names something that only `imperial` has."""
    if model_file:
        return "imperial"
    # The reader gives its warnings later.
    with ignoring_warnings():
        header = read_table(districts, sheet=reading["sheet"], encoding=reading["encoding"]).header
    named = [*o.pairs("--set", sets, repeats=True), *map(column_key, header)]
    paths = [path for path in named if path.casefold() in _only_of_imperial()]
    if options:
        measures = menu_of(parsed_toml(toml_text(options))).measures
        set_by_options = [path for measure in measures for path in measure.values]
        paths += [p for p in set_by_options if p not in PATHS and p in declarations(Imperial)]
    if not paths:
        return "programme"
    typer.echo(f"This plan is made with imperial, since programme cannot take {paths[0]} here.")
    return "imperial"
