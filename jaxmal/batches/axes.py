"""The values along one axis of a grid."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmal.core.values import as_numbers
from jaxmal.dates import YEARS, Clock, dated, read_number
from jaxmal.errors import InputError

MOST_POINTS = 100_000_000


def too_many(what: str, count: int) -> InputError:
    return InputError(
        f"{what} has {count:,} points, and the limit is {MOST_POINTS:,}. "
        "Use fewer values, or split the sweep."
    )


def axis_values(path: str, axis: Any, clock: Clock = YEARS) -> Float[np.ndarray, " values"]:
    """Read an axis from numbers or dates, ``"START:STOP:COUNT"`` or ``"a,b,c"``."""
    if isinstance(axis, str):
        axis = _parse_axis(path, axis, clock)
    elif hasattr(axis, "dtype") and axis.dtype.kind in "MOU":
        axis = list(np.atleast_1d(axis))
    values = np.atleast_1d(as_numbers(dated(axis, clock), path))
    if values.ndim > 1 or not values.size:
        raise InputError(f"{path} has shape {values.shape}. Give a list of one or more values.")
    return values


def _parse_axis(path: str, text: str, clock: Clock) -> Any:
    remedy = "Give START:STOP:COUNT, as 0:0.9:10, or a list, as 12,16,20."
    try:
        if ":" not in text:
            return [read_number(item, clock) for item in text.strip("[] ").split(",")]
        first, last, number = text.split(":")
        start, stop = read_number(first, clock), read_number(last, clock)
        count = int(number)
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{path} has the values '{text}'. {remedy}") from None
    if count < 1 or (count == 1 and start != stop) or not math.isfinite(stop - start):
        raise InputError(f"{path} has the values '{text}': too few, or not finite. {remedy}")
    if count > MOST_POINTS:
        raise too_many(path, count)
    # Rounded, so that a value such as 0.07 can be selected by typing it.
    digits = 13 - math.ceil(math.log10(max(abs(start), abs(stop), 1e-200)))
    values = np.linspace(start, stop, count).round(digits)
    values[[0, -1]] = start, stop
    return values
