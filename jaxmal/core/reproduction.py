"""R0 from the next-generation matrix (van den Driessche and Watmough 2002), by autodiff of flows."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxmal.core.changes import rates_of_change
from jaxmal.core.derived import as_y, initial_states
from jaxmal.core.editing import with_values
from jaxmal.core.equations import Equations
from jaxmal.core.flows import Arrays, Flow
from jaxmal.core.outcomes import Outcome, Run
from jaxmal.core.steady_state import at_rest, held_flows, transferred
from jaxmal.core.values import is_traced, listed
from jaxmal.dates import dated
from jaxmal.errors import InputError, suggest, warn

M = TypeVar("M", bound=Equations)
Matrix = Float[Array, "infected infected"]
Names = tuple[str, ...]


def _new_infections(flows: Sequence[Flow], infected: Names) -> list[Flow]:
    """Select the flows into an infected state from any other state, or from outside."""
    infections = []
    for flow in flows:
        others = [name for name in flow.sources if name not in infected]
        if flow.destination in infected and (others or not flow.sources):
            infections.append(dataclasses.replace(flow, source=others))
    return infections


def _without_infection(flows: Sequence[Flow], states: Arrays, infected: Names) -> Arrays:
    """Return the uninfected states, with the infected moved back to the susceptible of their kind."""
    # States that flows join are of one kind, such as people or mosquitoes.
    kinds = {name: frozenset([name]) for name in states}
    for flow in flows:
        if flow.destination is not None:
            joined = frozenset().union(*(kinds[name] for name in (flow.destination, *flow.sources)))
            kinds |= dict.fromkeys(joined, joined)
    susceptible = {name for flow in _new_infections(flows, infected) for name in flow.sources}
    others = {name: state for name, state in states.items() if name not in infected}
    for name in sorted(susceptible):
        recipients = sorted(kinds[name] & susceptible)
        total = sum(states[member] for member in recipients)
        share = jnp.where(
            total > 0, states[name] / jnp.where(total > 0, total, 1), 1 / len(recipients)
        )
        others[name] += share * sum(states[member] for member in infected if member in kinds[name])
    return others


def _highest_power(matrix: Matrix, squarings: int) -> tuple[Matrix, Float[Array, ""]]:
    """Raise a matrix to the power ``2 ** squarings``, scaled. Also give Gelfand's estimate of its radius."""

    def squared(power: Matrix, _: None) -> tuple[Matrix, Array]:
        size = jnp.maximum(abs(power).sum(), 1e-150)
        return (power / size) @ (power / size), jnp.log(size)

    power, sizes = jax.lax.scan(squared, matrix, length=squarings)
    return power, jnp.exp(sizes @ 0.5 ** jnp.arange(squarings))


def spectral_radius(matrix: Matrix) -> Float[Array, ""]:
    """Find the spectral radius of a matrix with no negative entry.

    JAX's eigenvalues will not do, since they have no derivative where two are equal.
    """
    # A host-vector cycle has eigenvalues R and -R. The shift makes R dominant, so powers converge.
    shift = _highest_power(jax.lax.stop_gradient(matrix), 8)[1]
    vector = _highest_power(matrix / shift + jnp.eye(len(matrix)), 30)[0].sum(1)
    return (matrix @ vector).sum() / vector.sum()


