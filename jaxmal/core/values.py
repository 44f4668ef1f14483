"""Turn what a user gives into the arrays, tables and settings that a model holds.

Concrete values stay NumPy arrays, so that building a model compiles nothing.
"""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal.core.declarations import Parameter, Setting
from jaxmal.core.paths import Labels, match_label
from jaxmal.core.solvers import checked_method
from jaxmal.core.table import Table
from jaxmal.core.weights import is_module, with_arrays
from jaxmal.dates import Clock, dated
from jaxmal.errors import InputError, suggest


def is_traced(tree: Any) -> bool:
    """Say whether JAX is tracing any leaf of `tree`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: Any) -> Any:
    """Choose `jax.numpy` for traced values, and NumPy otherwise."""
    return jnp if is_traced(tree) else np


def listed(names: str | Iterable[str]) -> list[str]:
    """Return one name or several as a list."""
    return [names] if isinstance(names, str) else list(names)


def as_numbers(value: Any, path: str) -> Any:
    """Convert `value` to an array of floats, or refuse it with the likeliest remedy."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{path} has rows of unequal length; it has to be rectangular.") from None
    if array.dtype.kind not in "iuf":
        remedy = ""
        if isinstance(value, str) and value.endswith("%"):
            remedy = " Write a proportion, as 0.8 for 80%."
        elif isinstance(value, Mapping) and "times" in value:
            remedy = " For values through time, give jm.Table(times, values)."
        raise InputError(f"{path} is {value!r}, which is not a number.{remedy}")
    return array.astype(float)


def labelled_array(value: Any, labels: Labels, path: str, tail: tuple[int, ...] = ()) -> Any:
    """Build an array over `labels` from one value for all, a sequence, or a mapping or pandas object.

    `tail` is the shape of any further axes that have no labels, such as a table's times.
    """
    if hasattr(value, "columns"):
        value = {name: dict(row.items()) for name, row in value.iterrows()}
    elif hasattr(value, "index") and hasattr(value, "items") and not tail:
        value = dict(value.items())
    if isinstance(value, Mapping) and labels:
        by_position = {match_label(name, labels[0], path): entry for name, entry in value.items()}
        missing = [name for position, name in enumerate(labels[0]) if position not in by_position]
        if missing:
            raise InputError(f"{path} has no value for '{missing[0]}'. Give one for each.")
        rows = [
            labelled_array(by_position[position], labels[1:], f"{path}.{name}", tail)
            for position, name in enumerate(labels[0])
        ]
        return array_module(rows).stack(rows)
    array = as_numbers(value, path)
    shape = (*map(len, labels), *tail)
    if array.shape not in (tail, shape):
        wanted = " by ".join(map(str, shape)) + " values" if shape else "one number"
        actual = " by ".join(map(str, array.shape)) or "1"
        square = ", a square table" if len(shape) == 2 and shape[0] == shape[1] and not tail else ""
        raise InputError(f"{path} has {actual} values, but needs {wanted}{square}.")
    return array_module(array).broadcast_to(array, shape)


def as_module(value: Any, parameter: Parameter, present: Any = None) -> Any:
    """Return `value` if it is a module. A mapping of arrays gives new weights to the `present` one."""
    if isinstance(value, Mapping) and present is not None:
        arrays = {name: as_numbers(array, parameter.path) for name, array in value.items()}
        return with_arrays(present, arrays, parameter.path)
    if is_module(value):
        return value
    if present is not None:
        raise InputError(f"{parameter.path} holds an Equinox module. Give another.")
    raise InputError(
        f"{parameter.name} is a bare field, and holds no Equinox module. Declare it with "
        "jm.parameter(...) or jm.setting(...)."
    )


def as_parameter(value: Any, parameter: Parameter, labels: Labels, clock: Clock) -> Any:
    """Convert `value` to what a model holds for the parameter: an array, a table or a module."""
    if parameter.is_module:
        return as_module(value, parameter)
    if isinstance(value, Table):
        if not parameter.timed:
            raise InputError(f"{parameter.path} cannot vary in time. Give a number, not a table.")
        values = labelled_array(value.values, labels, parameter.path, (len(value.times),))
        return value._on(clock).with_values(values)
    value = dated(value, clock) if parameter.is_date else value
    array = labelled_array(value, labels, parameter.path)
    return Table.constant(array) if parameter.timed else array


def as_setting(value: Any, setting: Setting, clock: Clock) -> Any:
    """Convert `value` to the type of the setting's default, and check it."""
    default = setting.default
    path = setting.path
    if path == "solver.method":
        return checked_method(value)
    if path == "origin" and clock.unit != "year":
        return clock.origin
    if isinstance(default, tuple):
        items = [value] if isinstance(value, str) or np.ndim(value) == 0 else list(value)
        if default and isinstance(default[0], float):
            return tuple(as_numbers(items, path).tolist())
        return tuple(str(item) for item in items)
    if isinstance(default, bool):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{path} is {value!r}. Give true or false.")
        return bool(value)
    if isinstance(default, str):
        if not isinstance(value, str) or (setting.choices and value not in setting.choices):
            raise InputError(f"{path} is {value!r}. {suggest(str(value), setting.choices)}")
        return value
    value = dated(value, clock)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{path} is {value!r}. It is a setting: give a plain number.")
    if not setting.range.holds(value) or type(default)(value) != value:
        kind = "a whole number" if isinstance(default, int) else "a number"
        raise InputError(f"{path} is {value!r}. Give {kind} in {setting.range}.")
    return type(default)(value)
