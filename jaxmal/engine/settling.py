"""Refine the derivatives of a delay model until they stop changing.

A delay makes derivatives by times second-order in the step, where results are fourth-order. So the
check on results does not vouch for them.
"""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Float

from jaxmal.core.model import Model
from jaxmal.core.paths import numbers_of, resolve
from jaxmal.engine.backends.cpu import essentials
from jaxmal.engine.integrate import shapes
from jaxmal.errors import ResultWarning

#: Results, and their derivatives with the paths as the last axis.
Slopes = tuple[Float[np.ndarray, "..."], Float[np.ndarray, "... paths"]]
_SHARE_OF_DERIVATIVE, _SHARE_OF_RESULT = 1e-2, 1e-5
_MOST_FACTOR = 16


def _size(model: Model, path: str) -> float:
    """A change that is large for this parameter: its own value, or a year for a date."""
    is_date = resolve(model, path).parameter.is_date
    return 1.0 if is_date else float(np.abs(numbers_of(model.get(path))).max()) or 1.0


def settled(model: Model, paths: Sequence[str], differentiate: Callable[[int], Slopes]) -> Slopes:
    """`differentiate` takes a factor on its usual steps. A model with no delay needs only 1."""
    if not shapes(essentials(model))[2]:
        return differentiate(1)
    sizes, factor = np.array([_size(model, path) for path in paths]), 2
    # Side by side, since most of the time goes to compiling.
    with ThreadPoolExecutor(2) as pool:
        (_, coarse), (values, slopes) = pool.map(differentiate, (1, factor))
    while True:
        negligible = _SHARE_OF_RESULT * np.abs(values)[..., None] / sizes
        moving = np.abs(slopes - coarse) > _SHARE_OF_DERIVATIVE * np.abs(slopes) + negligible
        if not moving.any():
            return values, slopes
        if factor == _MOST_FACTOR:
            break
        factor, coarse = 2 * factor, slopes
        values, slopes = differentiate(factor)
    names = np.array(paths)[moving.reshape(-1, len(paths)).any(0)]
    warnings.warn(
        f"The derivatives by {', '.join(names[:8])} still change by over 1% when the steps are "
        "halved. Raise solver.steps_per_year, or sweep these parameters.",
        ResultWarning,
        stacklevel=3,
    )
    return values, slopes
