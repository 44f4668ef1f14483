"""The command that shows how a file of cases is understood."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxmal as jm
from jaxmal.cli import options as o

if TYPE_CHECKING:
    import pandas as pd

Time = Annotated[
    str | None, typer.Option(metavar="COL", help="The column of periods, or YEAR,MONTH columns.")
]
Place = Annotated[str | None, typer.Option(metavar="COL", help="The column of places.")]
Count = Annotated[str | None, typer.Option(metavar="COL", help="The column of counts.")]
Tested = Annotated[
    str | None, typer.Option(metavar="COL", help="The column of people tested, in a survey.")
]
Wide = Annotated[bool, typer.Option("--wide", help="Every column of numbers is a place.")]
Period = Annotated[
    str | None, typer.Option(help="What a date starts: day, week, month, quarter or year.")
]
Dates = Annotated[str | None, typer.Option(help="day-first or month-first, for 03/04/2020.")]
Repeats = Annotated[str | None, typer.Option(help="sum: add counts for one place and period.")]
Negative = Annotated[str | None, typer.Option(help="skip: treat negative counts as missing.")]
Fractions = Annotated[str | None, typer.Option(help="keep or round counts that are not whole.")]
Encoding = Annotated[str | None, typer.Option(help="The text file's code page, such as cp850.")]


def read(file: Path, context: typer.Context, **more: Any) -> "pd.DataFrame":
    """Read cases with the command's options, which have the names of the reader's."""
    options = jm.read_cases.__kwdefaults__ or {}
    return jm.read_cases(file, **{k: v for k, v in context.params.items() if k in options} | more)


def data(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, TSV, xlsx or xls file.")],
    time: Time = None,
    place: Place = None,
    count: Count = None,
    tested: Tested = None,
    wide: Wide = False,
    period: Period = None,
    dates: Dates = None,
    repeats: Repeats = None,
    negative: Negative = None,
    fractions: Fractions = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    encoding: Encoding = None,
) -> None:
    """Print a file of cases as it is understood, as CSV."""
    from jaxmal.io.tables.writing import write_csv

    frame = read(file, context).drop(columns=["start_year", "end_year"])
    for name in ("start", "end"):
        frame[name] = frame[name].to_numpy().astype("M8[D]").astype(str)
    for name in frame.columns[3:]:
        frame[name] = [repr(value).removesuffix(".0") for value in frame[name].tolist()]
    write_csv([frame], text := io.StringIO())
    # As bytes, so that redirected output is UTF-8 on every system.
    typer.echo(text.getvalue().encode(), nl=False)