def next_generation(
    model: Equations, infected: Names, time: Any = None
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Compute R0, and whether it has a value."""
    time = model.start if time is None else dated(time, model._clock)
    states = initial_states(model)
    nobody = {name: jnp.zeros_like(states[name]) for name in infected}
    others = _without_infection(held_flows(model, states, time), states, infected)

    def changes(model: Equations, others: Arrays) -> Arrays:
        # Imported infections are left out, or no state would be free of disease.
        flows = [f for f in held_flows(model, others | nobody, time) if f.destination not in nobody]
        derivatives = rates_of_change(flows, others | nobody, model.axes())[0]
        return {name: derivatives[name] for name in others}

    start = {k: v for k, v in transferred(model, others | nobody, time).items() if k in others}
    others, is_found, _ = at_rest(model, start, changes, may_grow=True)
    population = as_y(model, others | nobody).population
    zero, unravel = ravel_pytree(nobody)

    def rates(x: Float[Array, " infected"]) -> tuple[Array, ...]:
        states = others | unravel(x)
        flows = held_flows(model, states, time, population)
        parts = (
            rates_of_change(f, states, model.axes())[0]
            for f in (_new_infections(flows, infected), flows)
        )
        return tuple(ravel_pytree({name: part[name] for name in infected})[0] for part in parts)

    new, whole = jax.jacfwd(rates)(zero)
    # The next-generation matrix is F V^-1, where F is `new` and V is `new - whole`.
    radius = spectral_radius(jnp.linalg.solve((new - whole).T, new.T).T)
    return radius, is_found & jnp.isfinite(radius)


def _total_rates(model: Equations, states: Arrays, infected: Names, population: Any) -> list[Array]:
    """Sum the rates of new infections, of flows from the uninfected, and of flows from the infected."""
    flows = held_flows(model, states, model.start, population)
    of_infected = [flow for flow in flows if set(flow.sources) & set(infected)]
    of_others = [flow for flow in flows if not set(flow.sources) & set(infected)]
    groups = _new_infections(flows, infected), of_others, of_infected
    return [sum((jnp.sum(flow.rate) for flow in group), jnp.zeros(())) for group in groups]


@functools.partial(jax.jit, static_argnames="infected")
def _faults(model: Equations, infected: Names) -> tuple[dict[str, Any], Bool[Array, ""]]:
    """Map each error message to whether it applies, and flag imports that reach the infected."""
    states = {
        k: jnp.maximum(v, 0.1) * (k not in infected) for k, v in initial_states(model).items()
    }
    arguments = model, states, infected, as_y(model, states).population
    new_slopes, uninfected_slopes, infected_slopes = jax.jacrev(_total_rates, (0, 1))(*arguments)
    new_by_parameter, new_by_state = new_slopes
    _, uninfected_by_state = uninfected_slopes
    infected_by_parameter, _ = infected_slopes

    def depends_on_infected(slopes: Arrays) -> Any:
        return sum(jnp.abs(slopes[name]).sum() for name in infected) > 0

    drives_infections = depends_on_infected(new_by_state)
    drives_uninfected = depends_on_infected(uninfected_by_state)
    faults = {
        f"{name} transmits, so R0 needs it among the infected.": (new_by_state[name] > 0).any()
        for name in model.compartments
        if name not in infected
    }
    latent = f"New infections enter none of {', '.join(infected)}. R0 needs latent states too."
    shares_a_parameter = (
        ravel_pytree(new_by_parameter)[0] * ravel_pytree(infected_by_parameter)[0] > 0
    ).any()
    faults[latent] = ~drives_infections & drives_uninfected
    return faults, shares_a_parameter & (_total_rates(*arguments)[0] > 0)


def switched_off(model: M, paths: str | Sequence[str]) -> M:
    """Copy the model with the parameters at `paths` set to 0."""
    return with_values(model, dict.fromkeys(listed(paths), 0.0)) if paths else model


def check_infected(model: Equations, infected: Names) -> None:
    """Refuse a list of infected states that would give a wrong R0, and warn of imports that change it."""
    states = jax.eval_shape(initial_states, model)
    if not infected:
        raise InputError(f"No state is given as infected. The states are {', '.join(states)}.")
    for name in infected:
        if name not in states:
            raise InputError(
                f"'{name}' is given as infected, but is no state. {suggest(name, states)}"
            )
    if set(model.compartments) <= set(infected):
        raise InputError("Every compartment is given as infected. Leave out the susceptible.")
    if is_traced(model):
        return
    faults, imports_reach_infected = _faults(model, infected)
    if is_traced((faults, imports_reach_infected)):
        return
    for message, applies in faults.items():
        if applies:
            raise InputError(message)
    if imports_reach_infected:
        warn(
            f"{model.name} has imported infections, which seem to act on the infected too, and so to "
            "change R0. Name their parameter as without=.",
            stacklevel=4,
        )


@dataclasses.dataclass(frozen=True)
class R0(Outcome):
    """An outcome that is the reproduction number, as `reproduction_number` computes it.

    It is one number for all patches. It is NaN where it has no value, as when the model has no steady
    state that is free of disease.

    Args:
        infected: The states that hold infection, with latent ones and those of mosquitoes.
        time: The time at which rates are held, with seasons at their means. By default the start.
        without: The paths of parameters to set to 0 first, such as that of imported infections.
        unit, elimination, on_request: As for `Outcome`. The level of elimination is 1 by default.

    Example:
        >>> import jaxmal as jm
        >>> class Invading(jm.Model):
        ...     compartments = ("S", "I")
        ...     contact: float = jm.parameter(5.0, "Infectious contacts", unit="per year")
        ...
        ...     def initial(self):
        ...         return {"S": 990.0, "I": 10.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "I", self.contact * y.I / y.population), jm.Flow("I", "S", 2.0)]
        ...
        ...     def outcomes(self):
        ...         return {"R0": jm.R0(infected="I")}
        >>> print(f"{jm.evaluate(Invading(), 'R0'):.2f}")
        2.50
    """

    infected: str | Sequence[str]
    time: float | None = None
    without: str | Sequence[str] = ()
    elimination: float | None = dataclasses.field(default=1.0, kw_only=True)
    _is_by_patch: ClassVar[bool] = False

    def times(self) -> tuple[float, ...]:
        return ()

    def _check(self, model: Equations) -> None:
        check_infected(switched_off(model, self.without), tuple(listed(self.infected)))

    def read(self, run: Run) -> Float[Array, ""]:
        model = switched_off(run.model, self.without)
        radius, is_found = next_generation(model, tuple(listed(self.infected)), self.time)
        return jnp.where(is_found, radius, jnp.nan)
