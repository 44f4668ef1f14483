"""What a parameter was during the fitted years, in a few characters."""

import zlib

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmal.core.declarations import Parameter
from jaxmal.core.model import Model
from jaxmal.core.paths import axis_labels, numbers_of
from jaxmal.core.table import Table

_SAMPLES = 2048


@jax.jit
def _sampled(table: Table, times: Float[Array, " times"]) -> Float[Array, "... times"]:
    return jax.vmap(table, out_axes=-1)(times)


def checksum(model: Model, parameter: Parameter, until: float) -> str:
    """Compute a short checksum of a parameter's values.

    The order of patches does not change it, and nor does what a table does after `until`.
    """
    leaf = getattr(model, parameter.name)
    if leaf is None:
        return "absent"
    if isinstance(leaf, Table) and leaf.is_constant:
        leaf = np.repeat(leaf.values, _SAMPLES, axis=-1)
    elif isinstance(leaf, Table):
        times = model.start + (np.arange(_SAMPLES) + 0.5) / _SAMPLES * (until - model.start)
        leaf = _sampled(leaf._on(model._clock), times)
    # Fewer digits, so that another machine's rounding gives the same.
    numbers = np.asarray(numbers_of(leaf), "<f4")
    for axis, labels in enumerate(axis_labels(model, parameter)):
        numbers = np.take(numbers, np.argsort(labels), axis)
    return f"{zlib.crc32(numbers.tobytes()):08x}"
