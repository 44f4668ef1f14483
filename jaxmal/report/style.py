"""What all figures share."""

import io
import itertools
import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from jaxmal.dates import month_name, to_years
from jaxmal.planning.options import NOTHING
from jaxmal.report.wording import (
    words,
)

#: Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
DASHES = ("-", "--", ":", "-.")
RED = "#D7191C"
GREY = "#BDBDBD"
_MOST_LABELS = 30
_MOST_PANELS = 120
_HATCHES = ("", "//", "..", "xx", "--", "oo")


class Picture(Figure):
    """A figure that a notebook shows as it is."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def write(self, file: Path | io.BytesIO) -> None:
        """Save it, with the layout final. Otherwise `savefig` makes a trial drawing first."""
        with_dates_on_its_axes(self)
        FigureCanvasAgg(self)
        if engine := self.get_layout_engine():
            engine.execute(self)
        self.set_layout_engine(None)
        self.savefig(file, format="png")


def literal(text: object) -> str:
    """Escape users' text, which Matplotlib could take for mathematics or a hidden legend entry."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def unit_and_period(variable: xr.DataArray) -> str:
    return ", ".join(filter(None, map(variable.attrs.get, ("units", "period"))))


def axis_label(
    result: xr.Dataset, variable: xr.DataArray, name: Hashable = None, width: int = 42
) -> str:
    """Write a variable's name, or else `name`, with its unit."""
    label = words(result, variable.name if name is None else name)
    if unit := unit_and_period(variable):
        label += f" ({unit})"
    return literal(textwrap.fill(label, width))


def line_style(number: int) -> dict[str, Any]:
    """Vary dashes as well as colours, so that lines which coincide both show."""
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
) -> tuple[Picture, list[Axes]]:
    """Make a figure with `count` axes, in rows of up to `columns`."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows) if columns <= 3 else min(count, columns)
    inches = max(columns * size[0], 6.5), max(rows * size[1] + 0.5, 4.2)
    figure = Picture(figsize=inches, dpi=110, layout="constrained")
    figure.suptitle(literal(textwrap.fill(title, int(9 * inches[0]))))
    axes = list(np.ravel(figure.subplots(rows, columns, **shared)))
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(useOffset=False)
    return figure, axes[:count]


def shared_legend(
    figure: Figure,
    axes: Sequence[Axes],
    most: int = 14,
    loc: Literal["outside lower center", "lower center"] = "outside lower center",
) -> None:
    """Put one legend under all panels, unless there are too many lines for it to help."""
    entries: dict[str, Artist] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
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


def label_rows(panel: Axes, result: xr.Dataset) -> None:
    """Label an x axis on which a table's rows stand at 1, 2 and so on."""
    if has_few_labels(result):
        names = [literal(textwrap.fill(name, 24)) for name in result["label"].values]
        panel.set_xticks(np.arange(len(names)) + 1, names, rotation=90, fontsize=8)
    else:
        panel.locator_params("x", integer=True)
        panel.set_xlabel("row of the table")


def has_few_labels(result: xr.Dataset) -> bool:
    labels = result.coords.get("label")
    return labels is not None and labels.dtype.kind != "f" and labels.size <= _MOST_LABELS


def selections(
    variable: xr.DataArray, dimensions: Sequence[Hashable]
) -> list[dict[Hashable, float]]:
    """List the combinations of values along `dimensions`, the first one fastest."""
    combinations = itertools.product(*(variable[dim].values for dim in dimensions[::-1]))
    return [
        dict(zip(dimensions, combination[::-1], strict=True))
        for combination in itertools.islice(combinations, _MOST_PANELS)
    ]


def describe(result: xr.Dataset, selection: Mapping[Hashable, float], separator: str = "; ") -> str:
    """Write the values that a line or a panel is drawn at."""
    return literal(separator.join(f"{words(result, k)}: {v:g}" for k, v in selection.items()))


def sweep_title(result: xr.Dataset) -> str:
    """Name the scenario, and any axis that has been narrowed to one value."""
    held = [f"{words(result, k)}: {v.item():g}" for k, v in result.coords.items() if not v.ndim]
    return "; ".join([result.attrs["scenario_name"], *held])


def mark_coarse_grid(panel: Axes, xs: np.ndarray, ys: np.ndarray) -> None:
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
        x, y = np.meshgrid(xs, ys)
        panel.plot(x.ravel(), y.ravel(), "o", label="solved", mfc="white", mec="black", ms=3)


def decimal_years(dates: xr.DataArray | pd.Series) -> np.ndarray:
    """Turn a result's ISO dates into positions on an axis of years."""
    return to_years(np.array(dates, object).astype("M8[D]"))
