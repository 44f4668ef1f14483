"""A model as a plain right-hand side, for Diffrax or any other solver."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.derived import events_of, horizon
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.values import is_traced
from jaxmal.engine.entry import prepare
from jaxmal.engine.system import Inputs, System
from jaxmal.errors import InputError
from jaxmal.tracing.outline import outline


class VectorField(eqx.Module):
    """``f(t, y, args)``, where `y` is a dictionary of states and `args` is not used."""

    model: Model
    counters: tuple[str, ...] = eqx.field(static=True)

    def __hash__(self) -> int:
        # For jax.jit, which hashes the function that it is given.
        return id(self)

    @property
    def initial(self) -> Arrays:
        """Every state at the model's start, in its full shape."""
        system = System(self.model, self.counters)
        return system.initial | system.no_counts

    @property
    def breakpoints(self) -> Float[Array, " times"]:
        """Where a schedule jumps or bends, in rising order: Diffrax's ``jump_ts``.

        Of a traced model, some may be repeated or lie outside the run.
        """
        system = System(self.model)
        times = jnp.concatenate([system.knots(), *map(jnp.ravel, system.switches().values())])
        if is_traced(times):
            return jnp.sort(times)
        distinct = np.unique(times)
        return jnp.asarray(
            distinct[(distinct > self.model.start) & (distinct < horizon(self.model))]
        )

    def __call__(self, t: ArrayLike, y: Arrays, args: object = None) -> Arrays:
        system = System(self.model, self.counters)
        time = jnp.asarray(t, float)
        shapes = {name: state.shape for name, state in (system.initial | system.no_counts).items()}
        if {name: jnp.shape(state) for name, state in y.items()} != shapes:
            raise InputError(
                f"y needs the states and shapes {shapes}. Begin from the vector field's `initial`."
            )
        states = {name: jnp.asarray(y[name], float) for name in system.initial}
        flows = system.flows(Inputs(dict(system.schedules), {}, {}), time, states)
        changes, counted = system.changes(flows, states)
        return changes | counted


def vector_field(model: Model, counters: bool = False) -> VectorField:
    """Give a model's right-hand side, ready for ``diffrax.ODETerm``.

    A solve of your own has none of jaxmal's checks; ``solver.method`` takes a Diffrax solver and
    keeps them.

    Args:
        model: A model without events or delays.
        counters: Add the counters' running totals to the state.

    Returns:
        ``f(t, y, args)`` over a dictionary of states. Its ``initial`` is the full state at
        ``model.start``, and its ``breakpoints`` are the times that a solver must not step across.

    Example:
        >>> import jaxmal as jm
        >>> class Rising(jm.Model):
        ...     compartments = ("S", "I")
        ...
        ...     def initial(self):
        ...         return {"S": 990.0, "I": 10.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "I", 5.0 * y.I / y.population), jm.Flow("I", "S", 2.0)]
        >>> field = jm.vector_field(Rising())
        >>> print(f"{field(0.0, field.initial, None)['I']:.1f}")
        29.5
    """
    model = prepare(model, may_be_traced=True)
    features = outline(model)
    events = events_of(model)
    if features.has_lags or events:
        obstacle = f"events ({', '.join(events)})" if events else "delays (its lags)"
        raise InputError(
            f"{model.name} has {obstacle}, which a vector field of the time and the state cannot hold. "
            "To use a Diffrax solver with it, set solver.method to that solver."
        )
    return VectorField(model, tuple(features.counters) if counters else ())
