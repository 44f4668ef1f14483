"""Excel workbooks: choose the sheet and turn its stored values into text."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any

from jaxmal.errors import InputError, suggest
from jaxmal.io.tables.cells import (
    Cells,
    StoredNumber,
    StoredPercentage,
    check_size,
    error_cell,
    letter,
    looks_numeric,
    to_grid,
)

XLSX_MARK = b"PK\x03\x04"
XLS_MARK = b"\xd0\xcf\x11\xe0"


def read_workbook(name: str, data: bytes, sheet: str | None) -> Cells:
    """Read the trimmed cells of one sheet."""
    flat: list[str] = []
    widths: list[int] = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            for values in (_xlsx if data.startswith(XLSX_MARK) else _xls)(name, data, sheet):
                while values and values[-1] is None:
                    values.pop()
                flat += map(_text, values)
                widths.append(len(values))
                check_size(name, cells=max(len(flat), len(widths)))
    except InputError:
        raise
    except Exception as error:  # The libraries raise many types for a damaged file.
        raise InputError(
            f"{name} cannot be read as an Excel workbook: it is damaged, has a password or is "
            "in another format. Open it and save it as xlsx or CSV."
        ) from error
    return to_grid(name, flat, widths)


def _as_formatted(value: object, number_format: str | None) -> object:
    """Mark a number that is shown times 100. A % in quotes or after a backslash is only text."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and "%" in re.sub(r'"[^"]*"|[\\_].', "", number_format or ""):
        return StoredPercentage(_text(value))
    return value


def _text(value: object) -> str:
    if isinstance(value, StoredNumber):
        return value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace("\u200b", "").strip()


def _choose(
    name: str, sheet: str | None, titles: list[str], visible: Callable[[str], Iterable[object]]
) -> str:
    """Choose the sheet asked for, or else the only one whose `visible` values could be the table."""
    if sheet is not None:
        for title in titles:
            if title.strip().casefold() == sheet.strip().casefold():
                return title
        raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    # A sheet without a number, beside one with numbers, holds notes.
    used = [title for title in titles if any(map(looks_numeric, map(_text, visible(title))))]
    used = used or [title for title in titles if any(map(_text, visible(title)))]
    if len(used) > 1:
        raise InputError(
            f"{name} has several sheets: {', '.join(map(repr, used))}. Choose one (sheet= in "
            "Python, --sheet on the command line), or save it as a file of its own."
        )
    return (used or titles)[0]


def _no_result(name: str, row: int, column: int) -> InputError:
    return InputError(
        f"{name}, row {row}, column {letter(column)}: the formula has no saved result. "
        "Open the file in a spreadsheet, recalculate it and save it as xlsx, or type the value."
    )


def _xlsx(name: str, data: bytes, sheet: str | None) -> Iterator[list[Any]]:
    # Imported here so that reading a CSV file does not pay for it.
    from openpyxl import load_workbook
    from openpyxl.cell.read_only import EMPTY_CELL

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(name, size=sum(member.file_size for member in archive.infolist()))
        # Programs that cannot calculate save 0 as each formula's result, and set this flag.
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))

    def rows(page: Any) -> Iterator[tuple[Any, ...]]:
        page.reset_dimensions()  # Some exporters understate them, which would cut the table.
        return page.iter_rows()

    def visible(title: str) -> Iterator[object]:
        if book[title].sheet_state == "visible":
            yield from (cell.value for row in rows(book[title]) for cell in row)

    doubtful = set()
    with closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        title = _choose(name, sheet, [page.title for page in book.worksheets], visible)
        for r, row in enumerate(rows(book[title]), 1):
            for c, cell in enumerate(row):
                if cell.data_type == "e":
                    raise error_cell(name, r, c, cell.value)
                # Type "str" without a value is a formula whose saved result is "".
                unset = cell.value is None and cell is not EMPTY_CELL and cell.data_type != "str"
                if unset or (stale and cell.value == 0):
                    doubtful.add((r, c))
            yield [_as_formatted(cell.value, cell.number_format) for cell in row]
    if doubtful:  # openpyxl gives results or formulas, never both in one pass.
        with closing(load_workbook(io.BytesIO(data), read_only=True)) as book:
            for r, row in enumerate(rows(book[title]), 1):
                for c, cell in enumerate(row):
                    if cell.data_type == "f" and (r, c) in doubtful:
                        raise _no_result(name, r, c)


def _xls(name: str, data: bytes, sheet: str | None) -> Iterator[list[Any]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )

    def visible(title: str) -> Iterator[object]:
        if not (page := book.sheet_by_name(title)).visibility:
            yield from (cell.value for row in page.get_rows() for cell in row)

    page = book.sheet_by_name(_choose(name, sheet, book.sheet_names(), visible))

    def value(r: int, c: int) -> Any:
        kind = page.cell_type(r, c)
        stored = page.cell_value(r, c)
        if kind == xlrd.XL_CELL_ERROR:
            raise error_cell(name, r + 1, c, xlrd.error_text_from_code[stored])
        if kind == xlrd.XL_CELL_TEXT and not stored:  # How xls saves an uncalculated formula.
            raise _no_result(name, r + 1, c)
        if kind == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(stored, book.datemode)
        if kind == xlrd.XL_CELL_NUMBER:
            shown = book.format_map.get(book.xf_list[page.cell_xf_index(r, c)].format_key)
            return _as_formatted(stored, shown and shown.format_str)
        return bool(stored) if kind == xlrd.XL_CELL_BOOLEAN else stored

    for r in range(page.nrows):
        yield [value(r, c) for c in range(page.row_len(r))]
