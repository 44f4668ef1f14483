"""R0 and the steady state of any model, as pure functions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmal.core.editing import is_valid, kernel_model
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.reproduction import check_infected, next_generation, switched_off
from jaxmal.core.steady_state import steady_run
from jaxmal.core.values import is_traced, listed
from jaxmal.engine.entry import prepare
from jaxmal.engine.masking import nan_unless
from jaxmal.errors import warn

NO_STEADY_STATE = (
    "It may cycle, keep growing, start with no infection, or end wherever its epidemic or a "
    "transfer leaves it. Read a jm.Level at a late time instead."
)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _or_nan(find: Callable[..., Any], model: Model, arguments: tuple[Any, ...]) -> Any:
    values, is_found = find(model, *arguments)
    is_found &= is_valid(model)
    return jax.tree.map(lambda value: nan_unless(is_found, value, model), values), is_found


def _explained(result: tuple[Any, Bool[Array, ""]], reason: str) -> Any:
    """Return the values of `result`, with a warning that gives `reason` if none were found."""
    values, is_found = result
    if not is_traced(is_found) and not is_found:
        warn(f"The result is NaN: {reason}", stacklevel=3)
    return values


def steady_values(model: Model, time: ArrayLike | None = None) -> tuple[Arrays, Bool[Array, ""]]:
    run, is_found = steady_run(model, time)
    return {name: rows[0] for name, rows in (run.levels | run.counts).items()}, is_found


def steady_state(model: Model, time: ArrayLike | None = None) -> Arrays:
    """Find the stable state where a model comes to rest, which keeps each total that it conserves.

    It composes with `jit`, `vmap` and `grad`; to sweep it, use the outcome `SteadyState`.

    Args:
        model: The model.
        time: The rates are held as they are then; by default the end. Seasons count at their means.

    Returns:
        Every state and output, and each counter's rate, by name. Where there is no such state, NaN.

    Example:
        >>> import jaxmal as jm
        >>> class Endemic(jm.Model):
        ...     compartments = ("S", "I")
        ...
        ...     def initial(self):
        ...         return {"S": 990.0, "I": 10.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "I", 5.0 * y.I / y.population), jm.Flow("I", "S", 2.0)]
        >>> print(f"{jm.steady_state(Endemic())['I']:.0f}")
        600
    """
    result = _or_nan(steady_values, kernel_model(prepare(model, may_be_traced=True)), (time,))
    return _explained(result, f"{model.name} has no one stable steady state. {NO_STEADY_STATE}")


def reproduction_number(
    model: Model,
    infected: str | Sequence[str],
    time: ArrayLike | None = None,
    without: str | Sequence[str] = (),
) -> Float[Array, ""]:
    """Compute R0: the spectral radius of the next-generation matrix, at the disease-free state.

    It composes with `jit`, `vmap` and `grad`; to sweep it, use the outcome `R0`.

    Args:
        model: The model.
        infected: The states that hold infection, latent ones and those of vectors included. A flow
            into one of them from any other state is a new infection.
        time: When the rates are taken; by default the start. Seasons count at their means.
        without: Paths to set to 0 first, such as that of imported infections. Their flow into the
            infected is left out anyway, but not their part in a rate of reinfection.

    Returns:
        R0, or NaN with a warning if the model has no steady state without infection.

    Example:
        >>> import jaxmal as jm
        >>> class Spreading(jm.Model):
        ...     compartments = ("S", "I")
        ...
        ...     def initial(self):
        ...         return {"S": 990.0, "I": 10.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "I", 5.0 * y.I / y.population), jm.Flow("I", "S", 2.0)]
        >>> print(f"{jm.reproduction_number(Spreading(), 'I'):.2f}")
        2.50
    """
    model = switched_off(kernel_model(prepare(model, may_be_traced=True)), without)
    names = tuple(listed(infected))
    check_infected(model, names)
    reason = f"without infection {model.name} has no steady state, or an infection never ends."
    return _explained(_or_nan(next_generation, model, (names, time)), reason)
