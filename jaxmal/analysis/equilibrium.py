"""Equilibria over many points: in closed form by age, or else as any model's steady state."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxmal.analysis.cautions import warn_if_idle
from jaxmal.analysis.labels import in_order, provenance, series_attributes, warn_of_failures
from jaxmal.batches.points import LABEL, Points
from jaxmal.batches.retries import Execution, Readings, map_points
from jaxmal.core.abilities import Equilibrium
from jaxmal.core.declarations import declarations
from jaxmal.core.derived import abilities_of, axes_of
from jaxmal.core.editing import is_valid, kernel_model
from jaxmal.core.model import Model
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.check import FAILED, INVALID, OK
from jaxmal.engine.entry import prepare
from jaxmal.engine.methods import Method, fallback_methods
from jaxmal.engine.steady import NO_STEADY_STATE, steady_values
from jaxmal.errors import InputError, warn


def has_equilibrium(model: Model) -> bool:
    """Whether it gives one in closed form."""
    return abilities_of(model).equilibrium is not None


def closed_form(model: Model) -> Equilibrium:
    if (equilibrium := abilities_of(model).equilibrium) is None:
        raise InputError(
            f"The model '{model.name}' has no equilibrium in closed form. Simulate it instead, or "
            "declare one in abilities()."
        )
    return equilibrium


def _if_valid(function: Any, method: Method, model: Model, extra: Array) -> tuple[Array, Array]:
    values, status = function(method, model, extra)
    return values, jnp.where(is_valid(model), status, INVALID)


def at_points(
    model: Model, where: Points, function: Any, extra: np.ndarray, runs: bool = False
) -> Readings:
    """`function` takes a method, a model and its number from `extra`, and gives a vector and a status."""
    columns = np.column_stack([where.block(0, where.count), extra])
    execution = Execution(on_cpu=None if runs else 16 if where.count <= 256 else 64)
    methods = fallback_methods(model, 2) if runs else [next(fallback_methods(model))]
    read, status = map_points(
        Partial(_if_valid, (function,)), model, where.paths, columns, methods, execution
    )
    read[np.isin(status, (FAILED, INVALID))] = np.nan
    return read, status


def _flat_equilibrium(_method: Method, model: Any, _: Array) -> tuple[Array, Array]:
    values = jnp.concatenate([jnp.ravel(each) for each in closed_form(model).by_age().values()])
    return values, jnp.where(jnp.isfinite(values).all(), OK, FAILED)


def _flat_steady(_method: Method, model: Model, _: Array) -> tuple[Array, Array]:
    values, is_found = steady_values(model)
    return ravel_pytree(values)[0], jnp.where(is_found, OK, FAILED)


def _steady_states(model: Model, where: Points) -> xr.Dataset:
    read, status = at_points(model, where, _flat_steady, np.zeros(where.count))
    if failed := int((status != OK).sum()):
        said = (
            f"At {failed:,} of {where.count:,} points, {model.name} has no one stable steady state."
        )
        warn(f"{said} {NO_STEADY_STATE}", stacklevel=3)
    like = jax.eval_shape(lambda model: steady_values(model)[0], kernel_model(model))
    pieces = np.split(read, np.cumsum([each.size for each in like.values()])[:-1], axis=1)
    variables = {}
    for (name, each), values in zip(like.items(), pieces, strict=True):
        dimensions = *where.dimensions, *axes_of(model, name, each.shape)
        attributes = series_attributes(model, name, f"a {model._clock.unit}")
        variables[name] = dimensions, values.reshape(where.shape + each.shape), attributes
    labels = {axis: np.array(each, dtype=object) for axis, each in model.axes().items()}
    return xr.Dataset(
        {name: variables[name] for name in in_order(model, variables)},
        where.coordinates() | labels,
        provenance(model, "steady_state", failed=failed),
    )


def equilibrium(
    model: Model, vary: Mapping[str, Any] | None = None, *, points: Any = None
) -> xr.Dataset:
    """The steady state by age band, at the model's values or over a grid or table as in `sweep`.

    The ability `Equilibrium` is the pure function behind it. A model with none gets its `steady_state`,
    by its own strata. Points that break a constraint, or have no such state, hold NaN.
    """
    model = prepare(model)
    if not has_equilibrium(model):
        return _steady_states(model, Points.of(model, vary, points))
    plain, where = kernel_model(model), Points.of(model, vary, points)
    warn_if_idle(model, where.paths, is_steady=True)
    read, status = at_points(model, where, _flat_equilibrium, np.zeros(where.count))
    failed = int((status != OK).sum())
    warn_of_failures(failed, where.count)
    variables, used = {}, 0
    for name, shape in _shapes(plain):
        size = int(np.prod(shape))
        variables[name] = (
            (*where.dimensions, *["age"] * len(shape)),
            read[:, used : used + size].reshape(where.shape + shape),
        )
        used += size
    # The two values that every table of equilibria is looked up by.
    held: list[str] = [path for path in ("eir", "treated") if path in declarations(type(model))]
    given = {path: model.get(path) for path in held if path not in where.paths}
    coordinates: dict[str, Any] = {
        **where.coordinates(),
        **given,
        "age": ("age", list(model.get("ages")), {"units": "years"}),
    }
    named = [] if where.labels is None else [LABEL]
    columns = " ".join(dict.fromkeys([*named, "eir", "treated", *where.paths, "age"]))
    return xr.Dataset(
        variables,
        coordinates,
        provenance(model, "equilibrium", failed=failed, first_columns=columns),
    )


def _shapes(model: Any) -> list[tuple[str, tuple[int, ...]]]:
    """In the model's own order, which a PyTree would sort away."""
    parts = jax.eval_shape(
        lambda model: [{k: v} for k, v in closed_form(model).by_age().items()], model
    )
    return [(name, value.shape) for part in parts for name, value in part.items()]
