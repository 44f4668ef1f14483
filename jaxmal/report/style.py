"""What all figures share."""

import io
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from jaxmal.analysis.wording import words
from jaxmal.dates import month_name
from jaxmal.planning.options import NOTHING

#: Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
DASHES = ("-", "--", ":", "-.")
RED, GREY = "#D7191C", "#BDBDBD"
_MOST_LABELS = 30
_HATCHES = ("", "//", "..", "xx", "--", "oo")


class Picture(Figure):
    """A figure that a notebook shows as it is."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def write(self, file: Path | io.BytesIO) -> None:
        """Save it, with the layout final. Otherwise `savefig` makes a trial drawing first."""
        FigureCanvasAgg(self)
        if engine := self.get_layout_engine():
            engine.execute(self)
        self.set_layout_engine(None)
        self.savefig(file, format="png")


def literal(text: Any) -> str:
    """Users' text, kept from being read as mathematics or as a hidden legend entry."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def unit_and_period(variable: xr.DataArray) -> str:
    return ", ".join(filter(None, map(variable.attrs.get, ("units", "period"))))


def axis_label(
    result: xr.Dataset, variable: xr.DataArray, name: Any = None, width: int = 42
) -> str:
    unit = unit_and_period(variable)
    said = words(result, variable.name if name is None else name) + (f" ({unit})" if unit else "")
    return literal(textwrap.fill(said, width))


def line_style(number: int) -> dict[str, Any]:
    """Dashes as well as colours, so that lines which coincide both show."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number % len(DASHES)]}


def category_style(name: str, categories: Sequence[str]) -> dict[str, Any]:
    """Fill an area by colour, and by hatching once colours run out. Having nothing is grey."""
    coloured = [category for category in categories if category != NOTHING]
    if name not in coloured:
        return {"facecolor": GREY, "edgecolor": "white"}
    hatch, colour = divmod(coloured.index(name), len(COLOURS) - 1)
    return {
        "facecolor": COLOURS[colour],
        "hatch": _HATCHES[hatch % len(_HATCHES)],
        "edgecolor": "white",
    }


def with_dates_on_its_axes(figure: Picture) -> Picture:
    """Label by month each axis of calendar years that is too short for whole years."""
    for panel in figure.axes:
        labels = {other.get_xlabel() for other in panel.get_shared_x_axes().get_siblings(panel)}
        first, last = panel.get_xlim()
        ticks = panel.get_xticks()
        if "year" not in labels or first < 1000 or np.allclose(ticks, np.round(ticks), rtol=0):
            continue
        months = next((m for m in (1, 2, 3, 6) if 12 * (last - first) / m <= 5), None)
        if months is None:
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        elif last - first > 1 / 6:
            panel.xaxis.set_major_locator(MultipleLocator(months / 12))
            panel.xaxis.set_major_formatter(lambda year, _: month_name(year))
    return figure


def panels(
    count: int, title: str, columns: int = 3, size: tuple[float, float] = (4.4, 3.2), **shared: Any
) -> tuple[Picture, list[Any]]:
    """A figure with `count` axes, in rows of up to `columns`."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows) if columns <= 3 else min(count, columns)
    inches = max(columns * size[0], 6.5), max(rows * size[1] + 0.5, 4.2)
    figure = Picture(figsize=inches, dpi=110, layout="constrained")
    figure.suptitle(literal(textwrap.fill(title, int(9 * inches[0]))))
    axes = list(np.ravel(figure.subplots(rows, columns, **shared)))
    for spare in axes[count:]:
        spare.remove()
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
        each.ticklabel_format(useOffset=False)
    return figure, axes[:count]


def shared_legend(
    figure: Any, axes: list[Any], most: int = 14, loc: str = "outside lower center"
) -> None:
    """One legend under all panels, unless there are too many lines for it to help."""
    entries: dict[str, Any] = {}
    for each in axes:
        handles, labels = each.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if 0 < len(entries) <= most:
        longest = max(map(len, entries))
        columns = max(1, min(len(entries), int(figure.get_figwidth() * 11 / (longest + 7))))
        figure.legend(
            list(entries.values()),
            list(entries),
            loc=loc,
            ncols=columns,
            frameon=False,
        )


def label_rows(panel: Any, result: xr.Dataset) -> None:
    """Label an x axis on which a table's rows stand at 1, 2 and so on."""
    if has_few_labels(result):
        names = [literal(textwrap.fill(name, 24)) for name in result["label"].values]
        panel.set_xticks(np.arange(len(names)) + 1, names, rotation=90, fontsize=8)
    else:
        panel.xaxis.get_major_locator().set_params(integer=True)
        panel.set_xlabel("row of the table")


def has_few_labels(result: xr.Dataset) -> bool:
    labels = result.coords.get("label")
    return labels is not None and labels.dtype.kind != "f" and labels.size <= _MOST_LABELS


def describe(result: xr.Dataset, selection: dict[Any, Any], separator: str = "; ") -> str:
    return literal(separator.join(f"{words(result, k)}: {v:g}" for k, v in selection.items()))


def sweep_title(result: xr.Dataset) -> str:
    """The scenario, and any axis that has been narrowed to one value."""
    held = [f"{words(result, k)}: {v.item():g}" for k, v in result.coords.items() if not v.ndim]
    return "; ".join([result.attrs["scenario_name"], *held])


def mark_coarse_grid(panel: Any, xs: np.ndarray, ys: np.ndarray) -> None:
    """Show what was solved, where cells are so wide that they would suggest more."""
    for axis, limit, values in (
        (panel.xaxis, panel.set_xlim, xs),
        (panel.yaxis, panel.set_ylim, ys),
    ):
        if values.size <= 6:
            axis.set_ticks(values, [f"{value:g}" for value in values])
            margin = 0.04 * np.ptp(values)
            limit(values.min() - margin, values.max() + margin)
    if xs.size * ys.size <= 150:
        dots = {"markerfacecolor": "white", "markeredgecolor": "black", "markersize": 3}
        panel.plot(*(each.ravel() for each in np.meshgrid(xs, ys)), "o", label="solved", **dots)
