"""Equilibria over many points: in closed form by age, or else as any model's steady state."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxmal.analysis.arguments import Grid, PointTable
from jaxmal.analysis.cautions import warn_if_idle
from jaxmal.analysis.labels import in_order, provenance, series_attributes, warn_of_failures
from jaxmal.batches.points import LABEL, Points
from jaxmal.batches.retries import Execution, OfPoint, Readings, map_points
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
    """Tell whether the model gives its equilibrium in closed form."""
    return abilities_of(model).equilibrium is not None


def closed_form(model: Model) -> Equilibrium:
    """Give the model's equilibrium in closed form, or refuse a model that has none."""
    if (equilibrium := abilities_of(model).equilibrium) is None:
        raise InputError(
            f"The model '{model.name}' has no equilibrium in closed form. Simulate it instead, or "
            "declare one in abilities()."
        )
    return equilibrium


def _if_valid(function: OfPoint, method: Method, model: Model, extra: Array) -> tuple[Array, Array]:
    values, status = function(method, model, extra)
    return values, jnp.where(is_valid(model), status, INVALID)


def at_points(
    model: Model, where: Points, function: OfPoint, extra: np.ndarray, by_runs: bool = False
) -> Readings:
    """Evaluate `function` at each point. Those that fail or break a constraint hold NaN.

    `function` takes a method, a model and the point's number from `extra`, and gives a vector and a
    status. `by_runs` says that it solves through time, so that a failed point is worth more steps.
    """
    columns = np.column_stack([where.block(0, where.count), extra])
    methods: Iterable[Method]
    if by_runs:
        execution = Execution()
        methods = fallback_methods(model, 2)
    else:
        execution = Execution(on_cpu=16 if where.count <= 256 else 64)
        methods = [next(fallback_methods(model))]
    read, status = map_points(
        Partial(_if_valid, (function,)), model, where.paths, columns, methods, execution
    )
    read[np.isin(status, (FAILED, INVALID))] = np.nan
    return read, status


def _flat_equilibrium(_method: Method, model: Model, _: Array) -> tuple[Array, Array]:
    values = jnp.concatenate(
        [jnp.ravel(by_band) for by_band in closed_form(model).by_age().values()]
    )
    return values, jnp.where(jnp.isfinite(values).all(), OK, FAILED)


def _flat_steady(_method: Method, model: Model, _: Array) -> tuple[Array, Array]:
    values, is_found = steady_values(model)
    return ravel_pytree(values)[0], jnp.where(is_found, OK, FAILED)


def _steady_states(model: Model, where: Points) -> xr.Dataset:
    """Find the steady state at each point, for a model with no closed form."""
    read, status = at_points(model, where, _flat_steady, np.zeros(where.count))
    if failed := int((status != OK).sum()):
        message = (
            f"At {failed:,} of {where.count:,} points, {model.name} has no one stable steady state."
        )
        warn(f"{message} {NO_STEADY_STATE}", stacklevel=3)
    templates = jax.eval_shape(lambda model: steady_values(model)[0], kernel_model(model))
    pieces = np.split(
        read, np.cumsum([template.size for template in templates.values()])[:-1], axis=1
    )
    variables = {}
    for (name, template), values in zip(templates.items(), pieces, strict=True):
        dimensions = *where.dimensions, *axes_of(model, name, template.shape)
        attributes = series_attributes(model, name, f"a {model._clock.unit}")
        variables[name] = dimensions, values.reshape(where.shape + template.shape), attributes
    labels = {axis: np.array(names, dtype=object) for axis, names in model.axes().items()}
    return xr.Dataset(
        {name: variables[name] for name in in_order(model, variables)},
        where.coordinates() | labels,
        provenance(model, "steady_state", failed=failed),
    )


def equilibrium(
    model: Model, vary: Grid | None = None, *, points: PointTable | None = None
) -> xr.Dataset:
    """Find the steady state by age band, at the model's values or at many points.

    The ability `Equilibrium` is the pure function behind it. A model with none gets its
    `steady_state`, by its own strata.

    Args:
        model: The model, such as ``jm.load("griffin")``.
        vary, points: A grid or a table of values, as in `sweep`.

    Returns:
        A dataset with a variable for each output, by the points and by ``age`` or the model's
        strata. Points that break a constraint, or have no such state, hold NaN.

    Example:
        >>> import jaxmal as jm
        >>> steady = jm.equilibrium(jm.load("griffin"), {"eir": [1, 10, 100]})
        >>> prevalence = steady["pos_M"].sum("age")  # by microscopy, over all ages
        >>> prevalence.values.round(2).tolist()
        [0.1, 0.31, 0.49]
    """
    model = prepare(model)
    if not has_equilibrium(model):
        return _steady_states(model, Points.of(model, vary, points))
    plain = kernel_model(model)
    where = Points.of(model, vary, points)
    warn_if_idle(model, where.paths, is_steady=True)
    read, status = at_points(model, where, _flat_equilibrium, np.zeros(where.count))
    failed = int((status != OK).sum())
    warn_of_failures(failed, where.count)
    variables = {}
    used = 0
    for name, shape in _shapes(plain):
        size = int(np.prod(shape))
        variables[name] = (
            (*where.dimensions, *["age"] * len(shape)),
            read[:, used : used + size].reshape(where.shape + shape),
        )
        used += size
    # The two values that every table of equilibria is looked up by.
    lookup_paths: list[str] = [
        path for path in ("eir", "treated") if path in declarations(type(model))
    ]
    constants = {path: model.get(path) for path in lookup_paths if path not in where.paths}
    coordinates: dict[str, object] = {
        **where.coordinates(),
        **constants,
        "age": ("age", list(model.get("ages")), {"units": "years"}),
    }
    label_columns = [] if where.labels is None else [LABEL]
    columns = " ".join(dict.fromkeys([*label_columns, "eir", "treated", *where.paths, "age"]))
    return xr.Dataset(
        variables,
        coordinates,
        provenance(model, "equilibrium", failed=failed, first_columns=columns),
    )


def _shapes(model: Model) -> list[tuple[str, tuple[int, ...]]]:
    """List each output's shape in the model's own order, which a PyTree would sort away."""
    parts = jax.eval_shape(
        lambda model: [{k: v} for k, v in closed_form(model).by_age().items()], model
    )
    return [(name, value.shape) for part in parts for name, value in part.items()]
