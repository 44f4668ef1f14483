"""Where a model comes to rest if its rates stay as they are at one time."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxmal.core.changes import rates_of_change
from jaxmal.core.continuation import Vector, probes, stable_root
from jaxmal.core.derived import (
    as_now,
    as_y,
    events_of,
    happened_at_start,
    initial_states,
    lags_of,
    schedules_of,
    transfer_flows,
)
from jaxmal.core.equations import Equations
from jaxmal.core.events import Transfer, Trigger
from jaxmal.core.flows import Arrays, Flow, Named
from jaxmal.core.outcomes import Outcome, Run
from jaxmal.dates import dated
from jaxmal.errors import InputError, suggest


def held_now(model: Equations, states: Arrays, time: float) -> Named:
    """Build `now` as it is at `time`, with seasons at their means and lags at their present values."""
    t = jnp.asarray(time, float)
    inputs = {name: schedule._yearly_mean()(t) for name, schedule in schedules_of(model).items()}
    lags = lags_of(model, states, as_now(t, inputs))
    inputs |= {name: jnp.asarray(lag.value) for name, lag in lags.items()}
    inputs |= happened_at_start(model, states)
    inputs |= {k: 1.0 * (jnp.asarray(v.time) < t) for k, v in events_of(model, Transfer).items()}
    return as_now(t, inputs)


def held_flows(
    model: Equations, states: Arrays, time: float, population: Any = None
) -> Sequence[Flow]:
    """Return the flows at `states`, with the inputs held as `held_now` gives them."""
    return model.flows(as_y(model, states, population), held_now(model, states, time))


def transferred(model: Equations, states: Arrays, time: float) -> Arrays:
    """Apply to `states` each transfer that happens between the start and `time`."""
    for name, transfer in events_of(model, Transfer).items():
        when = jnp.asarray(transfer.time)
        due = {name: 1.0 * ((when >= model.start) & (when < time))}
        flows = transfer_flows({name: transfer}, states, due)
        states = jax.tree.map(jnp.add, states, rates_of_change(flows, states, model.axes())[0])
    return states


def at_rest(
    model: Equations,
    start: Arrays,
    changes: Callable[[Equations, Arrays], Arrays],
    may_grow: bool = False,
) -> tuple[Arrays, Bool[Array, ""], Float[Array, "states states"]]:
    """Find the `stable_root` of `changes`, for states by name.

    Where births equal deaths, a change in either alone would leave no root, so derivatives are at a
    constant population. One that `may_grow` at a steady rate is held too, and its shares come to rest.
    """
    flat_start, unravel = ravel_pytree(start)
    is_people = np.concatenate(
        [np.full(start[name].size, name in model.compartments) for name in sorted(start)]
    )

    def change_and_growth(model: Equations, y: Vector) -> tuple[Vector, Float[Array, ""]]:
        change = ravel_pytree(changes(model, unravel(y)))[0]
        return change, (change * is_people).sum() / (y * is_people).sum()

    fixed_model, probe = jax.lax.stop_gradient((model, probes(flat_start, is_people)[0]))
    change, growth = change_and_growth(fixed_model, probe)
    _, growth_if_doubled = change_and_growth(fixed_model, probe * (1 + is_people))
    negligible = 1e-13 * abs(change * is_people).sum() / (probe * is_people).sum()
    is_held = (abs(growth - growth_if_doubled) <= negligible) & (
        may_grow | (abs(growth) <= negligible)
    )

    def field(model: Equations, y: Vector) -> Vector:
        change, growth = change_and_growth(model, y)
        return change - jnp.where(is_held & is_people, growth * y, 0)

    root = stable_root(field, model, flat_start, is_people)
    return unravel(root.states), root.is_found, root.conserved


def steady_run(model: Equations, time: Any = None) -> tuple[Run, Bool[Array, ""]]:
    """Find the steady state as a run of one row, with counts for a unit of time. Say too if there is one."""
    if triggers := events_of(model, Trigger):
        raise InputError(
            f"Where {model.name} comes to rest depends on whether '{min(triggers)}' fires. Read a "
            "jm.Level at a late time instead."
        )
    time = model.end if time is None else dated(time, model._clock)

    def rates(model: Equations, states: Arrays) -> tuple[Arrays, Arrays]:
        return rates_of_change(held_flows(model, states, time), states, model.axes())

    start = initial_states(model)
    states, is_found, conserved = at_rest(model, start, lambda *arguments: rates(*arguments)[0])
    if events_of(model, Transfer):
        # How many a transfer moves depends on the run, so it may not change a conserved total.
        for before in (start, states):
            moved = ravel_pytree(transferred(model, before, time))[0] - ravel_pytree(before)[0]
            is_found &= abs(conserved @ moved).max() < 1e-10
    y = as_y(model, states)
    outputs = model.outputs(y, held_now(model, states, time))
    _, counts = rates(model, states)
    levels = {**states, "population": y.population, **outputs}
    rows = jax.tree.map(lambda value: jnp.asarray(value, float)[None], (states, counts, levels))
    return Run(model, np.array([time]), *rows), is_found


@dataclasses.dataclass(frozen=True)
class SteadyState(Outcome):
    """An outcome that is read where the model comes to rest, as `steady_state` finds it.

    It is NaN where the model has no such state.

    Args:
        name: A state, an output, or a counter. For a counter, it gives the count in a unit of time.
        time: The time at which rates are held, with seasons at their means. By default the end.
        unit, elimination, on_request: As for `Outcome`.

    Example:
        >>> import jaxmal as jm
        >>> class Settling(jm.Model):
        ...     compartments = ("S", "I")
        ...
        ...     def initial(self):
        ...         return {"S": 990.0, "I": 10.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "I", 5.0 * y.I / y.population), jm.Flow("I", "S", 2.0)]
        ...
        ...     def outcomes(self):
        ...         return {"endemic": jm.SteadyState("I")}
        >>> print(f"{jm.evaluate(Settling(), 'endemic'):.0f}")
        600
    """

    name: str
    time: float | None = None

    def times(self) -> tuple[float, ...]:
        return ()

    def read(self, run: Run) -> Float[Array, "*patches"]:
        if self.time not in run._steady:
            run._steady[self.time] = steady_run(run.model, self.time)
        steady, is_found = run._steady[self.time]
        steady = dataclasses.replace(steady, _is_merged=run._is_merged)
        known = steady.levels | steady.counts
        if self.name not in known:
            raise InputError(
                f"'{self.name}' is no state, output or counter. {suggest(self.name, known)}"
            )
        is_count = self.name in steady.counts
        value = steady.by_patch(known[self.name]) if is_count else steady.per_patch(self.name)
        return jnp.where(is_found, value[0], jnp.nan)
