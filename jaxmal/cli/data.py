"""The options of every command that reads cases, and the command that shows how a file is read."""

import functools
import inspect
import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxmal as jm
from jaxmal.cli import options as o
from jaxmal.errors import InputError, ignoring_warnings, warn

if TYPE_CHECKING:
    import pandas as pd

#: It stands in for a blank district while the rounds are checked.
_ALL = "(all)"


def _option(kind: Any, name: str, metavar: str | None, help_text: str) -> inspect.Parameter:
    declared = typer.Option(f"--{name}", metavar=metavar, help=help_text, rich_help_panel=o.READING)
    default = False if kind is bool else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, declared]
    )


# They have the names of the arguments of `read_cases`.
# fmt: off
_OPTIONS = [_option(*row) for row in (
    (str | None, "time", "COL", "The column of periods, or YEAR,MONTH columns."),
    (str | None, "place", "COL", "The column of places."),
    (str | None, "count", "COL", "The column of counts."),
    (str | None, "tested", "COL", "The column of people tested, in a survey."),
    (list[str] | None, "where", "COL=VALUE", "Keep the matching rows, as of one disease. Repeatable."),
    (bool, "rows", None, "Each row is a case. Periods with no row are zeros."),
    (bool, "wide", None, "Every column of numbers is a place."),
    (str | None, "period", "UNIT", "What a date starts: day, week, month, quarter or year."),
    (str | None, "weeks", "iso|epi", "Numbered weeks run from Monday (the default), or from Sunday."),
    (str | None, "dates", "ORDER", "day-first or month-first, for 03/04/2020."),
    (str | None, "repeats", "sum", "Add the counts for one place and period."),
    (str | None, "dash", "zero|missing", "What a dash stands for; TabNet writes one for 0."),
    (str | None, "missing", "zero|missing", "What a gap stands for; DHIS2 often stores no zeros."),
    (str | None, "negative", "skip|keep", "Treat negative counts as missing, or keep them."),
    (str | None, "fractions", "keep|round", "For counts that are not whole."),
)]
# fmt: on
_OPTIONS += [
    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
    for name, annotation in {"decimal": o.Decimal, "sheet": o.Sheet, "encoding": o.Encoding}.items()
]


def reads_cases(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for a file of cases. It hands its context to `read`."""
    signature = inspect.signature(command)

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        command(**{name: given[name] for name in signature.parameters})

    whole = signature.replace(parameters=[*signature.parameters.values(), *_OPTIONS])
    with_options.__signature__ = whole  # type: ignore[attr-defined]
    with_options.__annotations__ = {
        name: option.annotation for name, option in whole.parameters.items()
    }
    return with_options


def read(file: Path, context: typer.Context, **usual: Any) -> "pd.DataFrame":
    """Read a file of cases by the command's options, which override the arguments in `usual`."""
    given = {option.name: value for option in _OPTIONS if (value := context.params[option.name])}
    return jm.read_cases(file, **usual | given)


def _kind_of(file: Path, context: typer.Context) -> str:
    """Tell tables of campaigns and of districts by their headers."""
    from jaxmal.io.cases.vocabulary import senses
    from jaxmal.io.tables.grid import read_table
    from jaxmal.io.tables.headers import column_key

    if any(context.params[name] for name in ("time", "count", "rows", "wide", "where")):
        return "cases"
    # The reader gives its warnings later.
    with ignoring_warnings():
        header = read_table(
            file, sheet=context.params["sheet"], encoding=context.params["encoding"]
        ).header
    keys = set(map(column_key, header))
    meant = {sense for name in header for sense in senses(name)}
    if keys >= {"date", "measure", "coverage"}:
        return "campaigns"
    is_of_districts = keys >= {"population", "prevalence"} and not meant & {"cases", "positive"}
    return "districts" if is_of_districts else "cases"


def _rounds(file: Path, reading: dict[str, str | None]) -> "pd.DataFrame":
    """Check and spell out the rounds, as a projection would."""
    from jaxmal.dates import iso_dates
    from jaxmal.planning.campaigns import rounds_of

    table = jm.read_campaigns(file, **reading)
    table["district"] = table["district"].replace("", _ALL)
    rounds = rounds_of(table, table["district"].unique().tolist(), str(file))
    return rounds.assign(
        date=iso_dates(rounds["date"]), district=rounds["district"].replace(_ALL, "")
    )


def _print_csv(frame: "pd.DataFrame") -> None:
    from jaxmal.io.tables.writing import write_csv

    for name, column in frame.items():
        if column.dtype.kind == "M":
            frame[name] = column.to_numpy().astype("M8[D]").astype(str)
        elif column.dtype.kind == "f":
            frame[name] = column.map(lambda number: repr(number).removesuffix(".0"), "ignore")
    write_csv([frame], text := io.StringIO())
    # As bytes, so that redirected output is UTF-8 on every system.
    typer.echo(text.getvalue().encode(), nl=False)


@reads_cases
def data(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, TSV, xlsx or xls file.")],
    kind: Annotated[
        str | None,
        typer.Option(
            "--as", metavar="KIND", help="cases, districts or campaigns; by default by its header."
        ),
    ] = None,
    populations: Annotated[
        bool, typer.Option("--populations", help="Show each place's people too.")
    ] = False,
    population: o.Population = None,
) -> None:
    """Print a file of cases, districts or campaigns as it is understood, as CSV."""
    kind = kind or _kind_of(file, context)
    reading = {name: context.params[name] for name in ("decimal", "dates", "sheet", "encoding")}
    if kind == "districts":
        frame = jm.read_districts(file, **reading).reset_index()
        summary = f"These are {len(frame):,} districts."
    elif kind == "campaigns":
        frame = _rounds(file, reading)
        summary = f"These are {len(frame):,} rounds. A blank district stands for all."
    elif kind == "cases":
        frame = read(file, context, population=population or populations)
        frame = frame.drop(columns=["start_year", "end_year"], errors="ignore")
        if populations and "population" not in frame:
            warn(f"No one column of {file} is known as the population. Name it: --population COL.")
        places = frame["place"].nunique()
        where = f" for {places:,} places" if places > 1 else ""
        total = frame["count"].sum()
        summary = f"These are {len(frame):,} rows{where}, whose counts add up to {total:,.10g}."
    else:
        raise InputError(f"--as is '{kind}'. Give cases, districts or campaigns.")
    _print_csv(frame)
    typer.echo(summary, err=True)
