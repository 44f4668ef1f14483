"""The options that commands share, and how their text is read."""

import functools
import itertools
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxmal as jm
from jaxmal.cli import user_code
from jaxmal.errors import InputError, ignoring_warnings
from jaxmal.io.inputs import note_input

if TYPE_CHECKING:
    import xarray as xr

    from jaxmal.core.model import Model
    from jaxmal.io.output_folder import OutputFolder

Scenario = Annotated[
    str,
    typer.Argument(metavar="SCENARIO", help="A preset, a TOML file, or a .py file with one model."),
]
ModelFile = Annotated[
    Path | None,
    typer.Option("--model", metavar="FILE.py", help="Run this file, for the scenario's model."),
]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change a parameter or setting. Repeatable."),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PATH=VALUES", help="An axis of the grid: START:STOP:COUNT or a,b,c. Repeatable."
    ),
]
PointsFile = Annotated[
    Path | None,
    typer.Option("--points", metavar="FILE", help="A table with a column a path, a row a point."),
]
Counts = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Counts of cases, by period and district.")
]
READING = "Reading the file"
_reading = functools.partial(typer.Option, rich_help_panel=READING)
Decimal = Annotated[str | None, _reading(metavar="MARK", help="The decimal mark, '.' or ','.")]
Sheet = Annotated[str | None, _reading(metavar="NAME", help="The workbook's sheet.")]
Encoding = Annotated[str | None, _reading(metavar="NAME", help="A code page, such as cp1251.")]
Population = Annotated[
    str | None, _reading(metavar="COL", help="The column of each place's people.")
]
ChunkSize = Annotated[int | None, typer.Option(metavar="N", help="Points solved in one call.")]
Devices = Annotated[int | None, typer.Option(metavar="N", help="How many cores or devices to use.")]
Pcr = Annotated[bool, typer.Option("--pcr", help="The prevalence is by PCR, not microscopy.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="The seed of the random numbers.")]
DEFAULT_OUT = Path("results")
_MOST_FILES_NAMED = 25


def pairs(option: str, texts: list[str] | None, repeats: bool = False) -> dict[str, str]:
    """Split each PATH=VALUE. With `repeats`, the last of a path wins."""
    values: dict[str, str] = {}
    for text in texts or []:
        path, equals, value = (part.strip() for part in text.partition("="))
        if not (path and equals and value):
            raise InputError(f"{option} has '{text}'. Write it as PATH=VALUE, with no spaces.")
        if values.pop(path, None) is not None and not repeats:
            raise InputError(f"{option} names {path} twice. Keep one.")
        values[path] = value
    return values


def parsed(text: str) -> Any:
    """Read a number, a percentage, any TOML value, a list with commas, or else plain text."""
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        pass
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return [parsed(part.strip()) for part in text.split(",")] if "," in text else text


def _user_model(file: str | Path, name: str | None) -> "Model":
    from jaxmal.engine.entry import prepare

    # The tool gives the warnings.
    with user_code.blamed(), ignoring_warnings():
        model = user_code.model_in(file, name)
        prepare(model)
    return model


def _scenario(scenario: str, model_file: Path | None) -> "Model":
    from jaxmal.io.scenarios import parsed_toml, toml_text

    with user_code.blamed():
        user_models = user_code.models_in(model_file) if model_file else {}
    if user_code.is_code(scenario):
        return _user_model(scenario, None)
    if not model_file or not user_models:
        return jm.load(scenario)
    if not Path(scenario).is_file():
        return _user_model(model_file, scenario)
    name = parsed_toml(toml_text(Path(scenario))).get("model")
    return jm.load(scenario, _user_model(model_file, name and str(name)))


def load_model(
    scenario: str, sets: list[str] | None, model_file: Path | None, moves_nothing: bool = False
) -> "Model":
    """Load a scenario and apply each --set.

    With `moves_nothing`, the command runs it as it is, so an intervention that is off stays off.
    """
    from jaxmal.core.paths import find_declared
    from jaxmal.io.scenarios import set_from_text

    model = _scenario(scenario, model_file)
    values: dict[str, Any] = {}
    for path, text in pairs("--set", sets, repeats=True).items():
        if re.search(r"[\d.]\s*%\s*(,|$)", text) and find_declared(model, path).range.upper > 1:
            raise InputError(
                f"{path} is '{text}', but it is no proportion. Give the value itself, and not a "
                "percentage of the present one."
            )
        whole, comma, decimals = text.partition(",")
        # As a list, 0,5 would silently give two patches 0 and 5.
        if comma and whole.isdigit() and decimals.isdigit():
            raise InputError(
                f"{path} is '{text}', which could be one number or two. "
                f"Write {whole}.{decimals}, or [{whole},{decimals}] for a list."
            )
        if _lists_patch_names(path, text):
            values[path] = [name.strip() for name in text.split(",")]
        else:
            values[path] = parsed(text)
    model = set_from_text(model, values) if values else model
    if moves_nothing:
        from jaxmal.analysis.cautions import warn_if_off

        warn_if_off(model, [find_declared(model, path).path for path in values])
    return model


def _lists_patch_names(path: str, text: str) -> bool:
    return path == "patches" and not text.startswith("[")


def where(vary: list[str] | None, points: Path | None, **reading: Any) -> dict[str, Any]:
    """Build the `vary` and `points` arguments of a tool."""
    table = None if points is None else jm.read_points(points, **reading)
    return {"vary": pairs("--vary", vary) or None, "points": table}


def interval(model: "Model", name: str, text: str | None) -> Any:
    from jaxmal.dates import read_interval

    return None if text is None else read_interval(name, text, model._clock)


def warn_if_overridden(sets: list[str] | None, moved: Iterable[str]) -> None:
    """Say so where --set gives one patch a value, and the command then moves all patches."""
    for whole, part in itertools.product(moved, pairs("--set", sets, repeats=True)):
        if part.lower().startswith(f"{whole.lower()}."):
            typer.echo(
                f"Warning: --set {part} has no effect, since this command moves {whole} in every "
                "patch. Name the other patches one by one to hold it.",
                err=True,
            )


def output_folder(out: Path, kind: str, *unread: Path | None) -> "OutputFolder":
    """Make the command's `OutputFolder`. `unread` are inputs that the command has yet to read."""
    from jaxmal.io.output_folder import OutputFolder

    for path in filter(None, unread):
        note_input(path)
    return OutputFolder(out, kind)


def finish(result: "xr.Dataset", written: list[Path], *further: "xr.Dataset") -> None:
    """Print the results' tables and answers, say what was written, and exit with 1 if some points failed."""
    from jaxmal.report.kinds import answer, kind_of

    results = (result, *further)
    for shown in results:
        for block in filter(None, kind_of(shown).printed(shown)):
            typer.echo(block)
    typer.echo(" ".join(filter(None, map(answer, results))))
    if caveat := result.attrs.get("caveat"):
        typer.echo(caveat)
    names = ", ".join(map(str, written[:_MOST_FILES_NAMED]))
    unnamed = len(written) - _MOST_FILES_NAMED
    typer.echo(f"Wrote {names}, and {unnamed} more" if unnamed > 0 else f"Wrote {names}")
    if result.attrs.get("failed"):
        raise typer.Exit(1)
