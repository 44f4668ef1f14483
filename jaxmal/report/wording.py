"""Phrases that the sentences and figures of several kinds of result share."""

import functools
import json
from collections.abc import Hashable

import numpy as np
import xarray as xr

from jaxmal.analysis.wording import amount, plain
from jaxmal.dates import Clock

_parsed = functools.lru_cache(8)(json.loads)
_MOST_COMPARTMENTS = 8


def words(result: xr.Dataset, path: Hashable) -> str:
    """Write ``mda.coverage.north`` as "MDA coverage in north". Names of places stay as they are."""
    names = _parsed(result.attrs.get("names", "{}"))
    path = str(path)
    stems = [stem for stem in names if stem and f"{path}.".startswith(f"{stem}.")]
    # A state or a counter is not among the names.
    stem = max(stems, key=len, default=path.partition(".")[0] if names else path)
    phrase = names.get(stem) or plain(stem)
    rest = path[len(stem) + 1 :]
    if not rest:
        return phrase
    is_patch = rest in names[""]
    return f"{phrase} in {rest}" if is_patch else f"{phrase}, {rest}"


def span(values: xr.DataArray | np.ndarray) -> str:
    """Write the range of some values, or their one value."""
    low, high = amount(np.nanmin(values)), amount(np.nanmax(values))
    return low if low == high else f"from {low} to {high}"


def count_of(count: int, total: int, things: str) -> str:
    """Write "3 of 5 places", "both places" or "all 5 places"."""
    if count == total > 1:
        return f"both {things}" if total == 2 else f"all {total:,} {things}"
    return f"{count:,} of {total:,} {things}"


def compartment_names(result: xr.Dataset) -> list[str]:
    return [
        str(name)
        for name, variable in result.data_vars.items()
        if variable.attrs.get("role") == "people" and name != "population"
    ]


def people_by_compartment(result: xr.Dataset) -> str:
    """Write "900 in S, 100 in I", for one moment of a run."""
    names = compartment_names(result)
    counts = [f"{amount(result[name].sum())} in {name}" for name in names[:_MOST_COMPARTMENTS]]
    if len(names) > _MOST_COMPARTMENTS:
        counts.append("...")
    return ", ".join(counts)


def target(result: xr.Dataset) -> str:
    """Say what a threshold aims for."""
    attrs = result.attrs
    meaning = f" ({attrs['meaning']})" if attrs.get("meaning") else ""
    return f"{words(result, attrs['outcome'])} {attrs['goal']} {attrs['level']:g}{meaning}"


def moment(result: xr.Dataset, row: int) -> str:
    """Write the time at `row` of a run."""
    unit = result.attrs.get("time_unit", "year")
    text = Clock(unit).text(result["time"].values[row])
    return text if unit == "year" else f"{unit} {text}"


def period(result: xr.Dataset) -> str:
    return f"From {moment(result, 0)} to {moment(result, -1)}"
