"""Compiled kernels in the cache: XLA's own bytes, and apart from them the data of each kernel.

JAX's way of saving one is a pickle. So a stand-in with the same shapes is compiled, which takes a
moment, and the saved code is put in its place.
"""

import contextlib
import dataclasses
import io
import json
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.xla_client
import numpy as np
from jaxtyping import PyTree

from jaxmal import cache
from jaxmal.engine.backends.traced import Traced


def _outlined(results: PyTree) -> PyTree:
    """Raises `TypeError` for anything but arrays in tuples and dictionaries."""
    if type(results) is tuple:
        return list(map(_outlined, results))
    if type(results) is dict:
        return {name: _outlined(part) for name, part in results.items()}
    if not isinstance(results, jax.ShapeDtypeStruct):
        raise TypeError(results)
    return json.dumps([results.shape, results.dtype.name])


def _shapes(outline: PyTree) -> PyTree:
    if isinstance(outline, list):
        return tuple(map(_shapes, outline))
    if isinstance(outline, dict):
        return {name: _shapes(part) for name, part in outline.items()}
    return jax.ShapeDtypeStruct(*json.loads(outline))


def save_traced(name: str | None, traced: Traced) -> None:
    """Let a later process find the executable by `name`, without tracing."""
    if name is None:
        return
    with contextlib.suppress(TypeError):
        head = json.dumps([traced.fingerprint, _outlined(traced.results)])
        arrays = io.BytesIO()
        np.savez(arrays, *traced.data)
        cache.write(name, head.encode() + b"\n" + arrays.getvalue())


def load_traced(name: str | None) -> Traced | None:
    if (entry := cache.read(name)) is None:
        return None
    head, arrays = entry.split(b"\n", 1)
    fingerprint, outline = json.loads(head)
    data = np.load(io.BytesIO(arrays), allow_pickle=False)
    return Traced(fingerprint, list(data.values()), _shapes(outline))


def embedding_constants() -> contextlib.AbstractContextManager[Any]:
    """Later versions of JAX pass large constants as arguments, which a saved kernel would lack."""
    limit = getattr(jax.config, "_value_holders", {}).get("jax_embedded_constants_max_bytes")
    return contextlib.nullcontext() if limit is None else limit(2**40)


def save_executable(key: str, compiled: Any) -> None:
    # These are JAX's private parts, and a later version may have others. That only costs time.
    with contextlib.suppress(AttributeError, TypeError, jax.errors.JaxRuntimeError):
        parts = compiled._executable._unloaded_executable
        if cache.is_on() and not (parts.host_callbacks or compiled._params.const_args):
            cache.write(key, parts.backend.serialize_executable(parts.xla_executable))


def load_executable(
    key: str, arguments: Sequence[Any], results: list[jax.ShapeDtypeStruct], device: jax.Device
) -> jax.stages.Compiled | None:
    if (code := cache.read(key)) is None:
        return None

    def stand_in(*_: object) -> list[jax.Array]:
        return [jnp.zeros(result.shape, result.dtype) for result in results]

    with contextlib.suppress(AttributeError, TypeError, jax.errors.JaxRuntimeError):
        compiled: Any = jax.jit(stand_in, keep_unused=True).lower(*arguments).compile()
        devices = jaxlib.xla_client.DeviceList((device,))
        saved = device.client.deserialize_executable(code, executable_devices=devices)
        parts = dataclasses.replace(compiled._executable._unloaded_executable, xla_executable=saved)
        return jax.stages.Compiled(parts.load(), [], compiled.args_info, compiled.out_tree)
    return None
