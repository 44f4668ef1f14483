"""Carry a model to a worker that cannot import its class, as from a notebook or a script.

Cloudpickle copies such a class by making an empty one and then filling it. Equinox reads the fields
as a class is made, so that copy would lose its parameters in the first `jit`.
"""

import dataclasses
import functools
import inspect
import io
import pickle
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import numpy as np

from jaxmal.core.editing import kernel_model
from jaxmal.core.model import Model
from jaxmal.errors import InputError

_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "compare", "kw_only", "metadata")
_CACHED = type(functools.cache(len))


def _is_written(name: str, member: Any) -> bool:
    """Tell whether a class body defined `member`, and not Python, `abc`, `dataclasses` or Equinox."""
    if inspect.isfunction(member):
        return (
            member.__module__ != "dataclasses"
            and "__create_fn__" not in member.__code__.co_qualname
        )
    return name == "__module__" or not name.startswith(("__", "_abc_"))


def _declare(maker: type, name: str, bases: Any, members: Any, fields: Any) -> type:
    body = members | {field: dataclasses.field(**options) for field, options in fields.items()}
    return maker(name, bases, body | {"__annotations__": dict.fromkeys(fields), "_is_copy": True})


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, _CACHED) and obj.__module__ == "__main__":
            # It would go by name. A worker can do without the cache.
            return functools.partial, (obj.__wrapped__,)
        reduction = super().reducer_override(obj)
        # The others go by name, as do built-in types.
        if reduction is NotImplemented or not isinstance(obj, type) or len(reduction) == 2:
            return reduction
        if not issubclass(obj, eqx.Module):
            # With its tag, a copy would overwrite the methods and globals of an earlier one.
            make, (*head, _tag, extra), *rest = reduction
            return make, (*head, None, extra), *rest
        fields = {
            field.name: {
                option: value
                for option in _FIELD_OPTIONS
                if (value := getattr(field, option)) is not dataclasses.MISSING
            }
            for field in dataclasses.fields(obj)
            if field.name in inspect.get_annotations(obj)
        }
        members = {name: member for name, member in vars(obj).items() if _is_written(name, member)}
        return _declare, (type(obj), obj.__name__, obj.__bases__, members, fields)


def pack(model: Model) -> tuple[bytes, list[np.ndarray]]:
    """Pickle a model's code and settings, and give its numbers apart from them."""
    numbers, structure = jax.tree.flatten(kernel_model(model))
    code = io.BytesIO()
    try:
        _Pickler(code).dump(jax.tree.unflatten(structure, [0] * len(numbers)))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"{model.name} uses something that cannot be sent to a worker: {error}. Have it read "
            "only numbers, arrays and functions, or install it on the workers as a module."
        ) from error
    return code.getvalue(), list(map(np.asarray, numbers))


# The same code gives the same class, whose kernels then serve every block and other numbers too.
@functools.lru_cache(maxsize=32)
def _structure(code: bytes) -> Any:
    try:
        return jax.tree.structure(pickle.loads(code))
    except ImportError as error:
        raise InputError(
            f"A worker cannot import what the model uses: {error}. Install it there, or send it "
            "along by calling cloudpickle.register_pickle_by_value(module) before the sweep."
        ) from error


def unpack(code: bytes, numbers: list[np.ndarray]) -> Model:
    return _structure(code).unflatten(numbers)
