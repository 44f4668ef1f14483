"""Choose the step of stochastic runs, by what it does to their mean and to their variance.

The mean follows Euler's method, so it is compared with the ODE. But the mean can be right at any
step, as it is where Rc is 1. If people leave a compartment with the chance p in a step, the variance
of their stays is too small by the share p. That takes up to p / 2 off the variance in the infections
that each causes, and so up to p / 5 off a chance of extinction. So p is bounded too.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.core.derived import present_flows
from jaxmal.core.flows import Arrays, aligned_rate, crossings
from jaxmal.core.model import Model
from jaxmal.core.schedules import SAME_TIME
from jaxmal.engine.backends.kernel import Partial, compiled
from jaxmal.engine.check import OK
from jaxmal.engine.methods import Method, fallback_methods
from jaxmal.engine.readouts import Outcomes, Trajectory
from jaxmal.engine.solve import solve_surely, solve_trajectory, trajectory_readout
from jaxmal.errors import SolveError
from jaxmal.tracing.outline import outline

#: The key of the outcomes among a replicate's readings. It sorts first, and names no series.
OUTCOMES = ""
_LEAST_REFINEMENT = 4
_HALVINGS = 7
_MOST_STEPS = 2e7
#: Where every compartment keeps this many people, chance only sets the width of bands, by p / 4.
_MANY = 1000
_LOOSER_FOR_MANY = 4


class Leap(NamedTuple):
    refinement: int
    #: The largest relative error in the mean, and that in the variance of stays.
    mean_error: float
    variance_error: float
    #: The mean run, whose arrays have the shapes of any run's.
    mean: dict[str, np.ndarray]


def euler(model: Model, refinement: int) -> Method:
    """Give the method for stochastic steps at this refinement."""
    return dataclasses.replace(next(fallback_methods(model)), refinement=refinement)


def _exit_rates(model: Model, times: Float[Array, " times"], levels: Arrays) -> Arrays:
    """Give the rate a head at which people leave each compartment, by time and stratum."""

    def at(t: Float[Array, ""], states: Arrays) -> Arrays:
        rates = {name: jnp.zeros(model.shape) for name in model.compartments}
        for flow in present_flows(model, states, t):
            for source in set(flow.sources) & set(model.compartments):
                is_left = math.prod(left for _, left, _ in crossings(flow, model.axes()))
                rates[source] += aligned_rate(flow, states) * is_left
        return rates

    return jax.vmap(at)(times, levels)


def _turnover(model: Model, since: float) -> tuple[float, bool]:
    """Find the highest rate of leaving a compartment, averaged over leavers; and if all are large."""
    readout = trajectory_readout(model, None)
    times = np.array(readout.times)
    run = solve_trajectory(model, readout)
    states = {name: run[name] for name in outline(model).states}
    rates = jax.device_get(compiled(_exit_rates, model)(times, states))
    is_random = times >= min(since, times[-1]) - SAME_TIME
    fastest = 0.0
    are_large = True
    for name, rate in rates.items():
        people = np.maximum(run[name][is_random], 0)
        rate = rate[is_random]
        leaving = people * rate
        if leaving.sum() > 0:
            fastest = max(fastest, float((leaving * rate).sum() / leaving.sum()))
            by_patch = people.reshape(len(people), max(len(model.patches), 1), -1).sum(2)
            are_large &= bool(by_patch.min() >= _MANY)
    return fastest, are_large


def _mean_error(mean: dict[str, np.ndarray], exact: dict[str, np.ndarray]) -> float:
    """Find the largest relative error: of a series by its peak, and of an outcome by itself."""
    sizes = {
        name: abs(values) if name == OUTCOMES else abs(values).max(0)
        for name, values in exact.items()
    }
    with np.errstate(invalid="ignore"):
        return max(float(np.max(abs(mean[k] - exact[k]) / (sizes[k] + 1e-6))) for k in exact)


def longest_leap(
    model: Model,
    trajectory: Trajectory,
    outcomes: Outcomes,
    since: float,
    run: Partial,
    bias: float,
) -> Leap:
    """Find the fewest steps that keep both errors within `bias`. `run` gives the mean by a method."""
    rate, are_large = _turnover(model, since)
    # At a refinement of 1.
    chance_of_leaving = rate * model._clock.year / model.solver_steps_per_year
    allowed = bias * (_LOOSER_FOR_MANY if are_large else 1)
    least = max(math.ceil(chance_of_leaving / allowed), _LEAST_REFINEMENT)
    exact = solve_trajectory(model, trajectory)
    exact[OUTCOMES] = solve_surely(model, outcomes)["values"]
    for refinement in (least * 2**halvings for halvings in range(_HALVINGS)):
        method = euler(model, refinement)
        if method.steps_in_a_run(model) > _MOST_STEPS:
            break
        mean, status = jax.device_get(compiled(Partial(run, (method,)), model, method)())
        if status == OK and (error := _mean_error(mean, exact)) <= bias:
            return Leap(refinement, error, chance_of_leaving / refinement, mean)
    raise SolveError(
        f"No step is short enough to keep the mean and the variance within {bias:.1%}. Raise bias."
    )
