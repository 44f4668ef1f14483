"""A header of several rows, such as years above months, joined into one name for each column."""

from dataclasses import replace

from jaxmal.io.cases.counts import bare_number
from jaxmal.io.cases.dates import is_time, part_of_year
from jaxmal.io.cases.vocabulary import is_known, is_missing, senses
from jaxmal.io.tables.cells import looks_numeric
from jaxmal.io.tables.grid import Grid
from jaxmal.names import name_key

_MOST_ROWS = 4


def _joined(upper: list[str], lower: list[str], counts: list[int]) -> list[str]:
    """Join two rows of a header. A merged cell fills only its first column, so carry its name on."""
    names = []
    merged_name = ""
    labels = " ".join(name for at, name in enumerate(lower) if at not in counts)
    marker = "W" if "week" in senses(labels) else ""
    for at, (top, bottom) in enumerate(zip(upper, lower, strict=True)):
        if at not in counts or not bottom:
            names.append(bottom or top)
            merged_name = ""
            continue
        merged_name = top or merged_name
        if bottom.isdigit() and len(bottom) < 3:
            bottom = marker + bottom
        names.append(bottom if merged_name == bottom else f"{merged_name} {bottom}".strip())
    return names


def _numeric_columns(table: Grid) -> list[int]:
    """List the columns that hold numbers, judged below any further rows of the header."""
    body = table.cells[min(1, len(table.rows) - 1) :][: 50 + _MOST_ROWS]
    return [
        at for at, cells in enumerate(body.T) if any(looks_numeric(bare_number(c)) for c in cells)
    ]


def _is_incomplete(header: list[str], counts: list[int]) -> bool:
    names = [name_key(header[at]) for at in counts]
    return "" in names[1:] or len(set(names)) < len(names)


def _is_heading(table: Grid, counts: list[int]) -> bool:
    """Whether the first row holds names of columns, and no counts."""
    first, second = table.cells[0].tolist(), table.cells[1].tolist()
    cells = [first[at] for at in counts if not is_missing(first[at])]
    labels = [(first[at], second[at]) for at in range(len(first)) if at not in counts]
    if not cells or any(is_time(label) and is_time(below) for label, below in labels):
        return False
    if 2 * sum(not looks_numeric(bare_number(cell)) for cell in cells) > len(cells):
        return True
    # Years, or the numbers of months or weeks, could be counts but for the label beside them.
    is_label = all(is_known(label) or "place" in senses(label) for label, _ in labels)
    return (
        is_label and bool(labels) and all(is_time(c) or part_of_year(c) or senses(c) for c in cells)
    )


def with_whole_header(table: Grid) -> Grid:
    for _ in range(_MOST_ROWS):
        counts = _numeric_columns(table)
        if (
            len(table.rows) < 2
            or not _is_incomplete(table.header, counts)
            or not _is_heading(table, counts)
        ):
            break
        header = _joined(table.header, table.cells[0].tolist(), counts)
        table = replace(table, header=header, cells=table.cells[1:], rows=table.rows[1:])
    counts = _numeric_columns(table)
    lacks_years = sum(bool(part_of_year(table.header[at])) for at in counts) > 1
    if any(table.above[at] for at in counts if at) and (
        lacks_years or _is_incomplete(table.header, counts)
    ):
        return replace(table, header=_joined(table.above, table.header, counts))
    return table
