"""Numbers that a kernel takes as arguments, so that it serves again when they change.

A traced constant of `DATA_SIZE` numbers or more is data. Anything smaller is compiled in.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Shaped

DATA_SIZE = 32


def as_data(values: npt.ArrayLike | Array) -> Shaped[Array, "..."]:
    """Return `values` as a JAX array, cut from a constant that is large enough to count as data."""
    if isinstance(values, jax.Array) or np.size(values) >= DATA_SIZE:
        return jnp.asarray(values)
    padded = np.pad(np.ravel(values), (0, DATA_SIZE - np.size(values)))
    return jax.lax.slice(padded, (0,), (np.size(values),)).reshape(np.shape(values))


def rounded_up(size: int, least: int = 1) -> int:
    """Round `size` up to a power of two, so that a few shapes serve arrays of any size."""
    return max(1 << (size - 1).bit_length(), least)
