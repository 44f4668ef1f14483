"""A report as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import jinja2
import pandas as pd

from jaxmal.report.contents import Contents, Illustration, Origin, Sheet

#: A longer table is cut short on the page. The workbook has all of it.
_MOST_ROWS = 1000


class _Table(NamedTuple):
    sheet: Sheet
    headings: list[tuple[str, str]]
    is_number: list[bool]
    rows: list[list[str]]


class _Image(NamedTuple):
    caption: str
    png: str


def _table(sheet: Sheet) -> _Table:
    rows = sheet.rows if sheet.on_the_page is None else sheet.rows.filter(sheet.on_the_page)
    rows = rows[:_MOST_ROWS]
    columns = [sheet.column(name) for name in rows]
    cells = [
        [column.text(value) for value in rows[name].tolist()]
        for name, column in zip(rows, columns, strict=True)
    ]
    return _Table(
        sheet,
        [(column.heading, column.unit) for column in columns],
        [pd.api.types.is_numeric_dtype(kind) for kind in rows.dtypes],
        [list(row) for row in zip(*cells, strict=True)],
    )


def _tables(sheets: Sequence[Sheet]) -> list[_Table]:
    return [_table(sheet) for sheet in sheets if sheet.on_the_page != () and len(sheet.rows)]


def _image(illustration: Illustration) -> _Image:
    figure = illustration.draw()
    buffer = io.BytesIO()
    figure.write(buffer)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return _Image(illustration.caption, encoded)


def page(contents: Contents, origin: Origin, workbook: str) -> str:
    """Give the page's text. `workbook` is the name of the file with all tables."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxmal", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        contents=contents,
        origin=origin,
        workbook=workbook,
        images=[_image(illustration) for illustration in contents.figures],
        tables=_tables(contents.tables),
        inputs=_tables(contents.inputs),
    )
