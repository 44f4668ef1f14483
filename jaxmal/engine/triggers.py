"""When, within a step, the condition of a trigger rises through zero."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmal.engine.system import Time

#: The conditions of all triggers, and how fast each is changing.
Margins = tuple[Float[Array, " triggers"], Float[Array, " triggers"]]
Flags = Bool[Array, " triggers"]
_SAMPLES = np.linspace(0, 1, 33)[:, None]
#: A trigger fires this late, so that any other with the same condition is then above zero.
_PRECISION = 1e-10
_MOST_ITERATIONS = 12


def _first_rise(opening: Margins, closing: Margins, length: Time) -> Float[Array, " triggers"]:
    """Find where each condition first rises through zero, as a share of the step, or else infinity.

    Hermite's cubic also shows a peak between the ends.
    """
    x = _SAMPLES
    a, a_slope = opening
    b, b_slope = closing
    cubic = (1 - x) ** 2 * ((1 + 2 * x) * a + x * length * a_slope)
    cubic += x**2 * ((3 - 2 * x) * b - (1 - x) * length * b_slope)
    below, above = cubic[:-1], cubic[1:]
    shares = x[:-1] + x[1] * below / (below - above)
    return jnp.where((below <= 0) & (above > 0), shares, jnp.inf).min(0)


def _earliest(shares: Float[Array, " triggers"]) -> Flags:
    """Mark the trigger with the least finite share, or in a tie the first of them."""
    order = jnp.arange(shares.size)
    first = jnp.where(shares == shares.min(), order, shares.size).min()
    return (order == first) & (shares < jnp.inf)


def first_firing(
    margins_at: Callable[[Time], Margins],
    opening: Margins,
    step: tuple[Time, Time],
    waiting: Flags,
    armed: Flags,
    has_derivatives: bool,
) -> tuple[Time, Flags, Bool[Array, ""]]:
    """Find where the step has to end, the trigger that fires there if any, and whether that is sure.

    Args:
        margins_at: The margins after a step from the same beginning to the time given.
        opening: Those at the beginning.
        step: Its beginning, and its end if nothing fires.
        waiting: The triggers that have not fired.
        armed: Those whose condition has been at or below zero.
        has_derivatives: Whether the time will be differentiated.
    """
    begin, end = jax.lax.stop_gradient(step)
    opening, closing = jax.lax.stop_gradient((opening, margins_at(end)))
    # A transfer, or the firing just before, may have left a condition above zero.
    is_due = armed & (opening[0] > 0)
    shares = jnp.where(is_due, -1, _first_rise(opening, closing, end - begin))
    shares = jnp.where(waiting, shares, jnp.inf)
    fires = _earliest(shares)
    is_within = (fires & ~is_due).any()

    def firing_margin(margins: Margins) -> tuple[Array, Array]:
        return jnp.where(fires, margins[0], 0).sum(), jnp.where(fires, margins[1], 0).sum()

    def newton(state: Any) -> Any:
        t, _, _, iterations = state
        value, slope = firing_margin(jax.lax.stop_gradient(margins_at(t)))
        change = jnp.where(value == 0, 0, jnp.where(slope > 0, -value / slope, jnp.nan))
        return jnp.clip(t + change, begin, end), abs(change), slope, iterations + 1

    guess = begin + jnp.clip(shares.min(), 0, 1) * (end - begin)
    root, error, slope, _ = jax.lax.stop_gradient(
        jax.lax.while_loop(
            lambda state: (state[1] > _PRECISION) & (state[3] < _MOST_ITERATIONS),
            newton,
            (guess, jnp.where(is_within, jnp.inf, 0.0), firing_margin(opening)[1], 0),
        )
    )
    is_sure = (error <= 100 * _PRECISION) & ~jnp.isnan(opening[0]).any()
    # Triggers that fire together, as in twin patches, each keep the derivative of their own root.
    is_root = (slope > 0) & (is_within | (firing_margin(opening)[0] < 1e4 * _PRECISION * slope))
    is_root &= fires.any()
    otherwise = jnp.where(fires.any(), step[0], step[1])
    step_end = jnp.where(is_within & is_sure, jnp.minimum(root + _PRECISION, end), otherwise)

    def attach(_: int, t: Time) -> Time:
        value, slope = firing_margin(margins_at(t))
        change = (value - jax.lax.stop_gradient(value)) / jnp.where(is_root, slope, 1)
        return t - jnp.where(is_root, change, 0)

    # Two Newton steps that leave the time as it is give it its derivatives, to third order.
    # jax.lax.custom_root loses the second ones inside a loop.
    time = jnp.where(is_root, jax.lax.stop_gradient(step_end), step_end)
    if has_derivatives:
        time = jax.lax.fori_loop(0, 2, attach, time)
    return time, fires, is_sure
