"""A model as a table of its values, for a terminal or a notebook."""

import html
from typing import Any

import numpy as np

from jaxmal.core.declarations import parameters_of, settings_of
from jaxmal.core.equations import Equations
from jaxmal.core.table import Table
from jaxmal.core.values import is_traced
from jaxmal.core.weights import is_module, unpacked, weights_of

_HEADINGS = ("path", "value", "unit", "range", "meaning", "source of the default")


def _brief(value: Any) -> str:
    """Write a value in a few characters."""
    if isinstance(value, Table):
        return (
            _brief(value.values[..., 0])
            if value.is_constant
            else f"a table of {len(value.times)} times"
        )
    if is_module(value):
        return f"{type(unpacked(value)).__name__}, {weights_of(value).size:,} weights"
    if is_traced(value) or not isinstance(value, tuple | float | np.ndarray):
        return str(value)
    items = [item if isinstance(item, str) else f"{item:.6g}" for item in np.ravel(value).tolist()]
    if len(set(items)) == 1:
        return items[0]
    shown = ", ".join(items[:6])
    return f"{shown}, ..." if len(items) > 6 else shown


def _rows(model: Equations) -> list[tuple[str, ...]]:
    """Make a row under `_HEADINGS` for each setting and parameter."""
    settings = [
        (s.path, _brief(getattr(model, s.name)), "", "setting", s.doc, "")
        for s in settings_of(model)
    ]
    return [
        *settings,
        *(
            (p.path, _brief(getattr(model, p.name)), p.unit, str(p.range), p.doc, p.source)
            for p in parameters_of(model)
        ),
    ]


def _title(model: Equations) -> str:
    return ": ".join(filter(None, (model._study.name or model.name, model._study.description)))


def as_text(model: Equations) -> str:
    rows = [row[:4] for row in (_HEADINGS, *_rows(model))]
    widths = [min(max(map(len, column)), 36) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        for row in rows
    )
    return "\n".join([_title(model), *map(str.rstrip, lines)])


def as_html(model: Equations) -> str:
    def line(tag: str, row: tuple[str, ...]) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
            + "</tr>"
        )

    body = "".join(line("td", row) for row in _rows(model))
    return f"<table><caption>{html.escape(_title(model))}</caption>{line('th', _HEADINGS)}{body}</table>"
