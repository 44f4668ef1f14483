"""A kernel's function as JAX traced it: a program, and apart from that the data in it.

Dates, the mesh and other large constants are data. Functions that differ only in those have the
same fingerprint, and share one executable.
"""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmal.core.as_data import DATA_SIZE
from jaxmal.engine.backends.batch_last import WithData, traced_for_a_point
from jaxmal.tracing.digest import add_jaxpr


@dataclasses.dataclass(frozen=True)
class Traced:
    """What it takes to find and call an executable."""

    fingerprint: str
    data: list[np.ndarray]
    #: The shapes of the results, with the points.
    results: PyTree


def trace(
    function: Callable[..., PyTree], mapped: int, arguments: Sequence[Any]
) -> tuple[Traced, WithData]:
    closure, result_shapes = traced_for_a_point(function, mapped, arguments)
    distinct: dict[tuple[str, tuple[int, ...], bytes], int] = {}
    data: list[np.ndarray] = []
    places: list[int | None] = []
    for constant in closure.consts:
        if np.size(constant) < DATA_SIZE or jax.dtypes.issubdtype(
            constant.dtype, jax.dtypes.extended
        ):
            places.append(None)
            continue
        array = np.asarray(constant)
        places.append(
            distinct.setdefault((array.dtype.str, array.shape, array.tobytes()), len(data))
        )
        if places[-1] == len(data):
            data.append(array)
    program = WithData(closure, places)
    points = np.shape(arguments[-1])[-1:] if mapped else ()
    stamp = hashlib.sha256(repr((places, mapped, points)).encode())
    try:
        add_jaxpr(program.with_data([np.empty(0)] * len(data)), stamp, exactly=True)
    except LookupError:
        inputs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in closure.jaxpr.invars]
        text = jax.jit(program, keep_unused=True).lower(data, *inputs).as_text()
        # Not even that text tells one Python callback from another.
        stamp.update(os.urandom(16) if "callback" in text else text.encode())
    results = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*x.shape, *points), x.dtype), result_shapes
    )
    return Traced(stamp.hexdigest(), data, results), program
