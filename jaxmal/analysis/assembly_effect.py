"""How a link to other patches moves a patch's threshold (Tun et al. 2021)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxmal.analysis.arguments import Scalar
from jaxmal.analysis.threshold import continuous, search_interval, threshold
from jaxmal.core.model import Model
from jaxmal.core.values import is_traced
from jaxmal.engine.entry import prepare
from jaxmal.errors import InputError


def assembly_effect(
    model: Model,
    solve_for: str,
    outcome: str,
    level: Scalar | None = None,
    *,
    link: str = "connectedness",
    nodes: int = 101,
) -> Any:
    """Measure how much a link to other patches lowers a patch's threshold.

    The effect is the isolated threshold minus the connected one, in percentage points, as `link`
    goes from 0 to 1. It is positive where the link helps. A threshold that is out of reach counts
    as the top of its range, so the effect there is a bound.

    Args:
        model: The model.
        solve_for: The path of the parameter to find, such as ``"mda.coverage.patch2"``.
        outcome: One outcome, such as ``"incidence.patch2"``.
        level: The level that it has to fall below; by default its level of elimination.
        link: The path of the parameter that connects the patches.
        nodes: At how many evenly spaced values of `link` to find the threshold.

    Returns:
        The dataset of `threshold`, with ``effect`` at each value of `link`, and ``total``, its
        integral by the trapezium rule. Under `jit`, `vmap` or `grad`, the dictionary of arrays that
        `threshold` gives there, with those two added.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly").set({"mda.coverage.patch1": 0.9})
        >>> result = jm.assembly_effect(model, "mda.coverage.patch2", "incidence.patch2", nodes=3)
        >>> [round(points) for points in result["effect"].values.tolist()]
        [0, 5, 10]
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
