"""An Equinox module in a model's field, such as a neural network, as numbers that tools can move.

A user's model holds the module itself. Its functions are leaves of its PyTree, which `jax.jit`
refuses, so the tools hold it as `Weights`.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmal.core.schedules import Schedule
from jaxmal.errors import InputError


def is_module(value: object) -> bool:
    """Say whether `value` is an Equinox module with weights to fit, which a schedule is not."""
    return isinstance(value, eqx.Module) and not isinstance(value, Schedule)


@dataclasses.dataclass(frozen=True)
class _Integers:
    """An array that is not trained, in a form that can be hashed."""

    data: bytes
    dtype: str
    shape: tuple[int, ...]


def _held(leaf: Any) -> Any:
    """Return what `Weights` keeps of a leaf in its static part: None for an array of weights."""
    if eqx.is_inexact_array(leaf):
        return None
    if not eqx.is_array(leaf):
        return leaf
    try:
        return _Integers(np.asarray(leaf).tobytes(), str(leaf.dtype), leaf.shape)
    except TypeError:
        raise InputError(
            "A module in a model holds a random key, or integers under jit. Make them static."
        ) from None


def _numpy_for(arrays: PyTree) -> Any:
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


class Weights(eqx.Module):
    """Stands in for the module in `flows`: it can be called, and has the module's attributes."""

    _arrays: tuple[Any, ...]
    _structure: Any = eqx.field(static=True)
    #: Each leaf of the module, or None for one of `_arrays`.
    _others: tuple[Any, ...] = eqx.field(static=True)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return unpacked(self)(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_arrays", "_structure", "_others"):
            raise AttributeError(name)
        return getattr(unpacked(self), name)


def packed(module: PyTree) -> Weights:
    """Turn a module into `Weights`, whose only leaves are arrays of floats."""
    if isinstance(module, Weights):
        return module
    leaves, structure = jax.tree.flatten(module)
    arrays = tuple(_numpy_for([x]).asarray(x, float) for x in leaves if eqx.is_inexact_array(x))
    return Weights(arrays, structure, tuple(map(_held, leaves)))


def unpacked(module: PyTree) -> PyTree:
    """Turn `Weights` back into the module. Any other module is returned as it is."""
    if not isinstance(module, Weights):
        return module
    arrays = iter(module._arrays)

    def leaf(held: Any) -> Any:
        if isinstance(held, _Integers):
            return np.frombuffer(held.data, held.dtype).reshape(held.shape)
        return jnp.asarray(next(arrays)) if held is None else held

    return module._structure.unflatten(map(leaf, module._others))


def weights_of(module: PyTree) -> Float[Array | np.ndarray, " weights"]:
    """Flatten all of a module's weights into one vector."""
    arrays = packed(module)._arrays
    return _numpy_for(arrays).concatenate([np.empty(0), *(array.ravel() for array in arrays)])


def with_weights(module: PyTree, weights: Float[Array | np.ndarray, " weights"]) -> PyTree:
    """Copy a module with the vector of `weights`. It undoes `weights_of`."""
    stand_in = packed(module)
    ends = [0, *itertools.accumulate(math.prod(array.shape) for array in stand_in._arrays)]
    spans = zip(stand_in._arrays, itertools.pairwise(ends), strict=True)
    changed = Weights(
        tuple(weights[start:stop].reshape(array.shape) for array, (start, stop) in spans),
        stand_in._structure,
        stand_in._others,
    )
    return changed if stand_in is module else unpacked(changed)


@functools.lru_cache(maxsize=64)
def _names(structure: Any, is_weight: tuple[bool, ...]) -> list[str]:
    leaves = jax.tree.leaves_with_path(structure.unflatten(is_weight))
    return [jax.tree_util.keystr(path, simple=True, separator="_") for path, x in leaves if x]


def named_arrays(module: PyTree) -> dict[str, Any]:
    """Return a module's arrays of weights, under names such as ``layers_0_bias``."""
    stand_in = packed(module)
    names = _names(stand_in._structure, tuple(leaf is None for leaf in stand_in._others))
    return dict(zip(names, stand_in._arrays, strict=True))


def weight_labels(module: PyTree) -> tuple[str, ...]:
    """Name each entry of `weights_of`, as in ``layers_0_bias_3``."""
    arrays = named_arrays(module).items()
    return tuple(f"{name}_{at}" for name, array in arrays for at in range(math.prod(array.shape)))


def with_arrays(module: PyTree, arrays: Mapping[str, Any], path: str) -> PyTree:
    """Copy `module` with the arrays that `named_arrays` gave for another of the same structure."""
    shapes = {name: array.shape for name, array in named_arrays(module).items()}
    for name in [*shapes, *arrays]:
        if name not in shapes or name not in arrays or arrays[name].shape != shapes[name]:
            raise InputError(
                f"{path}.{name} does not fit the model's module, whose arrays are {shapes}. Give "
                "the weights of a module of that form."
            )
    return with_weights(module, np.concatenate([np.ravel(arrays[name]) for name in shapes]))
