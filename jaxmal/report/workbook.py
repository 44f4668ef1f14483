"""A report as one workbook, with a sheet for each table."""

import datetime
import math
from pathlib import Path

import openpyxl
import pandas as pd
from openpyxl.cell import Cell, WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from jaxmal.report.columns import Column, Style
from jaxmal.report.contents import Contents, Origin, Sheet

#: Excel's limit, less the heading.
_MOST_ROWS = 2**20 - 1
#: The width of a column, in characters.
_NARROWEST, _WIDEST = 13, 100
_WRAPPED = Alignment(wrap_text=True, vertical="top")


def _text_cell(worksheet: Worksheet, text: str) -> Cell:
    cell = WriteOnlyCell(worksheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
    # Or else a name that begins with = would be a formula, and 007 would be 7 once edited.
    cell.data_type = "s"
    cell.number_format = Style.TEXT.value
    if len(text) > _WIDEST:
        cell.alignment = _WRAPPED
    return cell


def _cell(worksheet: Worksheet, column: Column, value: object) -> Cell | None:
    if pd.isna(value) or value == "":  # type: ignore[call-overload]
        return None
    if isinstance(value, str) and column.style is Style.DATE:
        value = datetime.date.fromisoformat(value)
    if isinstance(value, str | bool) or (isinstance(value, float) and math.isinf(value)):
        return _text_cell(worksheet, column.text(value))
    cell = WriteOnlyCell(worksheet, value)
    cell.number_format = column.style.value
    return cell


def _add(book: openpyxl.Workbook, title: str, sheet: Sheet, rows: pd.DataFrame) -> None:
    worksheet = book.create_sheet(title)
    worksheet.freeze_panes = "B2"
    columns = [sheet.column(name) for name in rows]
    headings = []
    for number, (name, column) in enumerate(zip(rows, columns, strict=True), 1):
        longest = max(len(column.text(value)) for value in rows[name][:1000].tolist())
        width = max(longest + 3, len(column.heading_with_unit) / 2.5, _NARROWEST)
        worksheet.column_dimensions[get_column_letter(number)].width = min(width, _WIDEST)
        heading = _text_cell(worksheet, column.heading_with_unit)
        heading.font = Font(bold=True)
        heading.alignment = _WRAPPED
        headings.append(heading)
    worksheet.append(headings)
    for row in zip(*(rows[name].tolist() for name in rows), strict=True):
        worksheet.append([_cell(worksheet, *cell) for cell in zip(columns, row, strict=True)])


def _summary(contents: Contents, origin: Origin, sheets: list[Sheet]) -> Sheet:
    rows = [("Title", contents.title)]
    rows += [("Answer", paragraph) for paragraph in contents.answer]
    rows += [("Warning", warning) for warning in origin.warnings]
    rows += [("Assumption", assumption) for assumption in contents.assumptions]
    rows += [(f"Sheet: {sheet.title}", sheet.note) for sheet in sheets if sheet.note]
    rows += [("Made by", f"jaxmal {origin.version}"), ("Command", origin.command or "From Python")]
    return Sheet("Summary", pd.DataFrame(rows, columns=["what", "text"]))


def write_workbook(contents: Contents, origin: Origin, path: Path) -> None:
    sheets = [*contents.tables, *contents.inputs, Sheet("Files read", origin.files)]
    sheets = [sheet for sheet in sheets if len(sheet.rows)]
    book = openpyxl.Workbook(write_only=True)
    for sheet in [_summary(contents, origin, sheets), *sheets]:
        for part, first in enumerate(range(0, len(sheet.rows), _MOST_ROWS), 1):
            title = sheet.title if part == 1 else f"{sheet.title[:28]} {part}"
            _add(book, title, sheet, sheet.rows[first : first + _MOST_ROWS])
    book.save(path)
