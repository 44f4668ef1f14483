"""Maps of places, coloured by a number or by a category."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter

from jaxmal.names import name_key
from jaxmal.report.columns import about
from jaxmal.report.contents import Layer
from jaxmal.report.style import Picture, category_style, literal

#: Longitudes and latitudes. An outer ring runs anticlockwise, and a hole clockwise.
Ring = Float[np.ndarray, "points 2"]
_MOST_NAMES = 25
_NO_RESULT: dict[str, Any] = {"facecolor": "white", "hatch": "...", "edgecolor": "#999999"}


@dataclasses.dataclass(frozen=True)
class Boundaries:
    """By the name that the map gives it, the rings of each place."""

    rings: Mapping[str, Sequence[Ring]]


def _outline(rings: Sequence[Ring]) -> Path:
    return Path.make_compound_path(*(Path(np.vstack([r, r[:1]]), closed=True) for r in rings))


def _styles(figure: Picture, panel: Axes, layer: Layer) -> tuple[dict[str, dict], list[Patch]]:
    """Give each place's style by its key, and the legend's entries. Numbers get a colour bar."""
    values = layer.values.dropna().rename(name_key)
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = values.cat.remove_unused_categories().cat.categories
        styles = {name: category_style(name, categories) for name in categories}
        entries = [Patch(label=literal(name), **style) for name, style in styles.items()]
        return {key: styles[name] for key, name in values.items()}, entries
    scale = Normalize(min([0, *values]), max([1e-9, *values]))
    colours = ScalarMappable(scale, colormaps["viridis_r"])
    bar = figure.colorbar(colours, ax=panel, shrink=0.7, label=layer.legend)
    bar.formatter = FuncFormatter(lambda value, _: about(value))
    return {
        k: {"facecolor": colours.to_rgba(v), "edgecolor": "white"} for k, v in values.items()
    }, []


def plot_map(boundaries: Boundaries, layer: Layer) -> Picture:
    points = np.vstack([ring for rings in boundaries.rings.values() for ring in rings])
    is_in_degrees = abs(points[:, 1]).max() <= 90
    # A degree of longitude is shorter away from the equator.
    aspect = 1 / max(np.cos(np.radians(points[:, 1].mean())), 0.1) if is_in_degrees else 1
    figure = Picture(figsize=(7.5, 7), dpi=120, layout="constrained")
    figure.suptitle(literal(textwrap.fill(layer.title, 60)), fontweight="bold")
    panel = figure.subplots()
    styles, entries = _styles(figure, panel, layer)
    for name, rings in boundaries.rings.items():
        style = styles.get(name_key(name), _NO_RESULT)
        panel.add_artist(PathPatch(_outline(rings), linewidth=0.5, **style))
        if len(boundaries.rings) <= _MOST_NAMES:
            largest = max(rings, key=lambda ring: np.ptp(ring, axis=0).prod())
            x, y = (largest.min(0) + largest.max(0)) / 2
            box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
            panel.text(x, y, literal(name[:24]), ha="center", va="center", fontsize=8, bbox=box)
    panel.update_datalim(points)
    panel.autoscale_view()
    panel.set_aspect(aspect)
    panel.set_axis_off()
    if any(name_key(name) not in styles for name in boundaries.rings):
        entries.append(Patch(label="no result", **_NO_RESULT))
    if entries:
        figure.legend(
            handles=entries, loc="outside lower center", ncols=2, frameon=False, fontsize=9
        )
    return figure
