"""How a link to other patches moves a patch's threshold (Tun et al. 2021)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxmal.analysis.threshold import continuous, search_interval, threshold
from jaxmal.core.model import Model
from jaxmal.core.values import is_traced
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError


def assembly_effect(
    model: Model,
    solve_for: str,
    outcome: str,
    level: Any = None,
    *,
    link: str = "connectedness",
    nodes: int = 101,
) -> Any:
    """The isolated threshold minus the connected one, in percentage points, as `link` goes 0 to 1.

    It is positive where the link helps. ``total`` is its integral by the trapezium rule. A
    threshold that is out of reach counts as the top of its range, so the effect there is a bound.

    Returns:
        The dataset of `threshold`, with ``effect`` and ``total``. Under `jit`, `vmap` or `grad`,
        its dictionary of arrays with those two added.
    """
    model = prepare(model, may_be_traced=True)
    if nodes < 2:
        raise InputError(f"nodes is {nodes}. Give 2 or more.")
    links = np.linspace(0, 1, nodes).round(12)
    top = search_interval(model, continuous(model, solve_for)[0], None)[1]
    if is_traced((model, level)):
        at_links = jax.vmap(lambda x: threshold(model.set({link: x}), solve_for, outcome, level))
        thresholds = at_links(links)
        needed = jnp.where(thresholds["unreachable"], top, thresholds["threshold"])
        effect = 100 * (needed[0] - needed)
        return {**thresholds, "effect": effect, "total": jnp.trapezoid(effect, links)}
    thresholds = threshold(model, solve_for, outcome, level, vary={link: links})
    capped = np.where(thresholds["status"] == "unreachable", top, thresholds["threshold"])
    units = {"units": "percentage points"}
    curve = xr.Variable(thresholds["status"].dims, 100 * (capped[0] - capped), units)
    total = xr.Variable((), np.trapezoid(curve.values, links), units)
    return thresholds.assign(effect=curve, total=total)
